"""Run as `python -m benchmarks.papers.narayan [--quick] [study ...]`."""

import argparse
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from botorch.test_functions import Rastrigin

from benchmarks.measure import save_figure, table
from benchmarks.papers.narayan.elliptic import midpoint_value, sparse_grid
from benchmarks.papers.narayan.setting import (
    DESIGNS,
    KERNELS,
    SUMMARY,
    Scale,
    compare,
    design,
    draw,
    error_points,
    loocv_epsilon,
    make_kernel,
    measure,
    sample,
    summary,
)
from gp_acq.diagnostics import condition_number
from gp_acq.kernels import GradientKernel
from gp_acq.problems import Franke, Friedman, GenzCornerPeak

FULL = Scale(10, 10_000, (25, 50, 100, 150, 200, 250, 300), (10, 20, 30, 45, 60, 80, 100))
QUICK = Scale(1, 400, (20, 50), (5, 10))
FRANKE = Franke(squared=True)


def panels(rows, columns):
    return plt.subplots(rows, columns, figsize=(3.7 * columns, 2.9 * rows), layout="constrained")


def finish(figure, name, scale):
    figure.axes[0].legend(fontsize="small")
    if scale.trials > 1 or name == "franke-5":  # Rendering would take most of a quick run.
        save_figure(figure, f"narayan-{name}")


def shapes(scale):
    """Figures 1 to 3: the condition number against ε, and with gradients."""
    epsilons, n = (1, 2, 3, 5, 7, 10), min(100, scale.sizes[-1])
    figure, axes = panels(1, 3)
    rows = []
    for name, axis in zip(KERNELS, axes, strict=True):
        found = [
            compare(name, e, FRANKE, 2, [n], replace(scale, trials=min(scale.trials, 5)))
            for e in epsilons
        ]
        results = {kind: np.concatenate([f[kind] for f in found], -1) for kind in DESIGNS}
        draw(axis, epsilons, results, 0, f"{name}, N = {n}", xlabel="ε")
        X, kernel = sample("Halton", 50, 2, 0), make_kernel(name, 5, 2)
        rows.append(
            [name, condition_number(kernel, X), condition_number(GradientKernel(kernel), X)]
        )
    table(["Condition number, 50 Halton points, ε = 5", "Values", "With gradients"], rows)
    finish(figure, "shapes", scale)


def franke(scale):
    """Figures 4 and 6: the condition number and the error against N."""
    rows = []
    for epsilon in 3, 5:
        figure, axes = panels(2, 3)
        for name, column in zip(KERNELS, axes.T, strict=True):
            results = compare(name, epsilon, FRANKE, 2, scale.sizes, scale)
            rows.append([name, epsilon, *summary(results, scale.sizes)])
            for row, axis in enumerate(column):
                draw(axis, scale.sizes, results, row, f"{name}, ε = {epsilon}")
        finish(figure, f"franke-{epsilon}", scale)
    table(["Franke", "ε", *SUMMARY], rows)


def candidates(scale):
    """Figures 5 and 7: other sets of candidates."""
    kernel, n, rows = make_kernel("Gaussian", 5, 2), min(200, scale.sizes[-1]), []
    for kind in "random", "Sobol", "Halton", "grid":
        designs = (design("Fekete", kernel, n, 2, s, scale, kind) for s in range(scale.trials))
        rows.append([kind, *np.median([measure(kernel, FRANKE, X, [n])[:, 0] for X in designs], 0)])
    table([f"Candidates; Gaussian, ε = 5, N = {n}", "Condition number", "RMSE"], rows)


def loocv(scale):
    """Figure 8: fixed shape parameters against that of LOOCV, on Fekete points."""
    rows, sizes = [], scale.sizes[1::2]
    for epsilon in 2, 3, 5, 8:
        kernel = make_kernel("Gaussian", epsilon, 2)
        X = design("Fekete", kernel, sizes[-1], 2, 0, scale)
        rows.append([f"ε = {epsilon}", *measure(kernel, FRANKE, X, sizes)[1]])
    X = design("Fekete", make_kernel("Gaussian", 5, 2), sizes[-1], 2, 0, scale)
    chosen = [loocv_epsilon("Gaussian", FRANKE, X[:n]) for n in sizes]
    pairs = zip(chosen, sizes, strict=True)
    errors = [measure(make_kernel("Gaussian", e, 2), FRANKE, X, [n])[1, 0] for e, n in pairs]
    rows += [["LOOCV, on the points of ε = 5", *errors], ["Its ε", *chosen]]
    table(["RMSE on Franke, Gaussian", *(f"N = {n}" for n in sizes)], rows)


def elliptic(scale):
    """Figures 9 and 10. The paper gives no ε, so it is LOOCV's on the largest Sobol design."""
    scale = replace(scale, trials=min(scale.trials, 5))
    figure, axes = panels(2, 3)
    rows, grids = [], []
    for (d, order), row in zip([(3, 8), (6, 4)], axes, strict=True):
        orders = range(1, order + 1 if scale.trials > 1 else 3)
        counts, errors = zip(*(sparse_grid(k, error_points(d)) for k in orders), strict=True)
        grids += [[d, *found] for found in zip(orders, counts, errors, strict=True)]
        for name, axis in zip(KERNELS, row, strict=True):
            epsilon = loocv_epsilon(name, midpoint_value, sample("Sobol", scale.sizes[-1], d, 0))
            results = compare(name, epsilon, midpoint_value, d, scale.sizes, scale)
            rows.append([f"d = {d}, {name}", epsilon, *summary(results, scale.sizes)])
            draw(axis, scale.sizes, results, 1, f"d = {d}, {name}")
            axis.loglog(counts, errors, "k--", marker=".", label="sparse grid")
    table(["Elliptic", "ε", *SUMMARY], rows)
    table(["Sparse grid, d", "Order", "N", "RMSE"], grids)
    finish(figure, "elliptic", scale)


def gradients(scale):
    """Figures 12 to 14, with ε chosen as for the elliptic equation."""
    scale, rastrigin = replace(scale, trials=min(scale.trials, 5)), Rastrigin(2)
    problems = {
        "Corner peak": (GenzCornerPeak(2), 2),
        "Rastrigin": (lambda U: rastrigin(8 * U - 4), 2),
        "Friedman": (Friedman(), 5),
    }
    rows, sizes = [], scale.gradient_sizes
    for name in KERNELS:
        figure, axes = panels(2, 3)
        for (title, (function, d)), column in zip(problems.items(), axes.T, strict=True):
            epsilon = loocv_epsilon(name, function, sample("Sobol", sizes[-1], d, 0), True)
            results = compare(name, epsilon, function, d, sizes, scale, gradients=True)
            rows.append([f"{title}, {name}", epsilon, *summary(results, sizes)])
            for row, axis in enumerate(column):
                draw(axis, sizes, results, row, f"{title}, {name}")
        finish(figure, f"gradients-{name.lower()}", scale)
    table(["With gradients", "ε", *SUMMARY], sorted(rows))


def main():
    studies = {s.__name__: s for s in (shapes, franke, candidates, loocv, elliptic, gradients)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small trial of each study")
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    arguments = parser.parse_args()
    for name in arguments.studies or studies:
        studies[name](QUICK if arguments.quick else FULL)


if __name__ == "__main__":
    main()
