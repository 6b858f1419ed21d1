"""Learning where runs fail."""

import math
import pickle

import numpy as np
import pytest
import torch

from gp_acq import Box, Campaign, Emulator, Normal, Pool, Region, Space
from gp_acq.emulator.patterns import has_pattern
from tests.campaign.simulators import BOUNDS, wave


def corner(X):
    return wave(X).masked_fill(Box(BOUNDS).to_unit(X).sum(1) > 1.3, torch.nan)


@pytest.mark.parametrize("pool", [False, True])
def test_it_learns_where_runs_fail(pool):
    points = Box(BOUNDS).sample(512, seed=3)
    campaign = Campaign(Pool(points) if pool else BOUNDS, seed=0, structure=None)
    campaign.run(corner, 36, progress=False)
    assert np.mean([run["status"] == "failed" for run in campaign.runs[20:]]) < 0.15
    assert ((campaign.failure_chance(points) > 0.5) == corner(points).isnan()).double().mean() > 0.9
    assert campaign.emulator.error < Emulator(campaign.emulator._fit).error / 1.5


def test_random_failures_rule_out_no_place():
    campaign, random = Campaign(BOUNDS, seed=0, structure=None), np.random.default_rng(0)
    campaign.run(lambda X: wave(X) if random.random() > 0.25 else math.nan, 25, progress=False)
    assert len(campaign.failed) >= 4 and campaign.failure_chance(campaign.failed).max() < 0.4
    assert len(campaign.failed.unique(dim=0)) == len(campaign.failed)


def test_replicates_make_no_pattern_of_random_failures():
    X = Box(BOUNDS).sample(24, seed=0)[np.random.default_rng(0).permutation(24)]
    Y = wave(X).index_fill(0, torch.arange(0, 24, 4), torch.nan)
    (campaign := Campaign(BOUNDS, seed=0)).tell(X.repeat(2, 1), Y.repeat(2))
    assert (campaign.failure_chance(X) == 0.25).all()


@pytest.mark.parametrize(
    "domain", [Box([[0], [1]]), [range(4), ["a", "b"]], Pool(torch.arange(6.0)[:, None].double())]
)
def test_repeated_points_may_both_work_and_fail(domain):
    random = np.random.default_rng(0)
    campaign = Campaign(
        Space(domain) if isinstance(domain, list) else domain,
        seed=0,
        noise="varying",
        structure=None,
    )
    campaign.run(
        lambda X: math.nan if random.random() < 0.2 else 9 * X[:, 0] + random.normal(),
        24,
        call="tensor",
        progress=False,
    )
    assert len(campaign.X) == 24 > len(campaign.X.unique(dim=0)) and campaign.emulator.error < 2


@pytest.mark.slow
def test_a_saved_emulator_keeps_its_measure(tmp_path):
    square, path = Box([[0, 0], [1, 1]]), tmp_path / "e.json"
    X = square.sample(40, seed=0)
    campaign = Campaign(square, measure=Normal([0.5, 0.5], [0.1, 0.01]))
    campaign.tell(X, X.sum(1).masked_fill(X[:, 0] > 0.6, torch.nan))
    campaign.emulator.save(path)
    for emulator in Emulator.load(path), pickle.loads(pickle.dumps(campaign)).emulator:
        with pytest.warns(UserWarning, match="Runs fail in part"):
            assert emulator.probability(below=1.0).estimate == pytest.approx(0.5 / 0.84, abs=0.06)
            assert emulator.sobol_indices().first_order == pytest.approx([0.99, 0.01], abs=0.005)
    Emulator.fit(X, X[:, 0], region := Region(square.bounds, lambda X: X[:, 0] < 0.5)).save(path)
    assert Emulator.load(path, domain=region).probability(below=0.25)[0] == pytest.approx(
        0.5, abs=0.01
    )
    with pytest.raises(ValueError, match="cannot hold a Region"):
        Emulator.load(path).probability(below=0.25)


@pytest.mark.parametrize(("d", "n"), [(2, 20), (4, 50)])
def test_chance_is_seldom_called_a_pattern_and_regions_are_found(d, n):
    random, box = np.random.default_rng(0), Box([[0] * d, [1] * d])
    designs = [box.sample(n, seed) for seed in range(60)]
    assert sum(has_pattern(X, torch.tensor(random.random(n) < 0.25)) for X in designs) <= 1
    assert all(has_pattern(X, X[:, 0] > 0.7) for X in designs[:10])
    assert sum(has_pattern(X, X[:, :2].sum(1) > 1.3) for X in designs[:10]) >= 8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_probability_allows_for_where_the_edge_may_be(seed):
    def f(X):
        return (X[:, 0] + 0.1 * X[:, 1]).masked_fill(X[:, 0] > 0.7, torch.nan)

    campaign = Campaign([[0, 0], [1, 1]], seed=seed, structure=None)
    campaign.run(f, 20, progress=False)
    with pytest.warns(UserWarning, match="Runs fail in part"):
        _, lower, upper = campaign.emulator.probability(above=0.7)
    assert 0 < lower < 0.05 / 0.7 < upper < 0.3
