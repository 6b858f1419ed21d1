"""Zhu and Li's studies of sequential design by Hilbert space Gaussian processes.

Section 4.1's checks of the approximation, section 4.2's sequential designs at a smaller size, and
one of those designs carried to the paper's 2,000 runs.
"""

import argparse
import contextlib
import io
import time
import warnings
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from hetgpy import homGP
from hetgpy.IMSE import IMSPE_optim
from scipy.spatial import KDTree

from benchmarks.hsgp_accuracy import reference_rule
from benchmarks.measure import save_figure, table
from benchmarks.quadrature import (
    box,
    hypercube,
    make_kernel,
    make_model,
    quadrature_gains,
    relative_error,
)
from gp_acq import HSGPIMSE, Box, Pool, fill_distance, fit_model, suggest
from gp_acq._random import generator
from gp_acq.problems import Chirp, FourBumps, MaternSample, RandomPeaks

GAMMA = 0.25  # The paper does not give its γ.


class Study(NamedTuple):
    title: str
    function: object
    kernel: str
    covtype: str | None  # hetGPy's name for the kernel, if it has it.
    noise: float = 0.0


STUDIES = [
    Study("f₁, Matérn 3/2, noisy", MaternSample(), "matern 1.5", "Matern3_2", 0.025),
    Study("f₂, Gaussian", FourBumps(), "rbf", "Gaussian"),
    Study("f₃, product Matérn 5/2", RandomPeaks(), "product 2.5", "Matern5_2"),
    Study("f₃, Matérn 2", RandomPeaks(), "matern 2", None),
    Study("f₄, Wendland", Chirp(), "wendland 2 8.5", None),
]


def approximation(dim, name, lengthscale, n, m, L):
    """Figures 1 and 2: the errors of the paper's m and L and of ours, where γ allows a run."""
    kernel, bounds = make_kernel(name, [lengthscale] * dim), box(dim)
    runs, X = hypercube(n, bounds, 0), hypercube(256, bounds, 1)
    X = X[KDTree(runs).query(X)[0] >= 2 * GAMMA * float(fill_distance(runs, bounds))].unsqueeze(1)
    model = make_model(kernel, runs, 1e-10)
    ours = HSGPIMSE(model, bounds, log=False)
    with warnings.catch_warnings(action="ignore"):  # It says when it misses rtol.
        paper = HSGPIMSE(model, bounds, m=m, L=L, log=False)
    reference = quadrature_gains(kernel, runs, 1e-10, X, reference_rule(ours, bounds))
    errors = [relative_error(acqf(X), reference) for acqf in (paper, ours)]
    return [dim, name, n, f"{m}, {L}", errors[0], f"{ours.m[0]}, {ours.L[0]:.2f}", errors[1]]


def fit(study, X, Y, earlier, optimize):
    """The paper's model: one lengthscale, or one for each factor, and a nugget of about 1e-10."""
    dim = X.shape[1]
    kernel = make_kernel(study.kernel, [0.2] * (dim if "product" in study.kernel else 1))
    kernel.ard_num_dims = None
    noise = None if study.noise else 1e-10 * Y.var()
    options = {"kernel": kernel, "noise": noise, "warm_start": earlier, "optimize": optimize}
    return fit_model(X, Y, study.function.bounds, seed=0, **options)


def by_hsgp(study, model, X, seed):
    return suggest(model, study.function.bounds, integrator="hsgp", gamma=GAMMA, seed=seed)


def by_hetgpy(study, model, X, seed):
    """hetGPy's pick, given our hyperparameters so that only the criteria differ."""
    unit, kernel = ((X + 1) / 2).numpy(), model.covar_module
    parts = getattr(kernel.base_kernel, "kernels", [kernel.base_kernel] * X.shape[1])
    lengthscales = np.array([part.lengthscale.item() for part in parts])
    theta = 2 * lengthscales**2 if study.covtype == "Gaussian" else lengthscales
    known = {
        "theta": theta,
        "g": (model.likelihood.noise / kernel.outputscale).item(),
        "beta0": 0.0,
    }
    peer, control = homGP(), {"multi_start": 20, "maxit": 100, "tol_dist": 0, "tol_diff": 0}
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        peer.mleHomGP(unit, unit[:, 0], known=known, covtype=study.covtype, eps=0.0)
        found = IMSPE_optim(peer, h=-1, control=control, seed=seed)
    return 2 * torch.as_tensor(found["par"]).reshape(1, -1) - 1


