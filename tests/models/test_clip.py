"""Floors and caps."""

import math
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm, truncnorm
from torch.testing import assert_close

from gp_acq import IMSE, Box, Campaign, ContourIMSE, Emulator, OutputClip, OutputWarp, fit_model
from gp_acq.emulator.data import Data
from gp_acq.models.fitting.plateaus import find_limits, latent_rows, truncation
from gp_acq.models.fitting.readout import Readout
from gp_acq.models.parts import Clip
from tests.examples import gp

BOX = Box([[0, 0], [1, 1]])
X, Z = BOX.sample(40, seed=0), BOX.sample(1000, seed=1)


def smooth(X):
    return 150 * X[:, 0] + 40 * (3 * X[:, 1]).sin() - 50


def percent(X):
    return smooth(X).clamp(0, 100)


@cache
def fitted():
    return Emulator.fit(X, percent(X), BOX)


@pytest.mark.parametrize("beyond", [-25.0, -3.0, 0.0, 1.5])
def test_truncation_gives_scipys_moments(beyond):
    shift, shrink = map(float, truncation(torch.tensor(beyond, dtype=torch.float64)))
    assert [shift, 1 - shrink] == pytest.approx(truncnorm(-beyond, math.inf).stats(), rel=1e-6)


@pytest.mark.parametrize("sides", [[0, 0, -1, 0], [0, -1, -1, 1]])
def test_latent_rows_give_the_posterior_of_rejection_sampling(sides):
    t = torch.tensor([0.0, 0.5, 1.1, 2.0]).double()
    K, noise = (-(t[:, None] - t).square() / 2).exp(), torch.full_like(t, 0.01)
    y, side = t.new_tensor([0.6, 0.1, 0.1, 0.7]), t.new_tensor(sides)
    values, noises = latent_rows(K, y, noise, side)
    mean = K @ torch.linalg.solve(K + noises.diag(), values)
    variance = (K - K @ torch.linalg.solve(K + noises.diag(), K)).diagonal()

    random = np.random.default_rng(0)
    draws = multivariate_normal(cov=K).rvs(2_000_000, random_state=random)
    y, side = y.numpy(), side.numpy()
    likely = norm.pdf(y, draws, 0.1) * (side == 0) + norm.cdf(side * (draws - y) / 0.1) * abs(side)
    expected = np.average(draws, 0, likely.prod(1))
    std = np.sqrt(np.average((draws - expected) ** 2, 0, likely.prod(1)))
    # With one censored run the moments are exact. With several, each is matched in turn.
    tolerance = 0.04 if abs(side).sum() == 1 else 0.3
    assert (abs(mean.numpy() - expected) < tolerance * std).all()
    np.testing.assert_allclose(variance.sqrt(), std, rtol=tolerance)


@pytest.mark.parametrize("mean", [-4.0, -0.3, 0.2, 1.0, 2.5])
def test_the_spread_is_the_error_of_the_clipped_median(mean):
    readout = Readout(clip=Clip(np.zeros(0), 0.0, 1.0), limits=(0.0, 1.0))

    def term(z):
        return (np.clip(mean + 0.7 * z, 0, 1) - np.clip(mean, 0, 1)) ** 2 * norm.pdf(z)

    square = quad(term, -14, 14, points=[-mean / 0.7, (1 - mean) / 0.7], epsabs=0)[0]
    found = readout.spread(*torch.tensor([[mean], [0.7]], dtype=torch.float64))
    assert found.item() == pytest.approx(math.sqrt(square), rel=1e-6)


CORNERS = torch.cat([X, X.new_tensor([[0, 0], [0, 0.5], [0, 1]])])


@pytest.mark.parametrize(
    ("runs", "f", "limits"),
    [
        (X, percent, (0, 100)),
        (X, lambda X: smooth(X).clamp_min(1e-3), (1e-3, None)),
        (X, smooth, (None, None)),
        (X, lambda X: (8 * X[:, 0]).floor(), (None, None)),  # Every result is common.
        (CORNERS, lambda X: X[:, 0].exp(), (None, None)),  # The second input is inert.
        (X.repeat(3, 1), smooth, (None, None)),
    ],
)
def test_only_plateaus_are_taken_for_limits(runs, f, limits):
    assert find_limits(Data.checked(runs, f(runs), BOX, None, None).outputs[0]) == limits


def test_a_clipped_function_is_learned_far_better_and_stays_within_its_limits():
    (mean, std), (lower, upper) = fitted().predict(Z), fitted().interval(Z)
    plain = Emulator.fit(X, percent(X), BOX, structure=None).predict(Z)[0]
    assert (mean - percent(Z)).norm() < 0.02 * (plain - percent(Z)).norm()
    assert lower.min() == 0 and upper.max() == 100 and (std[mean != percent(Z)] > 0).all()
    assert ((lower <= percent(Z)) & (percent(Z) <= upper)).double().mean() > 0.9
    assert "a floor at 0 and a cap at 100" in str(fitted())
    results, predictions, stds = fitted().leave_one_out()
    assert_close(results, percent(X))
    assert (predictions - results).abs().max() < 0.5 and stds.max() < 0.5
    for event, truth in ({"above": 99.9}, smooth(Z) > 99.9), ({"above": 0}, smooth(Z) > 0):
        assert fitted().probability(**event) == pytest.approx(
            [truth.double().mean().item()] * 3, abs=0.015
        )
    with pytest.warns(UserWarning, match="never crosses"):
        assert fitted().probability(above=100).estimate == 0


