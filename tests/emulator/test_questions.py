"""Probabilities, Sobol indices and curves, against their analytic values."""

import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from scipy.optimize import LinearConstraint
from torch.testing import assert_close

from gp_acq import Box, Campaign, Emulator, Normal, Pool, Region, Space, plots
from gp_acq.emulator.curves import Basis

SQUARE = Box([[0, 0], [1, 1]])


def fitted(domain, f, n=24, **options):
    X = domain.sample(n, seed=0)
    return Emulator.fit(X, f(X), domain, **options)


def total(X):
    return X.sum(1)


@pytest.mark.parametrize(
    ("domain", "f", "event", "truth"),
    [
        (Normal([0.0] * 6, 1.0), total, {"above": 4.5 * 6**0.5}, stats.norm.sf(4.5)),
        (Normal([0.0] * 2, 1.0), total, {"below": -6.0, "above": 6.0}, 2 * stats.norm.sf(18**0.5)),
        (SQUARE, total, {"below": 0.005}, 0.005**2 / 2),
        (SQUARE, total, {"above": 0.5, "below": 1.5}, 0.75),
        (
            Space([stats.lognorm(0.5)] * 2),
            lambda X: X.log().sum(1),
            {"above": 3.0},
            stats.norm.sf(18**0.5),
        ),
        (Region(SQUARE.bounds, lambda X: X.sum(1) < 1), total, {"below": 0.01}, 1e-4),
        (
            Space([(0, 1)] * 3, LinearConstraint([1, 1, 1], 1, 1)),
            lambda X: X[:, 0],
            {"above": 0.7},
            0.09,
        ),
        (Pool(torch.arange(1000.0)[:, None].double()), total, {"below": 299.5}, 0.3),
    ],
)
def test_probabilities_hold_far_into_the_tails(domain, f, event, truth):
    estimate, lower, upper = fitted(domain, f, 40, structure=None).probability(**event)
    assert estimate == pytest.approx(truth, rel=0.03)
    assert 0.7 * truth < lower <= truth + 1e-12 and truth - 1e-12 <= upper < 1.4 * truth


@pytest.mark.slow
def test_a_contour_campaign_stops_near_the_truth_and_its_interval_narrows():
    def radius(X):
        return (X.square().sum(1) + 1).sqrt()

    truth, campaign = (
        math.exp(-10),
        Campaign(Normal([0.0] * 2, 1.0), criterion="contour", threshold=21**0.5, seed=0),
    )
    campaign.run(radius, 10, progress=False)
    early = campaign.emulator.probability(above=2.5)
    assert early.upper - early.lower > 0.1 * early.estimate
    campaign.run(radius, 80, q=2, target_error=0.03, progress=False)
    estimate, lower, upper = campaign.emulator.probability(above=21**0.5)
    assert len(campaign.X) < 80 and lower < truth < upper and abs(estimate / truth - 1) < 0.06


def test_questions_that_have_no_answer_get_a_message():
    emulator = fitted(SQUARE, lambda X: X, structure=None)
    with pytest.warns(UserWarning, match="never crosses"):
        assert emulator.probability(above=5.0, output="y1").estimate == 0
    with pytest.raises(ValueError, match="output must be one of"):
        emulator.probability(above=0.5)
    with pytest.raises(ValueError, match="below= or above="):
        emulator.probability(output=0)
    with pytest.raises(ValueError, match="independent inputs"):
        fitted(Region(SQUARE.bounds, lambda X: X.sum(1) < 1), total).sobol_indices()
    with pytest.raises(ValueError, match="needs a threshold"):
        Campaign(SQUARE, criterion="contour")


def test_sobol_indices_and_their_pictures():
    space = Space({"a": stats.norm(0, 2), "b": (-1, 1), "sign": ["minus", "plus"]})
    emulator = fitted(
        space, lambda X: torch.stack([X[:, 0] + 3 * X[:, 1] * (2 * X[:, 2] - 1), X[:, 2]], 1), 40
    )
    expected = [[[4 / 7, 0, 0], [0, 0, 1]], [[4 / 7, 3 / 7, 3 / 7], [0, 0, 1]]]
    np.testing.assert_allclose(emulator.sobol_indices(), expected, atol=0.005)
    axes = Figure().subplots(3)
    bars = plots.sobol_indices(emulator, output=0, ax=axes[0])
    assert bars.get_yticklabels()[-1].get_text() == "a"
    assert bars.patches[2].get_width() == pytest.approx(4 / 7, abs=0.005)
    levels, means = plots.main_effects(emulator, output=0, ax=axes[1]).lines[0].get_data()
    np.testing.assert_allclose(means, stats.norm(0, 2).ppf(levels), atol=0.05)
    at = {"a": 0, "b": 0, "sign": "plus"}
    line = plots.contour(emulator, 1.0, output=0, dims=["a", "b"], at=at, ax=axes[2]).collections[1]
    np.testing.assert_allclose(line.get_paths()[0].vertices @ [1, 3], 1, atol=0.02)


