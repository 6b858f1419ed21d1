"""What a campaign's own work costs when its runs differ in cost."""

import time
import warnings

import torch

import gp_acq
from benchmarks.measure import table, timed
from benchmarks.suite.pairs import PAIRS
from gp_acq.information import FiniteElement


def with_levels(pair, budget):
    """The seconds and runs of a campaign with two levels, and of one with as many fine runs."""
    both, alone = gp_acq.Campaign(pair.space, seed=0), gp_acq.Campaign(pair.box, seed=0)
    quietly = {"call": "array", "progress": False}
    ours = timed(lambda: both.run(pair.simulate, budget=budget, **quietly), 1)[0]
    theirs = timed(lambda: alone.run(pair.versions[-1], len(both.X), **quietly), 1)[0]
    ours, theirs = ours - simulated(both), theirs - simulated(alone)
    return [pair.name, *both.X[:, -1].long().bincount().tolist(), ours, theirs, ours / theirs]


def simulated(campaign):
    return sum(run["seconds"] for run in campaign.runs)


def asks(order):
    """The seconds that a `PrecisionCampaign` takes to spend its budget, eight runs at a time."""
    information, unit_noise = FiniteElement(order, 2), 0.36 / 64**order
    settings = {"information": information, "unit_noise": unit_noise, "min_time": 1 / 64}
    campaign = gp_acq.PrecisionCampaign([[0.0] * 4, [1.0] * 4], budget=26, seed=0, **settings)
    seconds = []
    while campaign.remaining > 0 and len(seconds) < 8:
        start = time.perf_counter()
        X, times = campaign.ask(8)
        seconds.append(time.perf_counter() - start)
        bump = (-(X[:, :2] - 0.3).square().sum(1) / (0.1 + 0.3 * X[:, 3])).exp()
        campaign.tell(X, 8 - 6 * X[:, 2].sqrt() * bump, times)
    return [order, len(seconds), sum(seconds) / len(seconds), max(seconds)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    (pendulum,) = (pair for pair in PAIRS["held-out"] if pair.name == "pendulum")
    header = ["Simulator", "Cheap runs", "Fine runs", "Seconds", "With one level", "Times as long"]
    table(header, [with_levels(pendulum, 620)])
    table(["Order of the elements", "Asks", "Mean seconds", "At most"], map(asks, (1, 2)))
