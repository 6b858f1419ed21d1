"""What a cheap version of a simulator saves, at equal cost.

    python -m benchmarks.fidelity [tuning held-out useless] [--seeds 5] [--jobs 2]

Each run is kept in `output/fidelity`, so delete that folder to measure again.
"""

import argparse
import contextlib
import io
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from statistics import fmean, geometric_mean, median

import torch

from benchmarks.accuracy import FLOOR, floored, rms
from benchmarks.measure import OUTPUT, kept_in, table
from benchmarks.suite.pairs import PAIRS
from gp_acq import Campaign


def judge(emulator, pair):
    X, truth = pair.held_out()
    (mean, std), (lower, upper) = emulator.predict(X), emulator.interval(X)
    return {
        "error": float(rms(mean - truth) / truth.std()),
        "coverage": float(((lower <= truth) & (truth <= upper)).mean()),
        "std": float(rms(std) / rms(mean - truth)),
    }


def with_levels(pair, seed):
    campaign = Campaign(pair.space, seed=seed)
    campaign.run(pair.simulate, budget=pair.budget, call="array", progress=False)
    counts = campaign.X[:, -1].long().bincount().tolist()
    return judge(campaign.emulator, pair) | {"counts": counts, "spent": campaign.spent}


def fine_alone(pair, seed):
    campaign = Campaign(pair.box, seed=seed)
    campaign.run(pair.versions[-1], pair.budget // pair.costs[-1], call="array", progress=False)
    return judge(campaign.emulator, pair)


def peer(pair, seed):
    """SMT's MFK, on nested Sobol points and an equal share of the budget for each level."""
    from smt.applications.mfk import MFK

    box, (X_test, truth) = pair.box, pair.held_out()
    model = MFK(theta0=[0.1] * box.dim, print_global=False)
    for level, (version, cost) in enumerate(zip(pair.versions, pair.costs, strict=True)):
        X = box.sample(pair.budget // len(pair.costs) // cost, seed)
        name = None if version is pair.versions[-1] else level
        model.set_training_values(box.to_unit(X).numpy(), version(X.numpy()), name=name)
    with contextlib.redirect_stdout(io.StringIO()):
        model.train()
        mean = model.predict_values(box.to_unit(torch.as_tensor(X_test)).numpy())[:, 0]
    return {"error": float(rms(mean - truth) / truth.std())}


def kept(task):
    work, half, index, seed = task
    pair = PAIRS[half][index]
    path = OUTPUT / "fidelity" / f"{work.__name__}-{pair.name}-{seed}.json"
    return kept_in(path, lambda: work(pair, seed))


def works(half):
    """MFK takes minutes for a fit, so it is run only where nothing was tuned."""
    return (with_levels, fine_alone, peer) if half == "held-out" else (with_levels, fine_alone)


def figures(half, index, seeds):
    """A row of the table, by its columns."""
    pair = PAIRS[half][index]
    ours, fine, *theirs = ([kept((w, half, index, seed)) for seed in seeds] for w in works(half))
    error = median_error(ours)
    shares = [1 - pair.costs[-1] * run["counts"][-1] / run["spent"] for run in ours]
    return {
        "Simulator": pair.name,
        "d": pair.box.dim,
        "Budget": pair.budget,
        "Error": error,
        "Over fine runs alone": error / median_error(fine),
        "In the worst seed": max(a["error"] / b["error"] for a, b in zip(ours, fine, strict=True)),
        **({"Over MFK": error / median_error(theirs[0])} if theirs else {}),
        "Share on cheap runs": median(shares),
        "At most": max(shares),
        "Coverage": fmean(run["coverage"] for run in ours),
        "At least": min(run["coverage"] for run in ours),
    }


def median_error(runs):
    return median(run["error"] for run in runs)


def report(half, seeds):
    rows = [figures(half, index, seeds) for index in range(len(PAIRS[half]))]
    table(list(rows[0]), (row.values() for row in rows))
    for column in sorted(rows[0].keys() & {"Over fine runs alone", "Over MFK"}):
        ratios = [row[column] for row in rows]
        ahead = sum(ratio < 1 for ratio in ratios)
        print(
            f"\n{half}. {column}: {floored(ratios):.2f} with no ratio below {FLOOR}, or else "
            f"{geometric_mean(ratios):.2f}. Ahead on {ahead} of {len(ratios)}."
        )
    print(f"\nMean coverage: {fmean(row['Coverage'] for row in rows):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("halves", nargs="*", default=list(PAIRS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    for half in arguments.halves:
        for pair in PAIRS[half]:
            pair.held_out()
        tasks = product(works(half), [half], range(len(PAIRS[half])), seeds)
        with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(kept, tasks))
        report(half, seeds)


if __name__ == "__main__":
    main()