def curve(X):
    t = torch.linspace(0, 3, 60, dtype=X.dtype)
    return (-X[:, :1] * t).exp() * ((2 + 3 * X[:, 1:]) * t).cos()


@pytest.mark.parametrize("f", [curve, lambda X: (3 * curve(X)).exp()])
@pytest.mark.slow
def test_curves_are_as_good_as_a_gp_for_each_output(f, tmp_path):
    emulator, Z = fitted(SQUARE, f, 40, structure=None), SQUARE.sample(256, seed=1)
    each = fitted(SQUARE, f, 40, structure=None, components=None)
    assert emulator.model.num_outputs <= 12 and "outputs are correlated" in str(emulator)
    ours, theirs = ((e.predict(Z)[0] - f(Z)).norm() for e in (emulator, each))
    assert ours < 1.5 * theirs
    emulator.save(tmp_path / "e.json")
    assert_close(Emulator.load(tmp_path / "e.json").predict(Z), emulator.predict(Z))


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_what_is_cut_off_counts_in_the_error_bars(noise):
    random = np.random.default_rng(0)

    def f(X):
        return curve(X) + noise * torch.tensor(random.normal(size=(len(X), 60)))

    Z = SQUARE.sample(256, seed=1)
    lower, upper = fitted(SQUARE, f, 40, components=2).interval(Z)
    Y = f(Z)
    assert ((lower <= Y) & (upper >= Y))[:, 1:].double().mean() > 0.88


@pytest.mark.slow
def test_oscillations_that_components_would_mix_are_predicted_from_anchors():
    def f(X):
        t = torch.linspace(0, 10, 100, dtype=X.dtype)
        return (-(0.1 + 0.9 * X[:, :1]) * t).exp() * ((1 + 3 * X[:, 1:]) * t).sin()

    Z = SQUARE.sample(256, seed=1)
    chosen, mixed, each = (
        fitted(SQUARE, f, 60, structure=None, components=k) for k in ("auto", 8, None)
    )
    ours, eight, theirs = ((e.predict(Z)[0] - f(Z)).norm() for e in (chosen, mixed, each))
    assert "GPs of 12 of them" in str(chosen) and ours < 1.2 * theirs < eight


def test_components_that_are_only_noise_get_no_gp():
    random, t = np.random.default_rng(0), torch.linspace(0, 1, 30).double()

    def f(X):
        return (3 * X[:, :1]).sin() * (1 + t) + 0.05 * torch.tensor(
            random.normal(size=(len(X), 30))
        )

    assert fitted(SQUARE, f, 30, structure=None).model.num_outputs == 1


def test_a_root_that_is_predicted_below_zero_keeps_an_error_bar():
    basis = Basis(*torch.tensor([[1.0], [2.0]]), torch.ones(1, 1), powers=torch.tensor([0.5]))
    z = torch.tensor([-1.0, 0.0, 1.0])[:, None, None]
    found = basis.quantiles(torch.tensor([[-3.0]]), torch.tensor([[0.1]]), z)
    assert found.flatten().tolist() == pytest.approx([0, 0, 0.2**2])


def test_unrelated_outputs_are_left_whole():
    X = SQUARE.sample(60, seed=0)
    Y = torch.stack([(k * X[:, k % 2] * math.pi).sin() for k in range(1, 15)], 1)
    assert Emulator.fit(X, Y, SQUARE, structure=None).model.num_outputs == 14


def test_a_campaign_on_curves_resumes_with_the_same_predictions(tmp_path):
    with Campaign(SQUARE, seed=0, structure=None, path=tmp_path / "c.json") as campaign:
        campaign.run(lambda X: curve(X)[:, :20] + 1.5, 15, progress=False)
    Z, again = SQUARE.sample(8, seed=1), Campaign.load(tmp_path / "c.json")
    assert_close(again.emulator.predict(Z), campaign.emulator.predict(Z))
    assert (campaign.emulator.model.num_outputs < 9, campaign.model.num_outputs) == (True, 20)
    again.tell(Z[:1], -curve(Z[:1])[:, :20])  # No logarithm takes this.
    assert again.emulator.predict(Z)[0].isfinite().all()


@pytest.mark.parametrize("m", [1, 2])
def test_a_single_input_has_all_the_variance(m):
    line = Box([[0.0], [1.0]])
    X = line.sample(8, seed=0)
    indices = Emulator.fit(X, torch.cat([X.exp(), X**2], 1)[:, :m], line).sobol_indices()
    np.testing.assert_allclose(indices, np.ones((2, 1) if m == 1 else (2, 2, 1)), atol=1e-3)


def test_a_threshold_that_does_not_fit_the_outputs_costs_one_run():
    campaign = Campaign(SQUARE, criterion="contour", threshold=0.5, seed=0)
    with pytest.raises(ValueError, match="threshold must be 2 numbers"):
        campaign.run(lambda X: X, 20, progress=False)
    assert len(campaign.X) == 1
    with pytest.raises(ValueError, match="must be a pair"):
        Campaign(SQUARE, criterion="contour", threshold={"y0": 0.5})
