"""The criteria that use the results, against BoTorch's posterior."""

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log
from scipy.stats import norm
from torch.testing import assert_close

from gp_acq import EIGF, IMSE, VIGF, Box, ContourIMSE, Normal, fit_model, suggest
from tests.examples import BOUNDS, gp, outcomes, points

BOX, RUNS, Z = Box(BOUNDS), points(12), points(64, seed=1)


def moments(model, X):
    posterior = model.posterior(X)
    return posterior.mean[:, 0].detach(), posterior.variance[:, 0].detach()


def doubt(mean, variance, threshold):
    p = torch.tensor(norm.cdf((mean - threshold) / variance.sqrt()))
    return p * (1 - p)


@pytest.mark.parametrize(("kind", "moment"), [(EIGF, np.mean), (VIGF, np.var)])
def test_they_are_moments_of_the_improvement(kind, moment):
    model, X, runs, total = gp(X=RUNS, Y=outcomes(RUNS), bounds=BOUNDS), Z[:4], RUNS, 0.0
    acqf, scores = kind(model, log=False), norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    for i, x in enumerate(X.split(1)):
        near = runs[torch.cdist(BOX.to_unit(x), BOX.to_unit(runs)).argmin(), None]
        (mean, variance), known = moments(model, x), moments(model, near)[0]
        term = moment((float(mean - known) + float(variance.sqrt()) * scores) ** 2)
        assert kind(acqf.model, X_pending=X[:i], log=False)(x).item() == pytest.approx(
            term, rel=1e-3
        )
        assert acqf(X[: i + 1]).item() == pytest.approx(total := total + term, rel=1e-3)
        noise = (
            {"noise": model.likelihood.noise[:1, None]}
            if model.likelihood.noise.numel() > 1
            else {}
        )
        model, runs = (
            model.condition_on_observations(x, mean[:, None], **noise),
            torch.cat([runs, x]),
        )


@pytest.mark.parametrize("kind", [EIGF, VIGF])
def test_they_take_gradients_and_several_outputs(kind):
    Y = torch.stack([RUNS.prod(1), RUNS[:, 0].sin()], 1)
    both = fit_model(RUNS, Y, BOX, noise=1e-3)
    power = 2 if kind is EIGF else 4
    each = (
        kind(m, log=False)(Z[:, None]) / y.std() ** power
        for m, y in zip(both.models, Y.T, strict=True)
    )
    assert_close(kind(both, log=False)(Z[:, None]), sum(each))
    sloped = fit_model(RUNS, Y[:, 0], BOX, dY=RUNS.flip(1))
    assert BOX.contains(suggest(sloped, BOX, 2, criterion=kind.__name__.lower(), seed=0)).all()


def test_a_contour_is_imse_weighted_by_the_doubt():
    model, X = gp(X=RUNS, Y=outcomes(RUNS), bounds=BOUNDS), points(5, 2, seed=2)
    level = outcomes(RUNS).mean().item()
    expected = IMSE(model, Z, weights=doubt(*moments(model, Z), level), X_pending=Z[:2])(X)
    assert_close(ContourIMSE(model, level, Z, X_pending=Z[:2])(X), expected)
    dense = BOX.sample(2**14, seed=0)
    weights = torch.cat([doubt(*moments(model, z), level) for z in dense.split(512)])
    drawn = ContourIMSE(model, level, domain=BOX, seed=0, num_points=2048)
    assert_close(drawn(X), IMSE(model, dense, weights=weights)(X), rtol=0, atol=0.15)


def test_the_threshold_is_in_the_users_units_under_a_warp():
    Y, X = outcomes(RUNS).reshape(-1, 1), points(5, 1, seed=2)
    Y = (Y - Y.mean()) / Y.std()
    parts = {"input_transform": BOX.input_transform(RUNS)}
    warped = SingleTaskGP(RUNS, Y.exp(), outcome_transform=Log(), **parts)
    plain = SingleTaskGP(RUNS, Y, outcome_transform=None, **parts)
    assert_close(ContourIMSE(warped, np.exp(0.3), Z)(X), ContourIMSE(plain, 0.3, Z)(X))


def test_several_outputs_have_a_threshold_each_or_one_for_their_sum():
    Y, X = outcomes(RUNS).reshape(-1, 1), points(5, 1, seed=2)
    first, second = (gp(X=RUNS, Y=y, bounds=BOUNDS) for y in (Y, Y.flip(0)))
    both, level = ModelListGP(first, second), Y.mean().item()
    alone = ContourIMSE(second, level, Z)(X) - Y.var().log()
    assert_close(ContourIMSE(both, [None, level], Z)(X), alone)
    gap = ScalarizedPosteriorTransform(torch.tensor([1.0, -2.0]).double(), offset=level)
    posterior = both.posterior(Z, posterior_transform=gap)
    weights = doubt(posterior.mean[:, 0].detach(), posterior.variance[:, 0].detach(), 0)
    expected = IMSE(both, Z, weights=weights, posterior_transform=gap)(X)
    assert_close(ContourIMSE(both, 0, Z, posterior_transform=gap)(X), expected)
    with pytest.raises(ValueError, match="2 numbers"):
        ContourIMSE(both, level, Z)


def test_runs_go_to_the_likeliest_crossing_in_a_far_tail():
    X = (normal := Normal([0.0] * 3, 1.0)).sample(12, seed=0)
    model = fit_model(X, X.sum(1) / 3**0.5, normal, noise=1e-4)
    assert ContourIMSE(model, 4.3, domain=normal, seed=0).mc_points.mean(
        0
    ).tolist() == pytest.approx([2.48] * 3, abs=0.3)
    with pytest.warns(UserWarning, match="never comes near"):
        suggest(model, normal, criterion="contour", threshold=1e3, seed=0)
    with pytest.raises(ValueError, match="needs a threshold"):
        suggest(model, normal, criterion="contour")
