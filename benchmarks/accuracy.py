"""A default Campaign's held-out error, error bars and stopping, against Sobol designs.

    python -m benchmarks.accuracy [few many clipped kinked noisy] [--half held-out] [--seeds 5]
        [--jobs 2] [--peers | --exact | --stops]

Each run is kept in `output/accuracy`, so delete that folder to measure again. `--peers` compares
fits to the same Sobol points with SMT, scikit-learn and dgpsi instead. `--exact` shows what a
deterministic simulator gains by `noise=0`, and `--stops` how near `target_error` comes.
"""

import argparse
import contextlib
import io
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from statistics import geometric_mean, median

import numpy as np
import torch
from scipy.special import ndtr

from benchmarks.measure import OUTPUT, kept_in, table
from benchmarks.suite import GROUPS
from gp_acq import Campaign, Emulator

HALVES = ("tuning", "held-out")
TARGETS = (0.2, 0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3)
FLOOR = 0.1  # A function that lies in one of the model's families must not carry a mean.
NEGLIGIBLE = 1e-4  # Smaller errors are left out of the worst ratio of two fits.


def judge(emulator, case):
    """The RMSE against the noise-free truth, and how the error bars fare against new runs."""
    X, truth = case.held_out()
    runs = truth + case.noise * truth.std() * np.random.default_rng(0).normal(size=len(truth))
    (mean, std), (lower, upper) = emulator.predict(X), emulator.interval(X)
    return {
        "error": float(rms(mean - truth) / truth.std()),
        "seen": float(rms(mean - runs) / runs.std()),
        "coverage": float(((lower <= runs) & (runs <= upper)).mean()),
        "std": float(rms(std) / rms(mean - runs)),
        "median std": float(np.median(std) / rms(mean - runs)),
    }


def repeats_held(emulator, case):
    """The chance that a run's interval holds what a repeat of that run returns."""
    X, std = emulator.X.numpy(), case.noise * case.held_out()[1].std()
    lower, upper = (ndtr((end - case.function(X)) / std) for end in emulator.interval(X))
    return float((upper - lower).mean())


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def ours(case, seed):
    X = case.box.sample(case.runs, seed)
    Y, simulate = case.simulator(seed)(X), case.simulator(seed)
    found = {
        "stationary": judge(Emulator.fit(X, Y, case.box, structure=None), case),
        "structured": judge(Emulator.fit(X, Y, case.box), case),
    }
    campaign = Campaign(case.box, seed=seed)
    campaign.run(simulate, case.runs, q=case.batch, progress=False)
    found["campaign"] = judge(campaign.emulator, case)
    plain = Emulator.fit(campaign.X, campaign.Y, case.box, structure=None)
    found["stationary on its runs"] = judge(plain, case)
    if case.noise:
        found["repeats"] = repeats_held(campaign.emulator, case)
    return found


def stops(case, seed):
    """The true error over the target, for each target in turn that the runs can reach."""
    campaign, simulate, found = Campaign(case.box, seed=seed), case.simulator(seed), []
    for target in TARGETS:
        campaign.run(simulate, case.runs, target_error=target, progress=False)
        if len(campaign.X) == case.runs:
            break
        found.append(judge(campaign.emulator, case)["seen"] / target)
    return {"stops": found}


def exact(case, seed):
    campaign = Campaign(case.box, noise=0, seed=seed)
    campaign.run(case.simulator(seed), case.runs, progress=False)
    return {
        "exact": judge(campaign.emulator, case),
        "default": kept((ours, case, seed))["campaign"],
    }


def peers(case, seed):
    """The errors of three other emulators, on scaled inputs and results."""
    import dgpsi
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from smt.surrogate_models import KRG

    X, (X_test, truth), d = case.box.sample(case.runs, seed), case.held_out(), case.box.dim
    Y = case.simulator(seed)(X)
    U, U_test = (case.box.to_unit(torch.as_tensor(x)).numpy() for x in (X, X_test))
    y, truth = (Y - Y.mean()) / Y.std(), (truth - Y.mean()) / Y.std()

    def smt():
        model = KRG(theta0=[0.1] * d, eval_noise=case.noise > 0, print_global=False)
        model.set_training_values(U, y)
        model.train()
        return model.predict_values(U_test)

    def sklearn():
        # Within its default bounds of 1e-5 to 1e5, many fits take everything for noise.
        kernel = kernels.ConstantKernel() * kernels.RBF(np.full(d, 0.3), (3e-2, 1e3))
        kernel += kernels.WhiteKernel(1e-2, (1e-10, 1))
        model = GaussianProcessRegressor(kernel, n_restarts_optimizer=2, random_state=seed)
        return model.fit(U, y).predict(U_test)

    def deep():
        np.random.seed(seed)
        first = [dgpsi.kernel(length=np.ones(1)) for _ in range(d)]
        noisy = {"nugget_est": True, "nugget": 1e-2} if case.noise else {}
        last = dgpsi.kernel(length=np.ones(1), scale_est=True, connect=np.arange(d), **noisy)
        model = dgpsi.dgp(U, y[:, None], dgpsi.combine(first, [last]))
        model.train(N=100, disable=True)
        return dgpsi.emulator(model.estimate(), N=5).predict(U_test[:256])[0]

    found = {"ours": judge(Emulator.fit(X, Y, case.box), case)["error"]}
    for fit in smt, sklearn, deep:
        with contextlib.redirect_stdout(io.StringIO()):
            mean = np.ravel(fit())
        found[fit.__name__] = float(rms(mean - truth[: len(mean)]) / truth.std())
    return found


