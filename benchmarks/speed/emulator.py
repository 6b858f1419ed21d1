"""The cost of a campaign's steps, of predicting, and of a search on a mixture."""

import time
import warnings
from functools import partial

import numpy as np
import torch
from scipy.optimize import LinearConstraint

import gp_acq
from benchmarks.measure import in_child, memory_mb, table, timed

PISTON = gp_acq.problems.Piston()
BOX = gp_acq.Box(PISTON.bounds)


def step(known, steps):
    """The mean seconds a run, from `known` results that are already fitted."""
    campaign = gp_acq.Campaign(BOX, seed=0)
    if known:
        campaign.tell(X := BOX.sample(known, seed=0), PISTON(X))
        campaign.run(PISTON, known + 1, progress=False)
    start = time.perf_counter()
    campaign.run(PISTON, len(campaign.X) + steps, progress=False)
    return (time.perf_counter() - start) / steps


def emulator(structure="auto"):
    return gp_acq.Emulator.fit(X := BOX.sample(200, seed=0), PISTON(X), BOX, structure=structure)


def predictions():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    X = BOX.sample(200, seed=0)
    peer = GaussianProcessRegressor(kernels.ConstantKernel() * kernels.RBF(np.ones(7)), alpha=1e-8)
    peer.fit(BOX.to_unit(X).numpy(), PISTON(X).numpy())
    for structure in "auto", None:
        fitted = emulator(structure)
        for n, repeats in (100_000, 3), (1, 2000):
            Z = BOX.sample(n, seed=1)
            theirs = timed(partial(peer.predict, BOX.to_unit(Z).numpy(), return_std=True), repeats)
            ours = timed(partial(fitted.predict, Z.numpy()), repeats)
            yield [structure, n, 1e3 * ours[0], 1e3 * theirs[0], ours[0] / theirs[0]]


def draws(n=100_000, k=200):
    fitted, Z = emulator(), np.random.default_rng(0).uniform(*BOX.bounds.numpy(), (n, 7))
    fitted.predict(Z[:9])
    before = memory_mb()
    megabytes = fitted.sample(Z, k, seed=0).nbytes / 2**20
    above = memory_mb(peak=True) - before - megabytes
    seconds = timed(partial(fitted.sample, Z, k, seed=0), 2)[0]
    return [seconds, seconds / timed(partial(fitted.predict, Z))[0], above]


def memory(n):
    fitted, Z = emulator(), np.random.default_rng(0).uniform(*BOX.bounds.numpy(), (n, 7))
    before = memory_mb()
    fitted.predict(Z)
    return memory_mb(peak=True) - before


def many_runs(n):
    """A fit and a first prediction, in Cholesky factorizations of a matrix of that size."""
    X, Z = BOX.sample(n, seed=0), BOX.sample(1000, seed=1)
    before = memory_mb()
    seconds, (mean, _) = timed(lambda: gp_acq.Emulator.fit(X, PISTON(X), BOX).predict(Z), 1)
    megabytes = memory_mb(peak=True) - before
    K = X.new_ones(n, n).fill_diagonal_(2)
    unit = timed(partial(torch.linalg.cholesky, K), 2)[0]
    return [n, seconds, seconds / unit, megabytes, float((mean - PISTON(Z)).std() / mean.std())]


def mixture(q, d=15):
    spaces = [gp_acq.Space([(0, 1)] * d, rule) for rule in (LinearConstraint([1] * d, 1, 1), ())]
    found = []
    for space in spaces:
        X = space.sample(100, seed=0)
        U = (X - X.mean(0)) / X.std(0)  # The same function of the data's own spread.
        model = gp_acq.fit_model(X, (U / 2).sin().sum(1) + U[:, 0] * U[:, 1] / 4, space)
        found.append(timed(partial(gp_acq.suggest, model, space, q, seed=0)))
    (ours, X), (box, _) = found
    return [q, ours, box, ours / box, float((X.sum(1) - 1).abs().max().maximum(-X.min()))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    steps = [["To 100 runs", step(0, 100)], ["3,000 to 3,160 runs", step(3000, 160)]]
    table(["Piston, one run at a time", "Seconds a run"], steps)
    header = ["Structure", "Points", "predict (ms)", "scikit-learn (ms)", "Times as long"]
    table(header, predictions())
    table(["200 draws (s)", "Times predict's time", "MB above the result"], [in_child(draws)])
    table(["Points", "MB above the inputs"], ([n, in_child(memory, n)] for n in (10**5, 10**6)))
    table(["Runs", "Seconds", "Factorizations", "MB", "Error"], [in_child(many_runs, 8000)])
    table(["q", "Mixture (s)", "Box (s)", "Times as long", "Violation"], map(mixture, (1, 8)))
