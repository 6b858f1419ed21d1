"""Means, quantiles, yields and the intervals of indices, against their analytic values."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gp_acq import Box, Campaign, Emulator, Normal, Pool, Space

SQUARE = Box([[0, 0], [1, 1]])
PARTS = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
TIED = Space(PARTS, correlation={("a", "b"): 0.9})


def fitted(domain, f, n=24, **options):
    X = domain.sample(n, seed=0)
    return Emulator.fit(X, f(X), domain, **{"structure": None} | options)


def holds(answer, truth, within):
    estimate, lower, upper = answer
    return lower <= truth <= upper and lower <= estimate <= upper and upper - lower < 2 * within


def sum_and_difference(X):
    return {"sum": X[:, 0] + X[:, 1], "difference": X[:, 0] - X[:, 1]}


def test_the_mean_and_its_interval_narrow_with_the_runs():
    def f(X):
        return (3 * X[:, 0]).sin() * X[:, 1].exp()

    truth = (1 - math.cos(3)) / 3 * (math.e - 1)
    few, many = fitted(SQUARE, f, 10).mean(), fitted(SQUARE, f, 40).mean()
    assert holds(few, truth, 0.1) and holds(many, truth, 1e-3)
    assert few.upper - few.lower > 10 * (many.upper - many.lower)


@pytest.mark.parametrize("p", [1e-4, 0.5, 0.99])
def test_quantiles_hold_into_the_tails(p):
    emulator = fitted(Normal([0.0] * 3, 1.0), lambda X: X.sum(1))
    assert holds(emulator.quantile(p), stats.norm(0, 3**0.5).ppf(p), 0.06)


def test_several_outputs_give_arrays():
    emulator = fitted(SQUARE, sum_and_difference)
    np.testing.assert_allclose(emulator.mean(), [[1, 0]] * 3, atol=1e-3)
    assert emulator.quantile(0.125, output="sum").estimate == pytest.approx(0.5, abs=5e-3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        emulator.quantile(99)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_a_joint_yield_with_correlated_inputs(correlation):
    emulator = fitted(Space(PARTS, correlation={("b", "a"): correlation}), sum_and_difference)
    total, gap = (stats.norm(0, (2 + 2 * sign * correlation) ** 0.5) for sign in (1, -1))
    found = emulator.probability({"sum": (-1, None), "difference": (-0.5, 1)})
    assert holds(found, total.sf(-1) * (gap.cdf(1) - gap.cdf(-0.5)), 0.01)
    rare = emulator.probability({"sum": (total.isf(1e-3), None), 1: (gap.isf(1e-2), None)})
    assert holds(rare, 1e-5, 2e-6)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"sum": (2, 1)}, "low below high"),
        ({"sum": (None, None)}, "One of the two"),
        ({"sum": 1.0}, "must be a pair"),
        ({"product": (0, 1)}, "output must be one of"),
        (0.5, "Limits are a dict"),
    ],
)
def test_limits_that_make_no_sense_are_refused(limits, message):
    with pytest.raises(ValueError, match=message):
        fitted(SQUARE, sum_and_difference, 8).probability(limits)


def test_a_campaign_aims_at_a_joint_yield_and_resumes(tmp_path):
    def circuit(a, b):
        return {"radius": math.hypot(a, b, 1), "tilt": a + b**3 / 10, "idle": math.sin(3 * a)}

    limits = {"radius": (None, 2.0), "tilt": (-0.5, None)}
    settings = {"criterion": "contour", "threshold": limits, "seed": 0, "structure": None}
    with Campaign(PARTS, path=tmp_path / "c.json", **settings) as campaign:
        campaign.run(circuit, 20, q=2, progress=False)
    with Campaign(PARTS, path=tmp_path / "c.json", **settings) as campaign:
        campaign.run(circuit, 30, q=2, progress=False)
    a, b = Space(PARTS).sample(2**18, seed=1).T
    truth = ((a**2 + b**2 <= 3) & (a + b**3 / 10 >= -0.5)).double().mean()
    assert holds(campaign.emulator.probability(limits), truth, 0.02)
    radius, tilt, _ = campaign.Y[-10:].T
    assert torch.minimum(abs(radius - 2), abs(tilt + 0.5)).median() < 0.15
    assert len(Campaign.load(tmp_path / "c.json").ask(1)) == 1


def test_a_copula_correlates_the_normal_scores_and_keeps_the_marginals():
    laws = {"a": stats.lognorm(0.5), "n": range(5), "b": (2, 3)}
    a, _, b = Space(laws, correlation={("a", "b"): -0.7}).sample(2**14, seed=0).T.numpy()
    scores = np.log(a) / 0.5, stats.norm.ppf(b - 2)
    np.testing.assert_allclose(np.cov(scores), [[1, -0.7], [-0.7, 1]], atol=0.01)


def test_a_correlation_is_matched_by_name_and_stored(tmp_path):
    frame = pd.DataFrame(np.eye(3), columns=list("cab"), index=list("cab"))
    frame.loc["a", "b"] = frame.loc["b", "a"] = 0.9
    space = Space(PARTS | {"c": (0, 1)}, correlation=frame)
    assert "a with b 0.9" in repr(space)
    (emulator := fitted(space, sum_and_difference)).save(tmp_path / "e.json")
    assert Emulator.load(tmp_path / "e.json").measure.sample(9, seed=0).equal(space.sample(9, 0))
    with pytest.raises(ValueError, match="independent inputs"):
        emulator.sobol_indices()

    Campaign(TIED, path=tmp_path / "c.json").close()
    assert repr(Campaign.load(tmp_path / "c.json").domain) == repr(TIED)
    with pytest.raises(ValueError, match="domain"):
        Campaign(PARTS, path=tmp_path / "c.json")


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): 0.9, ("b", "c"): 0.9}, "not positive definite"),
        ({("a", "b"): 1.0}, "strictly between"),
        ({("a", "z"): 0.5}, "pair of two of the inputs"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "given once"),
        ({("a", "metal"): 0.5}, "is a category"),
        (np.eye(3), "4 x 4"),
    ],
)
def test_correlations_that_cannot_hold_are_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        Space(PARTS | {"c": (0, 1), "metal": ["tin", "zinc"]}, correlation=correlation)


@pytest.mark.parametrize("as_table", [pd.DataFrame, dict])
def test_a_table_of_samples_is_a_measure_whose_size_counts(as_table, tmp_path):
    random, space = np.random.default_rng(0), Space({"a": (0, 1), "metal": ["tin", "zinc"]})
    a, metal = random.beta(2, 5, 400), random.choice(["zinc", "tin"], 400, p=[0.8, 0.2])
    table, y = as_table({"metal": metal, "a": a}), a + (metal == "zinc")
    fitted(space, lambda X: X.sum(1), measure=table).save(tmp_path / "e.json")
    emulator = Emulator.load(tmp_path / "e.json")

    estimate, lower, upper = emulator.mean()
    assert estimate == pytest.approx(y.mean(), abs=1e-3)
    assert (upper - lower) / 2 == pytest.approx(1.96 * stats.sem(y), rel=0.05)
    (estimate, lower, upper), share = emulator.probability(above=1.3), np.mean(y > 1.3)
    assert estimate == pytest.approx(share, abs=0.005)
    assert 1 < (upper - lower) / 2 / (1.96 * math.sqrt(share * (1 - share) / 400)) < 1.3
    with pytest.raises(ValueError, match="independent inputs"):
        emulator.sobol_indices()

    with Campaign(space, measure=table, path=tmp_path / "c.json", seed=0) as campaign:
        campaign.run(lambda X: X.sum(1), 12, call="tensor", progress=False)
    again = Campaign.load(tmp_path / "c.json").emulator
    assert again.mean().estimate == pytest.approx(y.mean(), abs=0.01)


def test_a_tail_beyond_the_sample_is_reported():
    emulator = fitted(SQUARE, lambda X: X.sum(1), measure=Pool(SQUARE.sample(50, seed=1)))
    with pytest.warns(UserWarning, match="too few to show a tail"):
        emulator.quantile(0.999)


def test_the_indices_of_a_heavy_tailed_product_have_intervals_that_hold():
    emulator = fitted(Space([stats.lognorm(1)] * 3), lambda X: X.prod(1), 40, structure="auto")
    indices = emulator.sobol_indices()
    first = (math.e - 1) / (math.e**3 - 1)
    for (lower, upper), truth in (
        (indices.first_interval, first),
        (
            indices.total_interval,
            first * math.e**2,
        ),
    ):
        assert (lower < truth).all() and (truth < upper).all()


def test_an_output_that_only_rounding_varies_has_no_indices():
    emulator = fitted(SQUARE, lambda X: (X[:, 0] + 0.3) - X[:, 0] + X[:, 1] - X[:, 1])
    assert not np.any(emulator.sobol_indices())


def test_a_curve_beside_a_number_is_predicted_under_their_names():
    times = np.linspace(0, 1, 20)

    def oven(power, loss):
        heat = power * (1 - np.exp(-loss * times)) + 1
        return {"heat": heat, "peak": heat.max()}

    campaign = Campaign({"power": (1, 2), "loss": (1, 3)}, structure=None, seed=0)
    campaign.run(oven, 16, q=4, progress=False)
    point = {"power": 1.4, "loss": 2.2}
    for name, truth in oven(**point).items():
        mean, _ = campaign.emulator.predict(point, output=name)
        np.testing.assert_allclose(mean[0], truth, atol=5e-3)
    assert campaign.emulator.outputs[-2:] == ("heat[19]", "peak")


def test_the_summary_speaks_of_failures_in_plain_words(tmp_path):
    campaign, X = Campaign(SQUARE, seed=0), SQUARE.sample(12, seed=0)
    Y = np.random.default_rng(0).normal(size=12)
    campaign.tell(X, np.where(np.arange(12) < 2, np.nan, Y))
    campaign.emulator.save(tmp_path / "e.json")
    summary = str(Emulator.load(tmp_path / "e.json"))
    assert "Another 2 runs failed" in summary and "e+0" not in summary


@pytest.mark.filterwarnings("error")
def test_answers_say_how_much_of_a_measure_is_extrapolated(tmp_path):
    fitted(Space(PARTS), lambda X: X[:, 0] + X[:, 1].sin()).save(path := tmp_path / "made.json")
    nudged = Emulator.load(path, measure=PARTS | {"a": stats.norm(0.2, 1)})
    assert holds(nudged.mean(), 0.2, within=0.1)

    # Runs may go to five standard deviations, and a hundredth of that range is let pass.
    moved = Emulator.load(path, measure=PARTS | {"a": (4.1, 8.1)})
    said = "About 75% of the measure lies outside the emulator's range of a\\."
    for ask in moved.mean, moved.sobol_indices, lambda: moved.probability(above=6):
        with pytest.warns(UserWarning, match=said):
            ask()
    with pytest.warns(UserWarning, match="Some points lie outside"):
        moved.predict({"a": 7, "b": 0})
    assert "24 runs" in str(moved)


def test_chances_that_a_space_cannot_hold_are_sent_to_a_table():
    own = stats.rv_discrete(values=([0, 1], [0.8, 0.2]))()
    for supplier in {"near": 0.8, "far": 0.2}, own:
        with pytest.raises(ValueError, match="give a table of samples as the `measure`"):
            Space({"supplier": supplier})
