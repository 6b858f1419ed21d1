"""Going on with other settings, or in another domain."""

from dataclasses import dataclass

import pandas as pd
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from scipy import stats

from gp_acq import Box, Campaign, Pool, PrecisionCampaign, Region, Space
from gp_acq.campaign.steering.settings import SequentialSettings
from tests.campaign.simulators import BOUNDS, wave

LAB = {"heat": (20.0, 80.0), "solvent": ["water", "ether"]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.json"


def purity(heat, solvent):
    return heat / 100 + len(solvent)


@pytest.fixture
def lab(path):
    campaign = Campaign(LAB, path=path, seed=0, n_init=6, structure=None)
    campaign.run(purity, 7, progress=False)
    X = campaign.ask(3)
    campaign.tell(X[0], torch.nan)
    campaign.cancel(X[1])
    campaign.retract(0)
    return campaign


@pytest.mark.parametrize(
    "domain",
    [
        {"heat": (0.0, 150.0), "solvent": ["water", "ether"]},
        {"heat": stats.loguniform(1, 100), "solvent": ["water", "ether", "oil"]},
        {"solvent": ["oil", "ether", "water"], "heat": (20.0, 80.0)},
    ],
)
def test_a_new_domain_keeps_every_run(domain, lab, path):
    before, moved = path.read_bytes(), Campaign.load(path, domain=domain)
    assert moved.to_frame("dict") == lab.to_frame("dict") and path.read_bytes() == before
    moved.run(purity, 12, progress=False)
    frame = Campaign(domain, path=path, structure=None).to_frame().query("status == 'done'")
    assert frame.y.tolist() == list(map(purity, frame.heat, frame.solvent))
    assert set(frame.solvent) == set(domain["solvent"])
    assert moved.emulator.predict(frame)[0] == pytest.approx(frame.y, abs=0.01)


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ({"heat": (20, 80), "solvent": ["water", "oil"]}, r"Run \d+ has no place.*'ether'"),
        ({"solvent": ["water", "ether"], "time": (20, 80)}, "no column 'heat'"),
        (LAB | {"time": 1}, "has 2 inputs, but this domain has 3"),
    ],
)
def test_one_without_a_place_for_them_is_refused(domain, message, lab, path):
    with pytest.raises(ValueError, match=message):
        Campaign.load(path, domain=domain)


def test_pending_runs_that_are_left_outside_are_named(lab, path):
    with pytest.warns(UserWarning, match="1 pending runs lie outside"):
        assert len(Campaign.load(path, domain=LAB | {"heat": (0, 10)}).pending) == 1


def test_gradients_and_measures_follow_their_inputs(path):
    inputs, swapped = {"a": (0, 1), "b": (0, 1)}, {"b": (0, 2), "a": (0, 1)}
    campaign = Campaign(inputs, measure={"a": 0.9, "b": (0, 1)}, path=path, structure=None)
    campaign.tell([[0.1, 0.2], [0.5, 0.9]], [1, 2], dY=[[3, 4], [5, 6]])
    moved = Campaign.load(path, domain=swapped)
    assert (moved.runs[0]["x"], moved.runs[0]["dy"]) == ([0.2, 0.1], [[4, 3]])
    assert moved.emulator.measure.bounds[0].tolist() == [0, 0.9]
    Campaign.load(path, measure=[[0.9, 0.0], [1.0, 1.0]]).ask()
    with pytest.raises(ValueError, match="pass a new measure"):
        Campaign.load(path, domain=swapped)


def test_a_pool_may_grow_and_a_region_that_changes_is_pointed_out(path):
    points = Box(BOUNDS).sample(12, seed=0)
    Campaign(Pool(points[:4]), path=path).run(wave, 4, progress=False)
    (grown := Campaign.load(path, domain=Pool(points))).run(wave, 12, progress=False)
    assert sorted(grown.X.tolist()) == sorted(points.tolist())
    Campaign.load(path, domain=Region(BOUNDS, lambda X: X[:, 0] > 0)).ask()
    with pytest.warns(UserWarning, match="another shape"):
        Campaign.load(path, domain=Region(BOUNDS, lambda X: X[:, 0] > -1))


