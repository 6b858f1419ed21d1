"""Joint draws and gradients, against the exact posterior and central differences."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

from gp_acq import Box, ContourIMSE, Emulator, Fidelity, Space
from gp_acq.emulator.fit import Fit
from gp_acq.kernels import FITCKernel
from gp_acq.models.fitting.result import Fitted
from tests.emulator.test_questions import curve
from tests.models.test_structure import STRUCTURES, with_parts
from tests.released import structured

SQUARE = Box([[0, 0], [1, 1]])
X, Z = SQUARE.sample(24, seed=0), SQUARE.sample(12, seed=1)
LEVELS = Space([(0, 1), (0, 1), Fidelity({"coarse": 1, "fine": 8})])


def wave(X):
    return (7 * X[:, 0]).sin() * (5 * X[:, 1]).cos()


def with_levels():
    level = (torch.arange(24) < 8).double()
    return Emulator.fit(torch.column_stack([X, level]), wave(X) + level * X[:, 0], LEVELS)


def with_gradients():
    points = X[:8].clone().requires_grad_()
    dY = torch.autograd.grad(wave(points).sum(), points)[0]
    return Emulator.fit(X[:8], wave(X[:8]), SQUARE, dY=dY)


def released(name):
    return lambda: Emulator.load(structured.FIXTURES / f"emulator_{name}.json")


MAKERS = {
    "plain": lambda: Emulator.fit(X, wave(X), SQUARE, structure=None),
    "warp": released("warp"),
    "varying noise": released("shape"),
    "floor": lambda: Emulator.fit(X, wave(X).relu(), SQUARE),
    "two outputs": lambda: Emulator.fit(X, torch.stack([wave(X), wave(1 - X)], 1), SQUARE),
    "components": lambda: Emulator.fit(X, curve(X)[:, 1:], SQUARE, structure=None, components=3),
    "logarithms": lambda: Emulator.fit(X, (3 * curve(X)[:, 1:]).exp(), SQUARE, structure=None),
    "levels": with_levels,
    "gradients": with_gradients,
    "sparse": lambda: Emulator.fit(X, wave(X), SQUARE, kernel=FITCKernel(MaternKernel(), X[:12])),
}


@cache
def made(name):
    return MAKERS[name]()


def differences(emulator, points, h=1e-5):
    steps = h * torch.eye(points.shape[1], dtype=points.dtype)
    rises = [emulator.predict(points + s)[0] - emulator.predict(points - s)[0] for s in steps]
    return torch.stack(rises, -1) / (2 * h)


@pytest.mark.parametrize("name", MAKERS)
def test_draws_lie_as_the_intervals_say_and_gradients_are_the_predictions(name):
    emulator = made(name)
    for noise in False, True:
        draws = emulator.sample(Z, 4000, noise=noise, seed=0)
        lower, upper = emulator.interval(Z, 0.8, noise=noise)
        assert draws.shape == (4000, *lower.shape)
        # 0.025 is five standard errors of a share of 0.1. A floor leaves nothing below an interval.
        for beyond in draws > upper, (draws < lower)[:, lower != 0]:
            assert beyond.double().mean(0).max() < 0.125
        assert (draws >= upper).double().mean(0).min() > 0.075

    slopes, expected = emulator.gradient(Z), differences(emulator, Z)
    assert_close(slopes[..., :2], expected, rtol=1e-4, atol=1e-5 * float(expected.abs().max()))


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_gradient_of_each_part(name):
    structure, observations = with_parts(*STRUCTURES[name])
    domain, runs = observations.domain, observations.output
    data = Emulator.fit(runs.X, runs.Y, domain, structure=None)._fit.data
    emulator = Emulator(Fit(data, [Fitted(structure, 1.0, 1.0, (1e-3,))], None))
    points, continuous = domain.sample(5, seed=3), torch.as_tensor(domain.continuous)
    slopes, h = emulator.gradient(points), 1e-6
    for j in continuous.nonzero()[:, 0]:
        step = h * (torch.arange(domain.dim) == j)
        rise = emulator.predict(points + step)[0] - emulator.predict(points - step)[0]
        assert_close(slopes[:, j], rise / (2 * h), rtol=1e-4, atol=1e-6)
    assert not slopes[:, ~continuous].any()


@pytest.mark.parametrize("others", [0, 3000])
def test_draws_are_correlated_as_the_posterior_is(others):
    """Among many points, few of these twelve are anchors."""
    emulator, near = made("plain"), 0.4 + 0.2 * Z
    points = torch.cat([near, SQUARE.sample(4096, seed=2)[:others]])
    drawn = emulator.sample(points, 2000, seed=0)[:, :12].T.corrcoef()
    exact = emulator.model.posterior(near).covariance_matrix.detach()
    stds = exact.diagonal().sqrt()
    assert_close(drawn, exact / stds / stds[:, None], rtol=0, atol=4.5 / math.sqrt(2000))


def test_outputs_are_correlated_if_they_share_components():
    neighbours = made("components").sample(Z[:1], 2000, seed=0)[:, 0, 30:32]
    separate = made("two outputs").sample(Z[:1], 2000, seed=0)[:, 0]
    assert neighbours.T.corrcoef()[0, 1] > 0.8 and abs(separate.T.corrcoef()[0, 1]) < 0.1


def test_a_seed_repeats_and_leaves_the_global_generator_alone():
    emulator, state = made("plain"), torch.get_rng_state()
    first, again, other = (emulator.sample(Z[[0, 1, 0]].numpy(), 3, seed=s) for s in (1, 1, 2))
    assert isinstance(first, np.ndarray) and (first == again).all() and (first != other).all()
    assert (first[:, 0] == first[:, 2]).all() and state.equal(torch.get_rng_state())
    assert emulator.sample(Z[:0], 3).shape == (3, 0)
    with pytest.raises(ValueError, match="k must be"):
        emulator.sample(Z, 0)


@pytest.mark.parametrize("name", ["plain", "warp", "floor", "components", "levels", "gradients"])
def test_pytorch_differentiates_the_prediction_and_its_error_bar(name):
    points = Z[:2].clone().requires_grad_()
    # A variance is a difference of large terms, so a smaller step would measure its rounding.
    assert torch.autograd.gradcheck(made(name).predict, points, eps=2e-4, atol=1e-4)
    with torch.no_grad():
        assert not made(name).predict(points)[0].requires_grad


def test_a_graph_goes_through_float32():
    point = torch.tensor([[0.3, 0.6]], requires_grad=True)
    (slope,) = torch.autograd.grad(made("plain").predict(point)[0].sum(), point)
    assert_close(slope, made("plain").gradient(point).float())


def test_second_derivatives_are_refused():
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda x: made("plain").predict(x)[0].sum(), Z[:1])


def test_a_contour_ignores_a_limit_at_the_floor():
    model = made("floor").model
    scores = [
        ContourIMSE(model, {0: (low, 0.5)}, domain=SQUARE, seed=0)(Z[:, None])
        for low in (None, 0, 0.01)
    ]
    assert scores[0].equal(scores[1]) and not scores[0].allclose(scores[2])
