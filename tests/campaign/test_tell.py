"""Asking, telling and cancelling, none of which needs a model."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from gp_acq import Box, Campaign, Pool
from tests.campaign.simulators import BOUNDS, wave

NAN = float("nan")


@pytest.fixture
def campaign():
    return Campaign(BOUNDS, seed=0)


@pytest.mark.parametrize(
    "form",
    [
        torch.clone,
        torch.Tensor.float,
        torch.Tensor.numpy,
        torch.Tensor.tolist,
        list,
        lambda values: list(values.numpy()),
        lambda values: values.numpy()[:, None][::-1][::-1, 0],
        lambda values: values.clone().requires_grad_(),
        lambda values: values.round(decimals=2),
    ],
)
def test_results_come_in_any_order_and_form(campaign, form):
    X = campaign.ask(6)
    order = [4, 0, 5, 2]
    campaign.tell(form(X[order]), form(wave(X[order])))
    assert torch.equal(campaign.pending, X[[1, 3]])
    assert [run["id"] for run in campaign.runs if run["status"] == "done"] == order
    torch.testing.assert_close(campaign.Y[:, 0], wave(X[order]), rtol=0, atol=0.005)  # Rounding.


def test_the_told_coordinates_are_the_ones_kept(campaign):
    X = campaign.ask()
    campaign.tell(X.round(decimals=3), 1.0)
    assert torch.equal(campaign.X, X.round(decimals=3))
    assert campaign.runs[0]["asked"] == X[0].tolist()


def test_close_pending_points_each_get_their_own_result():
    campaign = Campaign([[0.0], [1.0]], seed=0)
    X = campaign.ask(256)  # Several lie within the tolerance of each.
    campaign.tell(X.flip(0)[:, 0].round(decimals=5), list(range(255, -1, -1)))
    assert all(run["y"] == [run["id"]] for run in campaign.runs)


def test_on_a_pool_rounded_points_go_back_to_their_rows():
    points = torch.linspace(0, 1, 300, dtype=torch.float64)[:, None]
    campaign = Campaign(Pool(points), seed=0)
    X = campaign.ask(2)
    neighbour = points[(points - X[1]).abs().flatten().argsort()[1]]
    campaign.tell([X[0].round(decimals=4), neighbour], [1.0, 2.0])
    assert torch.equal(campaign.X, torch.stack([X[0], neighbour]))
    assert torch.equal(campaign.pending, X[1:])


def test_telling_twice_adds_nothing_but_a_replicate_counts(campaign):
    X = campaign.ask(3)
    campaign.tell(X[:2], [1.0, 2.0])
    with pytest.warns(UserWarning, match="2 of these results were told before"):
        campaign.tell(X, [1.0, 2.0, 3.0])
    with pytest.warns(UserWarning, match="Both are kept, as replicates"):
        campaign.tell(X[0], 1.5)
    assert campaign.Y.flatten().tolist() == [1.0, 2.0, 3.0, 1.5]


def test_a_failed_run_can_be_told_later_or_cancelled(campaign):
    X = campaign.ask(3)
    campaign.tell(X, [NAN, None, float("inf")])
    assert torch.equal(campaign.failed, X)
    assert "NaN" in campaign.runs[0]["error"]
    campaign.tell(X[0], 1.0)
    campaign.cancel(X[1])
    assert [run["status"] for run in campaign.runs] == ["failed", "done", "cancelled"]
    assert "error" not in campaign.runs[1]


def test_masked_values_are_failures(campaign):
    campaign.tell(campaign.ask(2), np.ma.array([1.0, -999.0], mask=[False, True]))
    assert (campaign.Y.tolist(), len(campaign.failed)) == ([[1.0]], 1)


def test_cancel_is_all_or_nothing(campaign):
    X = campaign.ask(3)
    campaign.tell(X[0], 1.0)
    with pytest.raises(ValueError, match="No pending or failed run"):
        campaign.cancel(X)
    assert torch.equal(campaign.pending, X[1:])
    campaign.cancel(campaign.pending)
    campaign.cancel(campaign.pending)
    assert campaign.pending.shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": [[0.0, 1.0, 2.0]] * 2}, "X must have shape"),
        ({"X": [[0.0, 1.0], [NAN, 1.0]]}, "X contains NaN"),
        ({"Y": [1.0, 2.0, 3.0]}, "Y must have shape"),
        ({"Y": [[1.0], [2.0, 3.0]]}, "list of numbers"),
        ({"Y": ["a", "b"]}, "list of numbers"),
        ({"Y": np.array([1j, 2.0])}, "list of numbers"),
        ({"Y": [[1.0, 2.0]] * 2}, "must be alike"),
        ({"Yvar": 0.1}, "must be alike"),
        ({"Yvar": [0.1, -0.1]}, "negative"),
        ({"dY": [1.0, 2.0]}, "dY must have shape"),
    ],
)
def test_a_bad_tell_changes_nothing(change, message, tmp_path):
    path = tmp_path / "campaign.json"
    campaign = Campaign(BOUNDS, seed=0, path=path)
    X = campaign.ask(3)
    campaign.tell(X[0], 1.0)
    before = campaign.runs, path.read_bytes()
    with pytest.raises(ValueError, match=message):
        campaign.tell(**{"X": X[1:], "Y": [1.0, 2.0]} | change)
    assert (campaign.runs, path.read_bytes()) == before


def test_a_deterministic_simulator_cannot_have_two_results_at_a_point():
    campaign = Campaign(BOUNDS, noise=0)
    campaign.tell([0.0, 1.0], 1.0)
    with pytest.raises(ValueError, match="two results"):
        campaign.tell([0.0, 1.0], 2.0)
    with pytest.raises(ValueError, match="fixed noise"):
        campaign.tell([1.0, 1.0], 2.0, Yvar=0.1)


def test_points_outside_the_bounds_get_a_warning(campaign):
    with pytest.warns(UserWarning, match="outside"):
        campaign.tell([0.0, 300.0], 1.0)


def test_results_may_be_told_from_many_threads(tmp_path):
    campaign = Campaign(BOUNDS, seed=0, path=tmp_path / "campaign.json")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(campaign.tell, campaign.ask(32), range(32)))
    assert sorted(Campaign.load(tmp_path / "campaign.json").Y.flatten().tolist()) == list(range(32))


def test_the_start_fills_the_space_around_existing_data():
    whole = Campaign(BOUNDS, seed=0, n_init=16).ask(16)
    assert sorted(whole.tolist()) == sorted(Box(BOUNDS).sample(16, seed=0).tolist())
    campaign = Campaign(BOUNDS, seed=0, n_init=16)
    left = Box([[-1.0, 0.0], [0.5, 3.0]]).sample(12, seed=1)
    campaign.tell(left, wave(left))
    assert (campaign.ask(4)[:, 0] > 0.5).all()
