"""The gain for each unit of cost."""

import numpy as np
import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.models import MultiTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

from gp_acq import (
    ALC,
    HSGPIMSE,
    IMSE,
    Box,
    ContourIMSE,
    ExactIMSE,
    Fidelity,
    Space,
    fit_model,
    make_criterion,
    select,
    suggest,
)
from tests.examples import BOUNDS, gp, points, unit

BOX = Box(BOUNDS)


def slower_on_the_right(X):
    return 0.2 + (X[:, 0] + 2) ** 2


def gain_by_conditioning(model, Z, X, pending=None):
    """From BoTorch's joint posterior, for a model with one noise."""

    def variance_given(X):
        K = model.posterior(torch.cat([X, Z])).distribution.covariance_matrix
        noisy = model.posterior(X, observation_noise=True).distribution.covariance_matrix
        cross = K[: len(X), len(X) :]
        return (K.diagonal()[len(X) :] - (cross * torch.linalg.solve(noisy, cross)).sum(0)).mean()

    if pending is None:
        return model.posterior(Z).variance.mean() - variance_given(X)
    return variance_given(pending) - variance_given(torch.cat([pending, X]))


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("pending", [None, points(2, seed=4)])
def test_the_value_is_the_batch_s_gain_over_its_own_cost(q, pending):
    model, Z, X = gp(), points(40, seed=1), points(q, seed=2)
    acqf = IMSE(model, Z, X_pending=pending, cost=slower_on_the_right, log=False)
    expected = gain_by_conditioning(model, Z, X, pending) / slower_on_the_right(X).sum()
    assert_close(acqf(X[None])[0], expected.detach(), rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    "build",
    [
        lambda model, **more: ALC(model, domain=BOX, seed=0, **more),
        lambda model, **more: ExactIMSE(model, BOX, **more),
        lambda model, **more: HSGPIMSE(model, BOX, **more),
        lambda model, **more: ContourIMSE(model, 7.0, domain=BOX, seed=0, **more),
        lambda model, **more: make_criterion(model, BOX, seed=0, **more),
    ],
)
def test_every_kind_of_imse_takes_a_cost(build):
    model, X = gp(kernel=RBFKernel()), points(5, 1, seed=2)
    expected = build(model)(X) - slower_on_the_right(X[:, 0]).log()
    assert_close(build(model, cost=slower_on_the_right)(X), expected)


def test_greedy_picks_go_by_each_run_s_own_gain_and_cost():
    model, Z, candidates = gp(), points(40, seed=1), points(30, seed=2)
    picks = []
    for _ in range(4):
        pending = candidates[picks] if picks else None
        gains = torch.stack([gain_by_conditioning(model, Z, x[None], pending) for x in candidates])
        scores = (gains / slower_on_the_right(candidates)).detach()
        scores[picks] = 0
        picks.append(int(scores.argmax()))
    assert select(IMSE(model, Z, cost=slower_on_the_right), candidates, 4).tolist() == picks


