"""Sagnol, Hege and Weiser, section 5: the designs of Figure 1 and the efficiencies of Figure 2."""

import argparse
import math
from copy import deepcopy

import matplotlib.pyplot as plt
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

from benchmarks.measure import save_figure, table
from gp_acq import Box, allocate, fit_model
from gp_acq.information import MonteCarlo, Saturating, SShaped
from gp_acq.kernels import FITCKernel, SORKernel, select_inducing_points

UNIT_NOISE = 0.05


def cube(d: int) -> Box:
    return Box([[0.0] * d, [1.0] * d])


class Study:
    """One hour spread over n noisy runs of `function`, and the RBF kernel fitted to them."""

    def __init__(self, function, d: int, n: int, seed: int) -> None:
        self.box, self.X = cube(d), cube(d).sample(n, seed)
        error = torch.randn(n, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        self.Y = (function(self.X) + math.sqrt(UNIT_NOISE * n) * error)[:, None]
        self.noise = torch.full_like(self.Y, UNIT_NOISE * n)
        kernel = RBFKernel(ard_num_dims=d)
        fitted = fit_model(self.X, self.Y, self.box, kernel=kernel, noise=self.noise, seed=seed)
        self.kernel: ScaleKernel = fitted.covar_module

    def model(self, kind: type | None = None, inducing: Tensor | None = None) -> SingleTaskGP:
        kernel = deepcopy(self.kernel)
        kernel = kind(kernel, inducing) if kind else kernel
        return SingleTaskGP(self.X, self.Y, self.noise, covar_module=kernel)

    def allocate(self, model: SingleTaskGP, candidates: Tensor, **options):
        return allocate(
            model, candidates, 1.0, domain=self.box, unit_noise=UNIT_NOISE, seed=0, **options
        )


def ishigami_like(X: Tensor) -> Tensor:
    angle = math.pi * (2 * X - 1)
    return 1.1 * angle[:, 0].sin() + 7 * angle[:, 1].sin() ** 2


def rational(d: int, seed: int):
    """A random ratio of quadratics with no pole. The paper does not give its coefficients."""
    generator = torch.Generator().manual_seed(seed)
    A, B = torch.randn(2, d + 1, d + 1, generator=generator, dtype=torch.float64)

    def ratio(X: Tensor) -> Tensor:
        Z = torch.column_stack([2 * X - 1, torch.ones(len(X))])
        return (Z @ A * Z).sum(-1) / (1 + (Z @ B).square().mean(-1))

    scale = math.sqrt(100 * UNIT_NOISE) / ratio(cube(d).sample(1024, seed)).std()  # γ is near 100.
    return lambda X: scale * ratio(X)


def figure_1(quick: bool) -> None:
    study, axis = Study(ishigami_like, 2, 8, seed=0), torch.linspace(0, 1, 16 if quick else 31)
    grid = torch.cartesian_prod(axis, axis).double()
    exact, restarts = study.model(), 2 if quick else 8
    print(f"Lengthscales: {study.kernel.base_kernel.lengthscale.flatten().tolist()}")
    figure, axes = plt.subplots(2, 4, figsize=(13, 6.6), layout="constrained")
    panels = [
        ("a", SORKernel, 12, MonteCarlo(), "imse"),
        ("b", FITCKernel, 12, MonteCarlo(), "imse"),
        ("c", SORKernel, 60, MonteCarlo(), "imse"),
        ("d", SORKernel, 60, MonteCarlo(), "hyperparameters"),
        ("e", SORKernel, 60, SShaped(), "imse"),
        ("f", SORKernel, 60, SShaped(), "hyperparameters"),
        ("g", SORKernel, 60, Saturating(), "imse"),
    ]
    rows = []
    for ax, (letter, kind, s, w, criterion) in zip(axes.T.flat, panels, strict=False):
        inducing = study.box.sample(s, seed=1)
        model = study.model(kind, inducing)
        options = {"information": w, "criterion": criterion, "restarts": restarts}
        found = study.allocate(model, grid, tol=1e-9, **options)
        judged, run = ["", ""], found.times > 0
        if criterion == "imse":
            best = study.allocate(exact, grid, **options)
            judged = [best.efficiency(found), found.value / best.evaluate(found) - 1]
        name = f"({letter}) {kind.__name__[:-6]}, s = {s}, {type(w).__name__}"
        spread = (1 / found.times.square().sum()).item()
        rows.append([name, criterion, int(run.sum()), spread, *judged, found.gap])
        variance = model.posterior(grid).variance.detach().reshape(len(axis), -1).T
        ax.contourf(axis, axis, variance, 12, cmap="Blues")
        ax.scatter(*study.X.T, c="gold", edgecolors="k", clip_on=False)
        ax.scatter(*grid[run].T, s=1500 * found.times[run], c="crimson", clip_on=False, zorder=3)
        if s == 12:
            ax.scatter(*inducing.T, c="k", marker="s", s=12)
        ax.set(title=f"{name}\n{criterion}, {int(run.sum())} runs", xticks=[], yticks=[])
    times = torch.linspace(0, 0.3, 200)
    for w in MonteCarlo(), SShaped(), Saturating():
        axes[-1, -1].plot(times, w(times), label=type(w).__name__)
    axes[-1, -1].set(title="(h) Information", xlabel="time")
    axes[-1, -1].legend()
    header = ["Panel", "Criterion", "Runs", "1 / Σ τ²", "Efficiency", "Error of its IMSE", "Gap"]
    table(header, rows)
    save_figure(figure, "sagnol_designs")


def figure_2(quick: bool, instances: int) -> None:
    sizes, instances = ([20, 100], 1) if quick else ([10, 20, 40, 70, 100, 150], instances)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    rows = []
    for ax, d, n in zip(axes, (4, 7), (300, 500) if quick else (1500, 5300), strict=True):
        found = {"Sobol": [], "select_inducing_points": []}
        for seed in range(instances):
            study = Study(rational(d, seed), d, 50, seed)
            X = torch.rand(n, d, generator=torch.Generator().manual_seed(seed)).double()
            best = study.allocate(study.model(), X, tol=1e-4)
            choices = (
                study.box.sample(sizes[-1], seed=100 + seed),
                select_inducing_points(X, sizes[-1], kernel=study.kernel, seed=seed),
            )
            for curves, points in zip(found.values(), choices, strict=True):
                models = (study.model(SORKernel, points[:s]) for s in sizes)
                curves.append([best.efficiency(study.allocate(m, X, tol=1e-4)) for m in models])
        for (name, curves), colour in zip(found.items(), ("C0", "C1"), strict=True):
            curves = torch.tensor(curves)
            median, worst = curves.quantile(0.5, dim=0), curves.amin(0)
            ax.plot(sizes, curves.T, c=colour, alpha=0.25, lw=0.8)
            ax.plot(sizes, median, "o-", c=colour, label=name)
            rows.append(
                [d, name, *(f"{a:.3f} ({b:.3f})" for a, b in zip(median, worst, strict=True))]
            )
        ax.set(title=f"d = {d}, {n:,} candidates", xlabel="inducing points s")
    axes[0].set(ylabel="efficiency")
    axes[0].legend()
    print("\nEfficiency of the SOR design: the median, and in brackets the worst instance.")
    table(["d", "Inducing points", *(f"s = {s}" for s in sizes)], rows)
    save_figure(figure, "sagnol_efficiency")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, for CI")
    parser.add_argument("--instances", type=int, default=3, help="the paper has 10")
    arguments = parser.parse_args()
    figure_1(arguments.quick)
    figure_2(arguments.quick, arguments.instances)
