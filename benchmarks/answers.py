"""Whether the intervals of an emulator's answers hold the truth.

    python -m benchmarks.answers [tuning held-out] [--seeds 5]

Each emulator is fitted to Sobol points. Its second output is the first at the opposite point of
the box. The truths come from 2¹⁸ Sobol points, and the indices' from SciPy's `sobol_indices`.
"""

import argparse
import time
import warnings
from statistics import fmean, geometric_mean, median

import numpy as np
import torch
from scipy import stats

from benchmarks.measure import table
from benchmarks.suite import HELD_OUT, TUNING
from gp_acq import Emulator

NAMES = {
    "tuning": ["Piston", "Borehole", "Franke1", "RobotArm"],
    "held-out": ["OTLCircuit", "WingWeight", "Dette8D", "Flood", "module_power", "co2_density"],
}
CASES = {case.name: case for case in TUNING + HELD_OUT}
SLACK = 1e-3  # The true indices are good to about this.


def both(function, case, X):
    opposite = case.box.bounds.sum(0).numpy() - X
    return np.column_stack([function(X), function(opposite)])


def truths(case):
    Y = both(case.function, case, case.box.sample(2**18, seed=1000).numpy())
    low, high, least = np.quantile(Y[:, 0], [0.1, 0.8, 0.3])
    passes = (low <= Y[:, 0]) & (Y[:, 0] <= high) & (least <= Y[:, 1])
    laws = [stats.uniform(low, high - low) for low, high in case.box.bounds.T.tolist()]

    def of_columns(X):
        return case.function(X.T).copy()  # SciPy changes it in place.

    indices = stats.sobol_indices(func=of_columns, n=2**16, dists=laws, rng=0)
    return {
        "mean": Y[:, 0].mean(),
        "quantile": np.quantile(Y[:, 0], 0.99),
        "limits": {0: (low, high), 1: (least, None)},
        "yield": passes.mean(),
        "indices": np.stack([indices.first_order, indices.total_order]),
    }


def judged(case, n, seed, truth):
    X = case.box.sample(n, seed).numpy()
    Y = both(case.simulator(seed), case, X)
    emulator = Emulator.fit(X, Y, case.box)
    answers = {
        "mean": emulator.mean(output=0),
        "quantile": emulator.quantile(0.99, output=0),
        "yield": emulator.probability(truth["limits"]),
    }
    found = {name: float(low <= truth[name] <= high) for name, (_, low, high) in answers.items()}

    indices = emulator.sobol_indices(output=0)
    lower, upper = np.stack([indices.first_interval, indices.total_interval], 1)
    held = (lower - SLACK <= truth["indices"]) & (truth["indices"] <= upper + SLACK)
    found["indices"] = float(held[truth["indices"] > 0.01].mean())

    estimate, lower, upper = answers["mean"]
    error = abs(estimate - truth["mean"])
    found["width"] = float((upper - lower) / 2 / error)
    found["gain"] = float(error / abs(Y[:, 0].mean() - truth["mean"]))
    return found


def summary(trials):
    held = [fmean(t[name] for t in trials) for name in ("mean", "quantile", "yield", "indices")]
    return [*held, median(t["width"] for t in trials), geometric_mean(t["gain"] for t in trials)]


def rows(halves, seeds):
    everything = []
    for half in halves:
        of_half = []
        for case in map(CASES.get, NAMES[half]):
            truth, sizes, start = truths(case), (case.runs // 2, case.runs), time.perf_counter()
            trials = [judged(case, n, seed, truth) for n in sizes for seed in seeds]
            seconds = (time.perf_counter() - start) / len(trials)
            yield [case.name, "{} and {}".format(*sizes), *summary(trials), seconds]
            of_half += trials
        yield [f"All {half}", "", *summary(of_half), ""]
        everything += of_half
    yield ["All", "", *summary(everything), ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("halves", nargs="*", default=list(NAMES))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    header = ["Problem", "Runs", "Mean", "99% quantile", "Joint yield", "Sobol indices"]
    header += ["Half-width ÷ error", "Error ÷ plain average's", "Seconds"]
    table(header, rows(arguments.halves, range(arguments.seeds)))