def test_a_conflict_names_the_input_that_differs(path):
    many = {f"input {j}": (0, 1) for j in range(30)}
    Campaign(many | LAB, path=path)
    with pytest.raises(ValueError, match=r"heat is \(20, 80\) in the file, but \(20, 90\) here"):
        Campaign(many | LAB | {"heat": (20, 90)}, path=path)


def curves(X):
    return (X[:, :1] * torch.linspace(0, 1, 16) + X[:, 1:]).sin()


def test_what_changes_the_fit_drops_it_and_nothing_else_does(path):
    campaign = Campaign(BOUNDS, path=path, seed=0, structure=None)
    campaign.run(curves, 11, progress=False)
    expected = campaign.emulator.predict(X := campaign.domain.sample(3, seed=5))[0]
    for change in {"gamma": 0.2}, {"criterion": "alm"}, {"seed": 3}:
        loaded = Campaign.load(path, **change)
        assert loaded._ledger.memory.fit.outputs
        torch.testing.assert_close(loaded.emulator.predict(X)[0], expected)
    weights = ScalarizedPosteriorTransform(torch.ones(16, dtype=torch.float64))
    loaded = Campaign.load(path, posterior_transform=weights)
    assert loaded.ask().shape == (1, 2) and loaded.emulator.model.num_outputs == 16


def test_a_new_unit_noise_drops_the_fit(path):
    campaign = PrecisionCampaign(BOUNDS, budget=4, unit_noise=0.1, init_time=1, path=path)
    campaign.run(lambda X, times: wave(X), progress=False)
    assert PrecisionCampaign.load(path, budget=8)._ledger.memory.fit.outputs
    assert not PrecisionCampaign.load(path, unit_noise=1)._ledger.memory.fit.outputs


def test_one_more_field_is_a_keyword_that_is_stored_and_that_old_files_lack(path):
    @dataclass(frozen=True, kw_only=True)
    class More(SequentialSettings):
        colour: str = "red"

    class Coloured(Campaign):
        _settings_type = More

    Campaign(BOUNDS, path=path)
    Coloured(BOUNDS, path=path)
    Coloured.load(path, colour="blue").ask()
    with pytest.raises(ValueError, match="colour is 'blue' in the file, but 'red' here"):
        Coloured(BOUNDS, path=path)


def test_mistakes_name_their_cause():
    with pytest.raises(
        TypeError, match=r"Campaign\(\) got an unexpected keyword argument 'colour'"
    ):
        Campaign(BOUNDS, colour="red")
    with pytest.raises(ValueError, match="give a dict by output"):
        Campaign(BOUNDS, criterion="contour", threshold=[(1, 2), None])
    campaign = Campaign(BOUNDS, criterion="contour", threshold=(1, 2), structure=None)
    campaign.tell(X := campaign.ask(3), wave(X))
    with pytest.raises(ValueError, match="give a dict by output"):
        campaign.ask()
    with pytest.raises(ValueError, match="above=low and below=high"):
        campaign.emulator.probability(below=(1, 2))


def test_a_space_prints_as_it_was_written():
    space = Space(LAB | {"load": stats.norm(5, 0.5), "ribs": range(2, 9), "steps": 3})
    assert str(space) == (
        "<Space: heat: (20, 80), solvent: ['water', 'ether'], load: norm(loc=5, scale=0.5), "
        "ribs: range(2, 9), steps: 3>"
    )


def test_the_columns_of_a_box_count(path):
    bounds = pd.DataFrame([[0, 0], [9, 9]], columns=["a", "b"])
    Campaign(bounds, path=path).tell([1, 7], 1.0)
    with pytest.raises(ValueError, match=r"inputs \('a', 'b'\) in the file, but of \('b', 'a'\)"):
        Campaign(bounds[["b", "a"]], path=path)
    assert Campaign.load(path, domain=bounds[["b", "a"]]).X.tolist() == [[7, 1]]
    (wider := Campaign.load(path, domain=[[0, 0], [20, 20]])).tell({"b": 9, "a": 3}, 2.0)
    assert wider.X.tolist() == [[1, 7], [3, 9]]