@torch.no_grad()
def quality(study, model):
    """The RMSE and the mean posterior variance on 2,048 points."""
    X = Box(study.function.bounds).sample(2048, seed=99)
    posteriors = [model.posterior(part) for part in X.split(512)]
    mean = torch.cat([posterior.mean[:, 0] for posterior in posteriors])
    variance = torch.cat([p.distribution.covariance_matrix.diagonal() for p in posteriors])
    return float((mean - study.function(X)).square().mean().sqrt()), float(variance.mean())


def design(study, pick, sizes, refits, seed):
    """Rows of runs, RMSE, variance and CPU seconds spent picking.

    `pick(study, model, X, seed)` returns one or more further runs. `None` means a hypercube.
    """
    bounds, random = study.function.bounds, generator(seed)

    def run(X):
        noise = torch.randn(len(X), generator=random, dtype=X.dtype)
        return study.function(X) + study.noise**0.5 * noise

    X, further = (
        hypercube(sizes[0], bounds, seed),
        hypercube(sizes[-1] - sizes[0], bounds, seed + 50),
    )
    Y, model, seconds, rows = run(X), None, 0.0, []
    for size in sizes:
        while len(X) < size:
            start = time.process_time()
            new = (
                further[len(X) - sizes[0] : size - sizes[0]]
                if pick is None
                else pick(study, model, X, len(X))
            )
            seconds += time.process_time() - start
            X, Y = torch.cat([X, new]), torch.cat([Y, run(new)])
            if len(X) < size:
                model = fit(study, X, Y, model, optimize=False)
        model = fit(study, X, Y, model, optimize=size in refits)
        rows.append([size, *quality(study, model), seconds])
    return np.array(rows)


def by_hsgp_in_rounds(study, model, X, seed):
    """A quarter as many runs again, or up to a multiple of 250, picked in turn from a pool."""
    bounds, q = study.function.bounds, min(len(X) // 4, 250 - len(X) % 250)
    pool = Pool(Box(bounds).sample(3 * len(X), seed))
    return suggest(model, pool, q, measure=bounds, integrator="hsgp", gamma=GAMMA, seed=seed)


def draw(axes, title, curves):
    """The mean over replicates and their range, as in the paper's figures."""
    for ax, column, label in zip(axes, (1, 2), ("RMSE", "Mean posterior variance"), strict=True):
        for name, runs in curves.items():
            colour = {"HSGP": "C0", "hetGPy": "C1", "Hypercube": "C7"}[name]
            sizes, values = runs[0, :, 0], runs[:, :, column]
            ax.semilogy(sizes, values.mean(0), color=colour, label=name)
            ax.fill_between(sizes, values.min(0), values.max(0), color=colour, alpha=0.2, lw=0)
        ax.set_ylabel(label if ax.get_subplotspec().is_first_col() else "")
        ax.tick_params(which="both", labelsize=8)
    axes[0].set_title(title, fontsize=10)
    axes[1].set_xlabel("Runs")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--replicates", type=int, default=2)
    options = parser.parse_args()
    settings = [
        ("wendland 1 7", 0.2, 100, 100, 1.2),
        ("matern 1.5", 0.1, 200, 120, 1.5),
        ("rbf", 0.1, 100, 100, 2.0),
    ]
    header = ["d", "Kernel", "n", "Paper's m, L", "Error", "Our m, L", "Error"]
    table(
        header,
        (approximation(d, *row) for d in ((1,) if options.quick else (1, 2)) for row in settings),
    )

    sizes, seeds = (
        ((30, 32), [0]) if options.quick else (range(100, 151, 10), range(options.replicates))
    )
    long = (40, 50) if options.quick else range(500, 2001, 250)
    figure, axes = plt.subplots(2, 6, figsize=(18, 5.5), layout="constrained")

    def results():
        plans = [(study, by_hsgp, sizes, (sizes[0], sizes[-1]), seeds) for study in STUDIES]
        plans.append(
            (
                STUDIES[1]._replace(title="f₂, Gaussian, long", covtype=None),
                by_hsgp_in_rounds,
                long,
                (long[0], 1000),
                [0],
            )
        )
        for (study, ours, steps, refits, replicates), column in zip(plans, axes.T, strict=True):
            picks = (
                {"HSGP": ours}
                | ({"hetGPy": by_hetgpy} if study.covtype else {})
                | {"Hypercube": None}
            )
            curves = {}
            for name, pick in picks.items():
                curves[name] = np.stack(
                    [design(study, pick, steps, refits, seed) for seed in replicates]
                )
                yield [study.title, name, steps[-1], *map(float, curves[name][:, -1, 1:].mean(0))]
            draw(column, study.title, curves)

    table(["Study", "Design", "Runs", "RMSE", "Mean variance", "CPU seconds to pick"], results())
    axes[0, 0].legend()
    save_figure(figure, "zhu_li")


if __name__ == "__main__":
    main()
