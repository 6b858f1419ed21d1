"""Section 5.4: a Mehler GP, refitted between IVAR batches, against sparse polynomials."""

from collections.abc import Iterator
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch

import gp_acq
from benchmarks.measure import save_figure, table
from benchmarks.papers.gorodetsky_marzouk.smolyak import (
    Function,
    adaptive_smolyak,
    isotropic_sparse_grids,
)
from gp_acq.kernels import MehlerKernel


class Case(NamedTuple):
    name: str
    f: Function
    dim: int
    batch: int
    budgets: tuple[int, ...]


def ishigami(X: np.ndarray) -> np.ndarray:
    """Equation 5.10. BoTorch's refuses inputs beyond ±π, which normal inputs reach."""
    return np.sin(X[:, 0]) * (1 + 0.05 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def genz(X: np.ndarray) -> np.ndarray:
    """Equation 5.11, with frequencies that sum to 2.25."""
    c = np.random.default_rng(0).random(10)
    return np.cos(2 * np.pi * 0.3 + X @ (2.25 * c / c.sum()))


CASES = [
    Case("x₁ + x₂²", lambda X: X[:, 0] + X[:, 1] ** 2, 2, 1, (10, 15, 20)),
    Case(
        "sin 2πx₁ + x₂²", lambda X: np.sin(2 * np.pi * X[:, 0]) + X[:, 1] ** 2, 2, 1, (40, 70, 100)
    ),
    Case("Ishigami", ishigami, 3, 10, (20, 50, 100, 150)),
    Case("Genz, 10-D", genz, 10, 50, (100, 200, 300)),
]


def adaptive_gp(case: Case, Z: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The runs used and the posterior mean at Z, after each batch."""
    domain = gp_acq.Normal([0.0] * case.dim, 1.0)
    kernel = MehlerKernel(ard_num_dims=case.dim).double()
    search = {"integrator": "sample", "num_points": 2048, "num_restarts": 2}
    X = gp_acq.optimal_design(kernel, domain, max(case.batch, 4), seed=0, **search)
    model = None
    while True:
        # Without restarts, the fit can take a fast sine for noise long after the runs resolve it.
        starts = {"warm_start": model, "restarts": 3, "seed": len(X)}
        model = gp_acq.fit_model(X, case.f(X.numpy()), domain, kernel=kernel, **starts)
        with torch.no_grad():  # One point to a batch, so that no joint covariance is formed.
            means = [model.posterior(z.unsqueeze(-2)).mean for z in torch.as_tensor(Z).split(500)]
        if len(X) == case.budgets[-1]:
            decay = model.covar_module.base_kernel.decay
            print(f"\n{case.name}: decays", *(f"{t:.2g}" for t in decay.flatten().tolist()))
        yield len(X), torch.cat(means).numpy().ravel()
        new = gp_acq.suggest(model, domain, case.batch, sequential=False, seed=len(X), **search)
        X = torch.cat([X, new])


def error_curve(
    surrogates: Iterator[tuple[int, np.ndarray]], truth: np.ndarray, budget: int, goal: float = 0
) -> dict[int, float]:
    """The relative L² error by the number of runs, until the budget or the goal is reached."""
    curve = {}
    for runs, values in surrogates:
        curve[runs] = float(np.linalg.norm(values - truth) / np.linalg.norm(truth))
        if runs >= budget or curve[runs] <= goal:
            break
    return curve


def runs_to_reach(error: float, case: Case, Z: np.ndarray) -> int | str:
    """How many runs adaptive Smolyak takes to get its error that low."""
    curve = error_curve(adaptive_smolyak(case.f, Z), case.f(Z), 10 * case.budgets[-1], error)
    runs = max(curve)
    return runs if curve[runs] <= error else f"over {runs}"


def main(quick: bool) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    rows, needed = [], []
    for case, axis in zip(CASES, axes, strict=True):
        if quick:
            case = case._replace(batch=4, budgets=(8,))
        Z = np.random.default_rng(1).standard_normal((500 if quick else 10_000, case.dim))
        methods = {
            "GP with IVAR": adaptive_gp(case, Z),
            "Adaptive Smolyak": adaptive_smolyak(case.f, Z),
            "Sparse grid (chaospy)": isotropic_sparse_grids(case.f, Z),
        }
        curves = [error_curve(method, case.f(Z), case.budgets[-1]) for method in methods.values()]
        for name, curve in zip(methods, curves, strict=True):
            axis.semilogy(
                *zip(*curve.items(), strict=True), ".-", drawstyle="steps-post", label=name
            )
        axis.set(title=case.name, xlabel="Runs", xlim=(0, 1.03 * case.budgets[-1]))
        for budget in case.budgets:
            latest = (curve[max(n for n in curve if n <= budget)] for curve in curves)
            rows.append((case.name, budget, *latest))
        reached = curves[0][case.budgets[-1]]
        needed.append((case.name, case.budgets[-1], reached, runs_to_reach(reached, case, Z)))
    table(("Function", "Runs, at most", *methods), rows)
    table(("Function", "GP's runs", "GP's error", "Runs that Smolyak needs for it"), needed)
    axes[0].set_ylabel("Relative L² error")
    axes[-1].legend(fontsize="small")
    save_figure(figure, "gorodetsky_marzouk_adaptive")
