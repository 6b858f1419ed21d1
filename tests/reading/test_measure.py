"""A measure is matched to its domain by name and by label."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.optimize import LinearConstraint

from gp_acq import Box, Campaign, Emulator, Normal, Pool, Region, Space, fit_model, suggest
from gp_acq.domains import as_measure

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SQUARE = {"a": (0, 1), "b": (0, 1)}
SAMPLE = pd.DataFrame({"b": [0.1, 0.15, 0.2], "a": [0.8, 0.85, 0.9]})
SWAPPED = {
    "dict": {"b": (0.1, 0.2), "a": (0.8, 0.9)},
    "other case": {"B ": (0.1, 0.2), "A": (0.8, 0.9)},
    "constrained": Space({"b": (0, 1), "a": (0, 1)}, LinearConstraint([-1, 1], 0.6)),
    "pool": Pool(SAMPLE),
    "box": Box(SAMPLE.agg(["min", "max"])),
    "pair of rows": Box((SAMPLE.min(), SAMPLE.max())),
    "normal": Normal(SAMPLE.mean(), SAMPLE.std()[::-1] / [2, 4]),
}


@pytest.mark.parametrize("kind", SWAPPED)
def test_inputs_in_another_order(kind, tmp_path):
    path, X = tmp_path / "c.json", Space(SQUARE).sample(8, seed=0)
    campaign = Campaign(SQUARE, measure=SWAPPED[kind], path=path, structure=None)
    campaign.tell(X, X[:, 0])
    campaign.emulator.save(tmp_path / "e.json")
    Emulator.fit(X, X[:, 0], SQUARE, structure=None).save(tmp_path / "plain.json")
    emulators = [
        campaign.emulator,
        Campaign.load(path).emulator,
        Emulator.load(tmp_path / "e.json"),
        Emulator.load(tmp_path / "plain.json", measure=SWAPPED[kind]),
    ]
    for emulator in emulators:
        a, b = emulator.measure.sample(64, seed=0).mean(0)
        assert a > 0.75 and b < 0.25
    assert campaign.emulator.probability(above=0.5).estimate == pytest.approx(1, abs=1e-3)


def test_a_region_in_another_order_is_refused():
    with pytest.raises(ValueError, match="in another order"):
        Campaign(SQUARE, measure=Region(SAMPLE.agg(["min", "max"]), lambda X: X[:, 0] > 0))


def test_a_normals_spreads_follow_its_means():
    assert SWAPPED["normal"].std.tolist() == pytest.approx([0.0125, 0.025])


def test_suggest_matches_too():
    X = Space(SQUARE).sample(12, seed=0)
    model = fit_model(X, (9 * X).sin().prod(1), SQUARE)
    in_order = {"a": (0.8, 0.9), "b": (0.1, 0.2)}
    found = [suggest(model, SQUARE, measure=each, seed=0) for each in (in_order, SWAPPED["dict"])]
    assert torch.equal(*found)


def test_names_that_tables_gave_count_too():
    campaign = Campaign([[0, 0], [1, 1]], measure=SWAPPED["dict"], structure=None)
    campaign.tell(SAMPLE[["a", "b"]], [1.0, 2.0, 4.0])
    assert campaign.emulator.measure.names == ("a", "b")


def test_other_names_are_taken_in_order_with_a_warning_unless_one_has_moved():
    with pytest.warns(UserWarning, match="measure are taken in order"):
        assert as_measure({"u": (0, 1), "v": (2, 3)}, Space(SQUARE)).bounds[0].tolist() == [0, 2]
    with pytest.raises(ValueError, match="measure has no column 'a'"):
        Campaign(SQUARE, measure={"b": (0, 1), "c": (0, 1)})


@pytest.mark.parametrize(
    ("own", "given", "expected"),
    [
        (["coarse", "fine"], "fine", {"fine"}),
        (["coarse", "fine"], 1, {"fine"}),
        (["coarse", "mid", "fine"], ["fine", "coarse"], {"coarse", "fine"}),
        (["coarse", "fine"], stats.bernoulli(1), {"fine"}),
        ([1, 2, 4], 2, {2}),
        ([1, 2, 4], range(1, 3), {1, 2}),
        (range(9), [2, 4, 8], {2, 4, 8}),
        ((0, 1), {0.25, 0.5}, {0.25, 0.5}),
    ],
)
def test_categories_are_matched_by_label(own, given, expected):
    domain = Space({"x": (0, 1), "mesh": own})
    measure = as_measure({"mesh": given, "x": (0, 1)}, domain)
    for each in measure, as_measure(Space.restored(measure.stored()), domain):
        assert {row["mesh"] for row in domain.records(each.sample(32, seed=0))} == expected


def test_a_campaign_learns_the_label_that_matters():
    domain = {"x": (0, 1), "mesh": ["coarse", "fine"]}
    campaign = Campaign(domain, measure={"x": (0, 1), "mesh": "fine"}, seed=0, structure=None)
    campaign.run(lambda x, mesh: np.sin(9 * x) if mesh == "coarse" else 5 + x, 13, progress=False)
    assert campaign.emulator.probability(above=3).estimate == 1


def test_a_tables_numbers_are_labels():
    domain, pool = Space({"size": [1, 2, 4]}), Pool(pd.DataFrame({"size": [2, 4]}))
    assert as_measure(pd.DataFrame({"size": [2, 2]}), domain).sample(1).tolist() == [[1]]
    assert as_measure({"size": [2, 4, 8]}, Box([[0], [9]]), ("size",)).sample(9).min() == 2
    assert as_measure(as_measure(pool, domain), domain).points.tolist() == [[1], [2]]


@pytest.mark.parametrize("given", ["finest", (0, 1), 7])
def test_what_is_no_label_is_refused(given):
    with pytest.raises(ValueError, match=r"'mesh' is .* but must be some of \['coarse', 'fine'\]"):
        Campaign({"mesh": ["coarse", "fine"]}, measure={"mesh": given})