def test_a_cost_in_numpy_has_the_same_slopes():
    def slope(cost):
        X = points(3, 2, seed=2).requires_grad_()
        return torch.autograd.grad(IMSE(gp(), points(20), cost=cost)(X).sum(), X)[0]

    in_numpy = slope(lambda X: slower_on_the_right(np.asarray(X)))
    assert_close(in_numpy, slope(slower_on_the_right), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("sequential", [None, True, False])
def test_runs_move_to_where_the_simulator_is_quick(sequential):
    options = {"q": 4, "sequential": sequential, "seed": 0}
    plain, thrifty = (suggest(gp(), BOX, cost=c, **options) for c in (None, slower_on_the_right))
    assert slower_on_the_right(thrifty).sum() < slower_on_the_right(plain).sum() / 2


def two_levels():
    X = torch.cat([points(14, bounds=unit(2)), (torch.arange(14) % 5 == 0).double()[:, None]], 1)
    return X, (4 * X[:, :1]).sin() + X[:, 1:2] + 0.1 * X[:, 2:]


@pytest.mark.parametrize(("fine_cost", "level"), [(1.0, 1), (1000.0, 0)])
@pytest.mark.parametrize("kind", ["fidelity", "tasks"])
def test_it_is_a_drop_in_for_botorch_s_models_and_costs(kind, fine_cost, level):
    X, Y = two_levels()
    if kind == "fidelity":
        model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[2]).eval()
        cost = AffineFidelityCostModel({2: fine_cost - 1}, fixed_cost=1.0)
    else:
        model = MultiTaskGP(X, Y, task_feature=2).eval()
        cost = AffineFidelityCostModel({2: fine_cost - 1}, fixed_cost=1.0)
    Z = Box([[0, 0, 1], [1, 1, 1]]).sample(64, seed=0)
    acqf = IMSE(model, Z, cost=cost)
    search = {"num_restarts": 2, "raw_samples": 32}
    found, value = optimize_acqf_mixed(
        acqf, unit(3), q=1, fixed_features_list=[{2: 0.0}, {2: 1.0}], **search
    )
    assert found[0, 2] == level
    expected = gain_by_conditioning(model, Z, found) / (fine_cost if level else 1)
    assert value.exp().item() == pytest.approx(expected.item(), rel=1e-5)

    fixed = {2: 0.0} if kind == "tasks" else None
    batch, _ = optimize_acqf(acqf, unit(3), q=2, fixed_features=fixed, sequential=True, **search)
    assert (batch[0] - batch[1]).norm() > 0.05


def test_a_gp_of_the_costs_counts_by_its_mean():
    X = points(12)
    costs = gp(X=X, Y=5 + X[:, :1])
    plain, thrifty = (IMSE(gp(), X, cost=c)(X[:, None] + 0.1) for c in (None, costs))
    assert_close(plain - thrifty, costs.posterior(X + 0.1).mean[:, 0].log())


def test_a_fidelity_brings_its_costs_and_the_measure_of_its_last_level():
    X, Y = two_levels()
    space = Space({"a": (0, 1), "b": (0, 1), "mesh": Fidelity({"coarse": 2, "fine": 50})})
    model = fit_model(X, Y, space, noise=1e-3)
    new = points(4, 1, bounds=unit(3)).round(decimals=1)
    new[:, 0, 2] = torch.tensor([0, 1, 0, 1])
    for acqf in IMSE(model, domain=space, log=False), make_criterion(model, space, log=False):
        assert (acqf.mc_points[:, 2] == 1).all()
        gains = torch.stack([gain_by_conditioning(model, acqf.mc_points, x) for x in new])
        assert_close(acqf(new), gains.detach() / new.new_tensor([2, 50, 2, 50]), rtol=1e-5, atol=0)
    for measure in {"b": (0, 0.5), "a": (0.5, 1)}, [[0.5, 0], [1, 0.5]]:
        Z = make_criterion(model, space, measure=measure).mc_points
        assert (Z[:, 0] >= 0.5).all() and (Z[:, 1] <= 0.5).all() and (Z[:, 2] == 1).all()


@pytest.mark.parametrize(
    ("cost", "error", "message"),
    [
        (lambda X: X[:, 0], ValueError, "must be positive"),
        (lambda X: X[:, 0] * torch.nan, ValueError, "must be positive"),
        (lambda X: X.abs() + 1, ValueError, "must give .* numbers"),
        (3.0, TypeError, "must be a function"),
        (InverseCostWeightedUtility(AffineFidelityCostModel()), TypeError, "cost_model"),
    ],
)
def test_a_bad_cost_is_refused(cost, error, message):
    with pytest.raises(error, match=message):
        suggest(gp(), BOX, cost=cost)


def test_what_cannot_weigh_costs_says_so():
    X, Y = two_levels()
    stated, learned = (
        Space([(0, 1), (0, 1), Fidelity(levels)]) for levels in ({"a": 1, "b": 2}, ["a", "b"])
    )
    with pytest.raises(ValueError, match="no use for cost"):
        suggest(gp(), BOX, criterion="alm", cost=slower_on_the_right)
    with pytest.raises(ValueError, match="last level of a Fidelity"):
        suggest(fit_model(X, Y, stated), stated, criterion="mice")
    with pytest.raises(ValueError, match="has no costs"):
        suggest(fit_model(X, Y, learned), learned)
