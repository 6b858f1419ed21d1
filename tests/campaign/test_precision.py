"""PrecisionCampaign: the budget, the times and the paper's scheme."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from gp_acq import Box, Pool, PrecisionCampaign, allocate
from gp_acq.information import FiniteElement, Saturating
from tests.campaign.simulators import BOUNDS, wave

SETTINGS = {"budget": 100, "unit_noise": 0.01, "seed": 0, "n_candidates": 32, "min_time": 3}


def monte_carlo(X, times):
    return wave(X) + (0.01 / times).sqrt() * torch.randn_like(times)


@pytest.mark.parametrize(("q", "threads"), [(1, False), (4, False), (3, True)])
def test_it_spends_the_whole_budget_and_no_more(q, threads):
    campaign, given = PrecisionCampaign(BOUNDS, **SETTINGS), []

    def simulator(X, times):
        given.extend(times.tolist())
        return 1 / 0 if len(given) == 12 else monte_carlo(X, times)

    with ThreadPoolExecutor(1) as pool:
        campaign.run(simulator, q=q, executor=pool if threads else None, progress=False)
    assert sum(given) == pytest.approx(100, rel=1e-12) and min(given) >= 3
    assert campaign.remaining == 0 and len(campaign.failed) and not len(campaign.pending)
    assert [tuple(part.shape) for part in campaign.ask()] == [(0, 2), (0,)]
    X = Box(BOUNDS).sample(128, seed=1)
    assert (campaign.emulator.predict(X)[0] - wave(X)).std() < 0.15  # The spread is 0.5.


def test_each_run_is_the_largest_share_of_an_allocation_of_what_is_left():
    pool = Pool(Box(BOUNDS).sample(40, seed=0))
    campaign = PrecisionCampaign(pool, budget=100, unit_noise=0.01, seed=0)
    X, times = campaign.ask(10)
    assert times.tolist() == [2.5] * 10
    campaign.tell(X, monte_carlo(X, times))
    rest = pool.points[~Pool(X).contains(pool.points)]
    shares = allocate(campaign.model, rest, 75.0, domain=pool, unit_noise=0.01).times
    X, times = campaign.ask()
    assert torch.equal(X[0], rest[shares.argmax()])
    assert times.item() == pytest.approx(shares.max().item(), rel=1e-3)  # Two solves to 1e-6.
    assert torch.cdist(campaign.ask()[0], X) > 0.3


@pytest.mark.parametrize("information", [Saturating(2.0), lambda X, t: t / (1 + t / 2)])
def test_the_times_spent_set_the_noise_and_the_budget(information, tmp_path):
    path = tmp_path / "campaign.json"
    campaign = PrecisionCampaign(BOUNDS, information=information, path=path, **SETTINGS)
    X, _ = campaign.ask(5)
    times = torch.tensor([1.0, 2.0, 4.0, 8.0], dtype=torch.float64)
    campaign.tell(X[:4], wave(X[:4]), times)
    assert campaign.remaining == 100 - 15 - 3
    campaign.cancel(X[4])

    again = {} if isinstance(information, Saturating) else {"information": information}
    loaded = PrecisionCampaign.load(path, budget=200, **again)
    assert loaded.remaining == 185 and torch.equal(loaded.times, times)
    noise = loaded.model.likelihood.noise * loaded.model.outcome_transform.stdvs.square()
    torch.testing.assert_close(noise.flatten(), 0.01 * (1 / times + 1 / 2))


def test_the_simulator_may_report_the_time_that_it_spent():
    campaign = PrecisionCampaign(BOUNDS, **SETTINGS)
    campaign.run(lambda X, times: {"Y": wave(X), "times": 25.0}, progress=False)
    assert campaign.times.tolist() == [25.0] * 4


@pytest.mark.parametrize("times", [None, 0.0, -1.0, [1.0, 2.0], float("nan")])
def test_a_point_that_was_not_asked_needs_a_proper_time(times):
    campaign = PrecisionCampaign(BOUNDS, **SETTINGS)
    with pytest.raises(ValueError, match="times"):
        campaign.tell([0.0, 1.0], 1.0, times)
    assert campaign.runs == []


def test_a_plan_that_is_not_convex_is_rough_unless_the_user_says_otherwise():
    def plan(**options):
        campaign = PrecisionCampaign(BOUNDS, information=FiniteElement(2, 2), **SETTINGS, **options)
        X, _ = campaign.ask(8)
        campaign.tell(X, wave(X))
        return campaign.ask(8)[0]

    assert plan().equal(plan(tol=0.05, restarts=1)) and not plan().equal(plan(tol=1e-6))
