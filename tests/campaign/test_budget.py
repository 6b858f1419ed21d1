"""Campaigns that spend a budget on runs of unequal cost."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from gp_acq import Box, Campaign, Fidelity, Pool, PrecisionCampaign, Space

COSTS = {"coarse": 1, "fine": 10}
INPUTS = {"a": (0, 1), "b": (0, 1)}
SPACE = Space(INPUTS | {"mesh": Fidelity(COSTS)})
CLOCKED = Space(INPUTS | {"mesh": Fidelity(list(COSTS))})
BOX = Box([[0, 0], [1, 1]])
TESTS = BOX.sample(256, seed=9).numpy()


def plate(a, b, mesh="fine"):
    exact = np.sin(7 * a) * np.cos(4 * b) + b
    return exact if mesh == "fine" else 0.8 * exact + 0.2 * a


class Metered:
    """A simulator that adds up what it is asked for, and may fail or be interrupted."""

    def __init__(self, fails=lambda a, mesh: False, stops_at=math.inf):
        self.paid, self.fails, self.stops_at, self.lock = 0, fails, stops_at, threading.Lock()

    def __call__(self, a, b, mesh):
        with self.lock:
            if self.paid >= self.stops_at:
                raise KeyboardInterrupt
            self.paid += COSTS[mesh]
        return math.nan if self.fails(a, mesh) else plate(a, b, mesh)


def error_of(campaign):
    return np.std(campaign.emulator.predict(TESTS)[0] - plate(*TESTS.T))


def counts(campaign):
    return campaign.X[:, -1].long().bincount().tolist()


def test_two_levels_beat_fine_runs_alone_at_equal_cost(capsys):
    campaign, alone, simulator = Campaign(SPACE, seed=0), Campaign(INPUTS, seed=0), Metered()
    campaign.run(simulator, budget=130)
    alone.run(plate, 13, progress=False)
    assert 120 < campaign.spent == simulator.paid <= 130
    assert f"{campaign.spent:g}/130 spent" in capsys.readouterr().err
    assert error_of(campaign) < 0.2 * error_of(alone)
    campaign.run(simulator, budget=100, progress=False)
    assert simulator.paid == campaign.spent


def test_a_cheap_version_that_is_no_help_is_not_bought():
    def unrelated(a, b, mesh):
        return plate(a, b) if mesh == "fine" else np.cos(9 * a * b)

    campaign = Campaign(SPACE, seed=0)
    campaign.run(unrelated, budget=209, progress=False)
    assert counts(campaign)[0] <= 209 / 5


def test_the_start_is_nested_and_reaches_each_level():
    space = Space(INPUTS | {"mesh": Fidelity({"coarse": 1, "middle": 3, "fine": 10})})
    X = Campaign(space, seed=0).ask(20)
    assert X[:, 2].long().bincount().tolist() == [12, 4, 4]
    assert len(X[:, :2].unique(dim=0)) == 12


@pytest.mark.parametrize("how", ["batches", "threads"])
def test_failures_and_runs_under_way_count_against_the_budget(how):
    campaign, simulator = Campaign(SPACE, seed=0), Metered(fails=lambda a, mesh: a > 0.85)
    with ThreadPoolExecutor(3) as pool:
        executor = pool if how == "threads" else None
        campaign.run(simulator, budget=97, q=3, executor=executor, progress=False)
    assert len(campaign.failed) and 87 < campaign.spent == simulator.paid <= 97


def test_a_run_that_raises_is_paid_for_once_and_takes_no_other_with_it():
    calls = []

    def simulator(X):
        calls.append(len(X))
        if len(calls) == 3:
            raise RuntimeError("The licence server is down.")
        return X.sum(1).sin()

    campaign = Campaign(BOX, cost=lambda X: torch.ones(len(X)), seed=0)
    campaign.run(simulator, budget=14, q=4, progress=False)
    assert sum(calls) == campaign.spent == 14 and len(campaign.failed) == 1


def test_a_budget_that_buys_no_emulator_says_so():
    campaign = Campaign(CLOCKED, seed=0)
    with pytest.warns(UserWarning, match="ran out before"):
        campaign.run(lambda a, b, mesh: time.sleep(0.02) or a, budget=0.01, q=8, progress=False)
    assert len(campaign.X) == 1


def test_an_interrupted_campaign_resumes_within_the_same_budget(tmp_path):
    path, first, second = tmp_path / "levels.json", Metered(stops_at=60), Metered()
    with Campaign(SPACE, path=path, seed=0) as campaign, pytest.raises(KeyboardInterrupt):
        campaign.run(first, budget=95, q=3, progress=False)
    with Campaign.load(path) as campaign:
        assert campaign.spent > first.paid
        campaign.run(second, budget=95, progress=False)
    assert 85 < campaign.spent == first.paid + second.paid <= 95


def test_a_budget_that_is_too_small_is_refused_before_any_run():
    campaign, simulator = Campaign(SPACE, seed=0), Metered()
    with pytest.raises(ValueError, match="budget of 49 is below the 52"):
        campaign.run(simulator, budget=49)
    campaign.ask(20)
    with pytest.raises(ValueError, match="With its pending runs"):
        campaign.run(simulator, budget=55)
    with pytest.raises(ValueError, match="budget must be a finite, positive"):
        campaign.run(simulator, budget=-1)
    with pytest.raises(TypeError, match="Say when to stop"):
        campaign.run(simulator)
    with pytest.raises(ValueError, match="cost must be positive"):
        Campaign(BOX, cost=lambda X: X[:, 0] - 0.5)
    with pytest.raises(ValueError, match="use a Campaign"):
        PrecisionCampaign(SPACE, budget=10, unit_noise=1)
    assert simulator.paid == 0


def test_a_count_and_a_budget_stop_at_whichever_comes_first():
    campaign = Campaign(SPACE, seed=0)
    campaign.run(plate, 1, budget=500, progress=False)
    with pytest.raises(RuntimeError, match="at least 2"):
        _ = campaign.emulator
    campaign.run(plate, 16, budget=500, progress=False)
    assert len(campaign.X) == 16


def test_cheap_data_alone_gives_no_emulator_and_the_start_supplies_the_rest():
    campaign, X = Campaign(SPACE, seed=0), BOX.sample(20, seed=0).numpy()
    table = {"a": X[:, 0], "b": X[:, 1]}
    with pytest.raises(ValueError, match="mesh"):
        campaign.tell(table, plate(*X.T))
    campaign.tell(table | {"mesh": ["coarse"] * 20}, plate(*X.T, "coarse"))
    with pytest.raises(ValueError, match="last level, 'fine'"):
        _ = campaign.emulator
    assert [row["mesh"] for row in campaign.ask(4, named=True)] == ["fine"] * 4
    assert campaign.spent == 60


@pytest.mark.slow
def test_a_target_error_is_confirmed_by_runs_of_the_last_level():
    campaign = Campaign(SPACE, seed=0)
    campaign.run(plate, budget=1000, target_error=0.1, progress=False)
    assert campaign.spent < 300
    assert error_of(campaign) < 0.1 * plate(*TESTS.T).std()


@pytest.mark.slow
def test_a_contour_campaign_finds_the_last_level_s_chance():
    campaign = Campaign(SPACE, criterion="contour", threshold=1.3, seed=0)
    campaign.run(plate, budget=130, progress=False)
    truth = (plate(*BOX.sample(2**14, seed=0).numpy().T) > 1.3).mean()
    assert campaign.emulator.probability(above=1.3).estimate == pytest.approx(truth, rel=0.1)


def test_costs_are_learned_from_told_seconds():
    def bought(seconds):
        campaign = Campaign(CLOCKED, seed=0)
        for _ in range(12):
            rows = campaign.ask(2, named=True)
            results = [plate(**row) for row in rows]
            campaign.tell(rows, results, seconds=[seconds[row["mesh"]] for row in rows])
        assert campaign.spent == pytest.approx(np.dot(counts(campaign), [*seconds.values()]))
        return counts(campaign)[1]

    assert bought({"coarse": 1, "fine": 100}) < bought({"coarse": 1, "fine": 1}) - 3
    campaign = Campaign(CLOCKED, seed=0)
    with pytest.raises(ValueError, match="pass seconds="):
        campaign.tell(campaign.ask(), [1.0])


@pytest.mark.parametrize("domain", [CLOCKED, INPUTS])
def test_a_budget_of_seconds_counts_each_run_s_own(domain):
    def slow(a, b, mesh="fine"):
        time.sleep(0.02 if mesh == "fine" else 0.004)
        return plate(a, b, mesh)

    campaign = Campaign(domain, seed=0)
    campaign.run(slow, budget=0.25, progress=False)
    seconds = [run["seconds"] for run in campaign.runs]
    assert campaign.spent == pytest.approx(sum(seconds))
    assert sum(seconds[:-1]) < 0.25 < sum(seconds) + max(seconds)


@pytest.mark.parametrize("domain", [BOX, Pool(BOX.sample(100, seed=1))])
@pytest.mark.slow
def test_one_simulator_that_is_slower_at_some_inputs(domain, tmp_path):
    def cost(X):
        return 1 + 20 * X[:, 0] ** 4

    campaign = Campaign(domain, cost=cost, path=tmp_path / "slow.json", seed=0)
    campaign.run(lambda X: plate(*X.numpy().T), budget=80, q=2, progress=False)
    assert 78 < campaign.spent == pytest.approx(cost(campaign.X).sum().item())
    assert campaign.spent <= 80 and cost(campaign.X[10:]).mean() < 4  # The mean cost is 5.
    with pytest.raises(ValueError, match=r"load\(path, cost=...\)"):
        Campaign.load(tmp_path / "slow.json")


def test_a_precision_campaign_keeps_the_same_accounts():
    campaign = PrecisionCampaign(BOX, budget=40, unit_noise=0.01, seed=0)
    X, times = campaign.ask(3)
    campaign.tell(X[:2], [1.0, math.nan])
    assert campaign.spent == times.sum() == 40 - campaign.remaining
