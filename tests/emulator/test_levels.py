"""Emulators of a simulator that has cheap versions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from scipy.stats import norm
from torch.testing import assert_close

from gp_acq import Box, Emulator, Fidelity, Space, fit_model, plots
from gp_acq.kernels.dense import DenseKernel
from gp_acq.kernels.levels import LevelsKernel
from tests.examples import points, unit

SPACE = Space({"a": (0, 1), "mesh": Fidelity({"coarse": 1, "fine": 16}), "b": (0, 1)})
BOX = Box(unit(2))
TESTS = BOX.sample(256, seed=9)


def fine(X):
    return (7 * X[:, 0]).sin() * (4 * X[:, 1]).cos() + X[:, 1]


def coarse(X):
    return 0.7 * fine(X) + 0.3 * X[:, 0] - 2


def runs(cheap=coarse, counts=(50, 7), seed=0, nested=False):
    X = [BOX.sample(n, seed + (0 if nested else 10 * k)) for k, n in enumerate(counts)]
    Y = torch.cat([cheap(X[0]), fine(X[1])])
    return torch.cat([SPACE.fidelity.inserted(x, level) for level, x in enumerate(X)]), Y


def error_of(emulator):
    return float((emulator.predict(TESTS)[0] - fine(TESTS)).square().mean().sqrt())


@pytest.fixture(scope="module")
def emulator():
    return Emulator.fit(*runs(), SPACE)


@pytest.mark.parametrize("anchor", [0, 1, 2])
def test_the_kernel_is_the_covariance_of_the_recursion(anchor):
    links = points(2, bounds=unit(4), seed=3) - 0.5
    base, gaps = RBFKernel().double(), [MaternKernel(nu).double() for nu in (1.5, 2.5)]
    kernel, Z = LevelsKernel(base, gaps, links, 1, anchor), points(4, bounds=unit(1))
    K, *own = (each(Z).to_dense().detach() for each in (base, *gaps))

    # Each level's values at Z, as a linear map of independent blocks of Gaussians.
    blocks, eye = [K], torch.eye(4, dtype=Z.dtype)
    for (multiple, like, size, _), gap in zip(links, own, strict=True):
        offset = 1 + multiple.sinh() ** 2 + like.exp() + size.exp()
        blocks.append(like.exp() * K + size.exp() * gap + offset)
    blocks += [links[0, 3].exp() * eye, links[1, 3].exp() * eye]
    block = torch.eye(20, dtype=Z.dtype).split(4)
    smooth = {anchor: block[0]}
    for level, source in {0: [(1, 0), (2, 1)], 1: [(0, 1), (2, 1)], 2: [(1, 2), (0, 1)]}[anchor]:
        link = min(level, source)
        smooth[level] = links[link, 0].sinh() * smooth[source] + block[1 + link]
    A = torch.cat([smooth[0] + block[3], smooth[1] + block[4], smooth[2]])
    expected = A @ torch.block_diag(*blocks) @ A.T

    U = torch.cat([torch.cat([Z, torch.full_like(Z, level / 2)], 1) for level in range(3)])
    assert_close(kernel(U).to_dense(), expected)
    assert_close(kernel(U, diag=True), expected.diagonal())
    assert_close(DenseKernel(kernel)(U, U[8:]), expected[:, 8:])
    assert_close(DenseKernel(kernel)(U.view(2, 6, 2), U.view(2, 6, 2))[1], expected[6:, 6:])
    assert_close(DenseKernel(kernel).diagonal(U), expected.diagonal())


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "cheap",
    [
        coarse,
        lambda X: 3 - 40 * coarse(X),
        lambda X: coarse(X) + 0.01 * (1e4 * X.sum(1)).sin(),
    ],
    ids=["biased", "in other units", "rough"],
)
def test_cheap_runs_save_most_of_the_error_and_the_bars_hold(cheap, nested):
    X, Y = runs(cheap, nested=nested)
    emulator, alone = Emulator.fit(X, Y, SPACE), Emulator.fit(X[50:, [0, 2]], Y[50:], BOX)
    assert error_of(emulator) < 0.2 * error_of(alone)
    lower, upper = emulator.interval(TESTS)
    assert ((lower <= fine(TESTS)) & (fine(TESTS) <= upper)).double().mean() > 0.9


def test_a_cheap_version_that_is_no_help_does_little_harm_and_is_named():
    X, Y = runs(lambda X: (9 * X[:, 0] * X[:, 1]).cos(), counts=(30, 25))
    emulator, alone = Emulator.fit(X, Y, SPACE), Emulator.fit(X[30:, [0, 2]], Y[30:], BOX)
    assert error_of(emulator) < 1.5 * error_of(alone)
    assert "'coarse' has 30 runs, and is of little help" in str(emulator)


def test_the_summary_says_how_well_the_levels_agree(emulator):
    correlation = np.corrcoef(coarse(TESTS), fine(TESTS))[0, 1]
    gap = (coarse(TESTS) - fine(TESTS)).square().mean().sqrt()
    summary = str(emulator)
    assert "'fine', which has 7 runs" in summary and "mesh" not in summary
    assert f"correlation with 'fine' is {correlation:.2f}"[:-1] in summary
    assert f"off by {gap:.2g}" in summary


def test_points_may_leave_the_level_out_or_name_a_cheap_one(emulator):
    a, b = TESTS[:3].T.tolist()
    expected = emulator.predict(SPACE.fidelity.inserted(TESTS[:3], 1))[0].numpy()
    for given in (
        TESTS[:3],
        TESTS[:3].tolist(),
        {"b": b, "a": a},
        pd.DataFrame({"b": b, "a": a, "note": "any"}),
        {"b": b, "a": a, "mesh": ["fine"] * 3},
        [[x, "fine", y] for x, y in zip(a, b, strict=True)],
    ):
        np.testing.assert_allclose(emulator.predict(given)[0], expected)
    np.testing.assert_allclose(emulator.predict([a[0], b[0]])[0], expected[:1])
    cheap = emulator.predict({"a": a, "b": b, "mesh": ["coarse"] * 3})[0]
    np.testing.assert_allclose(cheap, coarse(TESTS[:3]), atol=0.01)


def test_questions_are_about_the_last_level(emulator):
    truth = (fine(BOX.sample(2**14, seed=0)) > 1).double().mean().item()
    assert emulator.probability(above=1).estimate == pytest.approx(truth, abs=0.01)
    assert emulator.sobol_indices().total_order[1] == 0
    assert plots.contour(emulator, 1.0, resolution=10).get_title() == "mesh = fine"


def test_it_is_stored_whole_and_takes_a_measure_of_the_other_inputs(emulator, tmp_path):
    emulator.save(path := tmp_path / "levels.json")
    for again in Emulator.load(path), pickle.loads(pickle.dumps(emulator)):
        assert repr(again.domain) == repr(SPACE)
        assert_close(again.predict(TESTS), emulator.predict(TESTS))
    Emulator.load(path, measure={"b": norm(0.5, 0.05), "a": (0, 0.4)}).save(path)
    Z = Space([(0, 0.4), norm(0.5, 0.05)]).sample(2**14, seed=0)
    truth = (fine(Z) > 0.2).double().mean().item()
    assert Emulator.load(path).probability(above=0.2).estimate == pytest.approx(truth, abs=0.02)


def test_botorch_s_own_posterior_agrees_and_the_model_is_a_warm_start():
    X, Y = runs()
    model = fit_model(X, Y, SPACE, structure="auto")
    again = fit_model(X, Y, SPACE, structure="same", warm_start=model)
    for each in model, again:
        mean = each.posterior(SPACE.fidelity.inserted(TESTS, 1)).mean[:, 0]
        assert (mean - fine(TESTS)).square().mean().sqrt() < 0.03


def test_curves_gain_from_cheap_runs_too():
    X, y = runs()
    times = torch.linspace(0.5, 1.5, 20, dtype=X.dtype)
    emulator = Emulator.fit(X, y[:, None] * times + X[:, :1] * times.square(), SPACE)
    truth = fine(TESTS)[:, None] * times + TESTS[:, :1] * times.square()
    assert (emulator.predict(TESTS)[0] - truth).square().mean().sqrt() < 0.05


def test_a_level_without_runs_does_no_harm():
    X, Y = runs(counts=(2, 25))
    alone = Emulator.fit(X[2:, [0, 2]], Y[2:], BOX)
    emulator = Emulator.fit(X[2:], Y[2:], SPACE)
    assert error_of(emulator) < 1.2 * error_of(alone)
    assert "has 0 runs, too few" in str(emulator)


@pytest.mark.parametrize("fit", [Emulator.fit, fit_model])
def test_the_last_level_needs_runs(fit):
    X, Y = runs()
    with pytest.raises(ValueError, match=r"last level, 'fine', .* has 0"):
        fit(X[:50], Y[:50], SPACE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Fidelity({"coarse": 0, "fine": 1}), "cost of 'coarse' must be a finite, positive"),
        (lambda: Fidelity({"fine": 16, "coarse": 1}), "from the cheapest"),
        (lambda: Fidelity(["fine"]), "at least two"),
        (lambda: Fidelity({"coarse", "fine"}), "in order"),
        (lambda: Space([Fidelity([1, 2]), Fidelity([1, 2])]), "one Fidelity"),
        (lambda: Space([Fidelity([1, 2])]), "one other input"),
    ],
)
def test_levels_that_make_no_sense_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_what_leaves_the_level_in_doubt_is_refused(emulator):
    X, Y = runs()
    for measure in Box(SPACE.bounds), SPACE.records(X):
        with pytest.raises(ValueError, match="mixes levels"):
            Emulator.fit(X, Y, SPACE, measure=measure)
    with pytest.raises(ValueError, match="mesh"):
        emulator.predict({"a": 0.5, "b": 0.5, "grid": "coarse"})
    line = Space([(0, 1), Fidelity(["coarse", "fine"])])
    with pytest.raises(ValueError, match="one point with its level, or two"):
        Emulator.fit(X[:, :2], Y, line, structure=None).predict([0.3, 0])