@pytest.mark.parametrize("limit", [0.0, 100.0])
def test_a_contour_at_a_limit_is_the_edge_of_the_plateau(limit):
    points = ContourIMSE(fitted().model, limit, domain=BOX, seed=0).mc_points
    assert (smooth(points) - limit).abs().median() < 1


def test_the_limits_are_saved_and_kept_by_refits(tmp_path):
    fitted().save(tmp_path / "e.json")
    for again in Emulator.load(tmp_path / "e.json"), pickle.loads(pickle.dumps(fitted())):
        assert_close(again.interval(Z), fitted().interval(Z), rtol=0, atol=0)
    more = torch.cat([X, Z[:3]])
    for options in {"structure": "same"}, {"optimize": False}:
        model = fit_model(more, percent(more), BOX, warm_start=fitted().model, **options)
        assert (model.posterior(Z).mean[:, 0] - percent(Z)).abs().max() < 0.5
    with pytest.warns(UserWarning, match="beyond the floor or the cap"):
        model = fit_model(X, smooth(X), BOX, warm_start=fitted().model, optimize=False)
    assert model.posterior(Z).mean.max() > 120
    with pytest.raises(ValueError, match="beyond OutputClip's limits"):
        fitted().model.condition_on_observations(X[:1], X.new_tensor([[101]]))


def test_a_state_dict_leaves_what_lies_beyond_the_limits():
    transform = ChainedOutcomeTransform(clip=OutputClip(0, 100), scale=Standardize(1))
    for model in fitted().model, SingleTaskGP(X, percent(X)[:, None], outcome_transform=transform):
        other = pickle.loads(pickle.dumps(model))
        other.load_state_dict(model.state_dict())
        assert_close(other.train_targets, model.train_targets)
        assert_close(other.posterior(Z[:50]).mean, model.posterior(Z[:50]).mean, rtol=0, atol=1e-4)


def test_a_new_run_on_the_plateau_does_not_bend_the_smooth_function():
    deep = Z[smooth(Z) > 125][:2]
    model = fitted().model.condition_on_observations(deep, percent(deep)[:, None])
    assert (model.posterior(Z).mean[:, 0] - percent(Z)).abs().max() < 0.5


def test_a_run_deep_in_a_plateau_gains_nothing():
    model, points = (
        fitted().model,
        torch.stack([Z[smooth(Z).argmax()], Z[(smooth(Z) - 50).abs().argmin()]]),
    )
    acqf, points = IMSE(model, Z, log=False), points[:, None].requires_grad_()
    deep, free = acqf(points)
    assert deep < 1e-6 * free and torch.autograd.grad(deep + free, points)[0].isfinite().all()


def test_noise_before_the_clip():
    random = np.random.default_rng(0)
    runs = BOX.sample(60, seed=0)
    Y, new = ((smooth(P) + torch.tensor(random.normal(0, 4, len(P)))).relu() for P in (runs, Z))
    lower, upper = Emulator.fit(runs, Y, BOX).interval(Z)
    assert lower.min() == 0 and ((lower <= new) & (new <= upper)).double().mean() > 0.92


def test_a_campaign_leaves_the_plateau_and_drops_a_limit_that_a_run_passes():
    def f(X):
        return ((3 * X[:, 0]).exp() * (1 + X[:, 1].sqrt()) - 8).relu()

    campaign = Campaign(BOX, seed=0)
    campaign.run(f, 32, progress=False)
    assert (f(Z) == 0).double().mean() > 0.5 > 0.25 >= (campaign.Y[20:] == 0).double().mean()
    campaign.tell([0.1, 0.1], -5.0)
    assert "floor" not in str(campaign.emulator)


def test_the_clip_in_anyones_model():
    def error(**steps):
        transform = ChainedOutcomeTransform(**steps, scale=Standardize(1))
        model = SingleTaskGP(X, percent(X)[:, None], outcome_transform=transform)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return (model.posterior(Z).mean[:, 0] - percent(Z)).norm()

    assert error(clip=OutputClip(0, 100)) < error() / 4


@pytest.mark.parametrize("warps", [False, True])
def test_the_posteriors_moments_are_those_of_its_samples(warps):
    steps = {"clip": OutputClip(0, 100, censors=False)} | (
        {"warp": OutputWarp(1.5)} if warps else {}
    )
    transform = ChainedOutcomeTransform(**steps, scale=Standardize(1))
    model = gp(X=X[:6], Y=percent(X[:6])[:, None], bounds=BOX.bounds, outcome_transform=transform)
    posterior = model.posterior(Z[:8])
    draws = posterior.rsample(torch.Size([200_000]))
    assert draws.min() == 0 and draws.max() == 100
    assert ((posterior.mean - draws.mean(0)).abs() < 0.01 * draws.std(0) + 1e-3).all()
    assert_close(posterior.variance, draws.var(0), rtol=0.05, atol=1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: OutputClip(), "Give a floor"),
        (lambda: OutputClip(1, 0), "Give a floor"),
        (lambda: OutputClip(0)(X, X=X), "one output"),
        (lambda: OutputClip(0.5)(X[:, :1], X=X), "beyond"),
        (lambda: OutputClip(0)(X[:, :1]), "needs the n x d inputs"),
        (lambda: OutputClip(0)(0 * X[:, :1], X=X), "too few"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
