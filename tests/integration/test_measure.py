"""A weight on the measure, the Gauss rule for any model, and greedy picks by a closed form."""

import pytest
import torch
from botorch.models.transforms import Warp
from gpytorch.kernels import MaternKernel, RBFKernel
from torch.testing import assert_close

from benchmarks.quadrature import gauss_rule
from gp_acq import IMSE, ExactIMSE, make_criterion
from tests import examples, oracle
from tests.examples import BOUNDS, gp, points, unit
from tests.integration.cases import batches, dense, error


def bump(Z):
    return torch.exp(-(Z[:, 0] - 1).square())


def test_importance_multiplies_the_weights_and_is_not_normalized():
    model, Z, X = gp(), points(20, seed=1), points(2, seed=2)
    expected = oracle.imse(model, X, Z, weights=bump(Z)) * bump(Z).mean()
    assert_close(IMSE(model, Z, importance=bump, log=False)(X)[0], expected)


def test_each_output_may_have_its_own_importance():
    model, Z, X = examples.model_list(), points(20, seed=1), points(2, seed=2)
    both = IMSE(model, Z, importance=lambda Z: torch.stack([bump(Z), 0 * bump(Z)], -1), log=False)
    first = IMSE(model.models[0], Z, importance=bump, log=False)
    assert_close(both(X), first(X) / oracle.scales(model)[0] ** 2)


def test_auto_checks_its_rule_with_the_importance():
    model, (Z, w) = examples.default(), gauss_rule(BOUNDS, [60, 60])
    acqf = make_criterion(model, BOUNDS, importance=bump)
    assert acqf.error < 1e-2
    assert error(acqf, IMSE(model, Z, weights=w, importance=bump), batches(BOUNDS)) < 1e-3
    with pytest.raises(ValueError, match="cannot weight"):
        make_criterion(model, BOUNDS, integrator="exact", importance=bump)


@pytest.mark.parametrize("bad", [lambda Z: -bump(Z), lambda Z: Z, lambda Z: bump(Z) / 0])
def test_a_bad_importance_is_refused(bad):
    with pytest.raises(ValueError, match="importance"):
        IMSE(gp(), points(20), importance=bad)


def overlapping():
    return gp(kernel=RBFKernel() * MaternKernel(1.5), lengthscale=0.5)


def bent():
    warp = Warp(d=2, indices=[0, 1], bounds=BOUNDS)
    warp.concentration0.data.fill_(2.0)
    return gp(input_transform=warp)


@pytest.mark.parametrize("build", [overlapping, bent, examples.multi_task, examples.variational])
def test_the_gauss_rule_serves_any_kernel_and_model(build):
    model = build()
    acqf = make_criterion(model, BOUNDS, q=2)
    assert acqf.error < 1e-2
    assert error(acqf, dense(model, gauss_rule(BOUNDS, [45, 45])), batches(BOUNDS, count=4)) < 1e-3


@pytest.mark.parametrize("trend", [None, "linear"])
def test_rank_one_updates_of_an_expanded_square_match_scoring_afresh(trend):
    model = gp(160, kernel=RBFKernel(), bounds=unit(4), noise=1e-4)
    acqf = ExactIMSE(model, unit(4), trend=trend, X_pending=points(2, seed=3, bounds=unit(4)))
    candidates = points(50, seed=2, bounds=unit(4))
    updates, pending = acqf.greedy(candidates), acqf.X_pending
    fresh, logs = ExactIMSE(model, unit(4), trend=trend), next(updates)
    for _ in range(13):  # The form is checked again after ten.
        pending = torch.cat([pending, candidates[logs.argmax(), None]])
        logs = updates.send(int(logs.argmax()))
        fresh.set_X_pending(pending)
        expected = fresh(candidates.unsqueeze(1)).exp()
        assert_close(logs.exp(), expected, rtol=0, atol=1e-6 * expected.max().item())