def kept(task):
    work, case, seed = task
    path = OUTPUT / "accuracy" / f"{work.__name__}-{case.name}-{case.runs}-{case.noise}-{seed}.json"
    return kept_in(path, lambda: work(case, seed))


def floored(ratios):
    return geometric_mean(max(ratio, FLOOR) for ratio in ratios)


def over_sobol(run):
    return run["campaign"]["error"] / run["stationary"]["error"]


def over_plain_fit(run):
    """The structured fit's error over the stationary one's, on Sobol points and the campaign's."""
    pairs = ("structured", "stationary"), ("campaign", "stationary on its runs")
    errors = ((run[own]["error"], run[plain]["error"]) for own, plain in pairs)
    return [own / plain if own > NEGLIGIBLE else 0.0 for own, plain in errors]


def report(results):
    rows = []
    for case, runs in results.items():
        errors = [
            [run[name]["error"] for run in runs]
            for name in ("campaign", "stationary", "structured")
        ]
        own, plain, same = map(median, errors)
        spread = f"{min(map(over_sobol, runs)):.2g} to {max(map(over_sobol, runs)):.2g}"
        coverage, std = ([run["campaign"][name] for run in runs] for name in ("coverage", "std"))
        bars = median(coverage), min(coverage), median(std)
        worst_fit = max(max(over_plain_fit(run)) for run in runs)
        ratios = own / plain, spread, same / plain, worst_fit
        rows.append([case.name, case.box.dim, case.runs, own, *ratios, *bars])
    header = ["Problem", "d", "Runs", "Error", "Ratio to Sobol", "Range over seeds"]
    header += ["The fit alone", "Worst fit", "Coverage", "In the worst seed", "sd ÷ RMSE"]
    table(header, rows)
    for kind in sorted({case.kind for case in results}):
        ratios = [row[4] for case, row in zip(results, rows, strict=True) if case.kind == kind]
        print(f"Ratio to Sobol; {kind}: {floored(ratios):.2f}, worst {max(ratios):.2f}")
        by_seed = zip(*(runs for case, runs in results.items() if case.kind == kind), strict=True)
        means = [floored(map(over_sobol, runs)) for runs in by_seed]
        print(f"    by seed: {min(means):.2f} to {max(means):.2f}")
    worst = max(over_sobol(run) for runs in results.values() for run in runs)
    print(f"Ratio to Sobol; the worst single campaign: {worst:.2f}")
    print(f"Ratio to structured Sobol: {floored(row[4] / row[6] for row in rows):.2f}")
    for design in "campaign", "structured":
        coverage, std, middle = (
            [median(run[design][name] for run in runs) for runs in results.values()]
            for name in ("coverage", "std", "median std")
        )
        least = min(run[design]["coverage"] for runs in results.values() for run in runs)
        print(
            f"Coverage, {design}: mean {np.mean(coverage):.3f}, least {min(coverage):.2f}, "
            f"in one run {least:.2f}. Over the RMSE: root mean variance {median(std):.2f}, "
            f"median sd {median(middle):.2f}"
        )
    noisy = [run for runs in results.values() for run in runs if "repeats" in run]
    if noisy:
        repeats = [run["repeats"] for run in noisy]
        fresh = [run["campaign"]["coverage"] for run in noisy]
        for name, held in ("repeats", repeats), ("new points", fresh):
            print(f"With noise, coverage of {name}: {np.mean(held):.2f}, least {min(held):.2f}")


def report_stops(results):
    found = [stop for runs in results.values() for run in runs for stop in run["stops"]]
    print(f"Stops within 1.5 times the target: {sum(s <= 1.5 for s in found)} of {len(found)}")
    print(f"The true error over the target, in the median: {median(found):.2f}")


def report_peers(results):
    names = "ours", "smt", "sklearn", "deep"
    rows = [
        [case.name, *(median(run[name] for run in runs) for name in names)]
        for case, runs in results.items()
    ]
    table(["Problem", "Emulator.fit", "SMT", "scikit-learn", "dgpsi"], rows)
    print(f"Ahead of all three on {sum(row[1] < min(row[2:]) for row in rows)} of {len(rows)}")


def report_exact(results):
    rows = []
    for case, runs in results.items():
        own, default = (median(run[way]["error"] for run in runs) for way in ("exact", "default"))
        coverage = median(run["exact"]["coverage"] for run in runs)
        rows.append([case.name, own, own / default, coverage])
    table(["Problem", "Error with noise=0", "Ratio to the default", "Coverage"], rows)
    print(f"Geometric mean: {geometric_mean(row[2] for row in rows):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS))
    parser.add_argument("--half", choices=HALVES)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--exact", action="store_true")
    parser.add_argument("--stops", action="store_true")
    options = parser.parse_args()
    work, show = (peers, report_peers) if options.peers else (ours, report)
    work, show = (exact, report_exact) if options.exact else (work, show)
    work, show = (stops, report_stops) if options.stops else (work, show)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for group, half in product(options.groups, [options.half] if options.half else HALVES):
            cases = [case for case in GROUPS[group][half] if not (options.exact and case.noise)]
            tasks = [(work, case, seed) for seed in range(options.seeds) for case in cases]
            found = list(pool.map(kept, tasks))
            print(f"\n## {group}: the {half} half")
            show({case: found[i :: len(cases)] for i, case in enumerate(cases)})


if __name__ == "__main__":
    main()
