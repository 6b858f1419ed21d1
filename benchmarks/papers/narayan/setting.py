"""The paper's kernels, designs and measures. All inputs are scaled to the unit cube."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import RBFKernel, RQKernel
from linear_operator.utils.warnings import NumericalWarning
from scipy.stats import qmc

from gp_acq import fekete_points
from gp_acq.diagnostics import choose_lengthscale, condition_number
from gp_acq.kernels import GradientKernel, WendlandKernel

KERNELS = ("Gaussian", "IMQ", "CS")
DESIGNS = ("Fekete", "random", "Sobol", "Halton")
SINGULAR = 1e16  # Stands for a matrix that is singular to rounding.


@dataclass(frozen=True)
class Scale:
    trials: int
    candidates: int
    sizes: tuple[int, ...]
    gradient_sizes: tuple[int, ...]


def make_kernel(name, epsilon, d):
    """Φ(ε r) for the paper's Gaussian, inverse multiquadric and compactly supported Φ."""
    if name == "Gaussian":
        kernel, epsilon = RBFKernel().double(), math.sqrt(2) * epsilon
    elif name == "IMQ":
        kernel = RQKernel().double().initialize(alpha=0.5)
    else:
        kernel = WendlandKernel(3, d // 2 + 4).double()
    kernel.lengthscale = torch.tensor(1 / epsilon, dtype=torch.float64)
    return kernel.requires_grad_(False)


def sample(name, n, d, seed):
    if name == "random":
        points = np.random.default_rng(seed).random((n, d))
    elif name == "grid":
        axis = torch.linspace(0, 1, round(n ** (1 / d)), dtype=torch.float64)
        return torch.cartesian_prod(*[axis] * d)
    elif name == "Sobol":
        points = qmc.Sobol(d, rng=seed).random_base2((n - 1).bit_length())[:n]
    else:
        points = qmc.Halton(d, rng=seed).random(n)
    return torch.from_numpy(points)


def design(name, kernel, n, d, seed, scale, candidates="random"):
    """Up to n points, of which the first k are the design of size k."""
    if name != "Fekete":
        return sample(name, n, d, seed)
    pool = sample(candidates, scale.candidates, d, seed)
    with warnings.catch_warnings(action="ignore", category=NumericalWarning):
        return pool[fekete_points(kernel, pool, n, rtol=1e-15)]  # As far as rounding allows.


def observe(function, X, gradients):
    """The values, and the gradients if they are wanted."""
    X = X.clone().requires_grad_(gradients)
    Y = function(X)
    return Y.detach(), torch.autograd.grad(Y.sum(), X)[0] if gradients else None


def loocv_epsilon(name, function, X, gradients=False):
    Y, dY = observe(function, X, gradients)
    kernel = make_kernel(name, 1.0, X.shape[1])
    return (kernel.lengthscale / choose_lengthscale(kernel, X, Y, dY=dY)).item()


def error_points(d):
    return sample("random", 1000, d, seed=10_000)


def measure(kernel, function, X, sizes):
    """The condition number and the RMSE for each size. They are NaN where X is too short.

    The system is solved by LU with no nugget, so that instability shows in the error.
    """
    Z, p = error_points(X.shape[1]), kernel.num_outputs_per_input(X, X)
    Y, dY = observe(function, X, p > 1)
    y = Y if dY is None else torch.column_stack([Y, dY]).flatten()
    K, truth = kernel(X).to_dense(), function(Z)
    cross = kernel.forward(Z, X, gradients=(False, True)) if p > 1 else kernel(Z, X).to_dense()
    found = np.full((2, len(sizes)), np.nan)
    for i, n in enumerate(sizes):
        if n <= len(X):
            coefficients = torch.linalg.solve_ex(K[: n * p, : n * p], y[: n * p]).result
            error = (cross[:, : n * p] @ coefficients - truth).square().mean().sqrt()
            found[:, i] = min(condition_number(kernel, X[:n]), SINGULAR), error
    return found


def compare(name, epsilon, function, d, sizes, scale, gradients=False):
    """For each design, a `trials x 2 x sizes` array of condition numbers and errors."""
    kernel = make_kernel(name, epsilon, d)
    kernel = GradientKernel(kernel) if gradients else kernel
    return {
        kind: np.stack(
            [
                measure(kernel, function, design(kind, kernel, sizes[-1], d, seed, scale), sizes)
                for seed in range(scale.trials)
            ]
        )
        for kind in DESIGNS
    }


def summary(results, sizes):
    """The largest size that every Fekete design reached, then the medians of both measures."""
    i = np.isfinite(results["Fekete"][:, 0]).all(0).nonzero()[0][-1]
    return [
        sizes[i],
        *(f"{np.median(results[k][:, row, i]):.1e}" for row in (0, 1) for k in DESIGNS),
    ]


SUMMARY = ["N", *(f"{what}, {kind}" for what in ("Cond.", "RMSE") for kind in DESIGNS)]


def draw(axis, x, results, row, title, xlabel="N"):
    """The medians, with bands from the 20% to the 80% quantile."""
    for kind, values in results.items():
        low, middle, high = np.quantile(values[:, row], [0.2, 0.5, 0.8], axis=0)
        axis.semilogy(x, middle, marker=".", label=kind)
        axis.fill_between(x, low, high, alpha=0.2)
    axis.set(title=title, xlabel=xlabel, ylabel=["condition number", "RMSE"][row])
