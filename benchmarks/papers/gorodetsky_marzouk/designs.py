"""Section 4.2: joint and greedy IVAR against entropy, MI and Ward-clustered designs."""

from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import Kernel, PeriodicKernel
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import fcluster, ward
from torch import Tensor

import gp_acq
from benchmarks.measure import save_figure, table, timed
from benchmarks.papers.gorodetsky_marzouk.common import (
    NUGGET,
    cardinal_functions,
    relative_error,
    squared_exponential,
)
from gp_acq.domains import Domain

METHODS = ("IVAR", "IVAR-4", "IVAR-1", "Entropy", "MI", "Ward")
SHOWN = 20  # The size of the designs that are drawn.


class Case(NamedTuple):
    name: str
    kernel: Kernel
    domain: Domain
    convex: bool = True


def cases() -> list[Case]:
    def ball(dim: int) -> Domain:
        return gp_acq.Region([[-0.7] * dim, [0.7] * dim], lambda X: X.norm(dim=-1) <= 0.7)

    def in_flower(X: Tensor) -> Tensor:
        radius, angle = X.norm(dim=-1), torch.atan2(X[:, 1], X[:, 0])
        return (radius >= 0.2) & (radius <= 0.55 + 0.15 * torch.sin(5 * angle))

    periodic = PeriodicKernel().double().requires_grad_(False)
    periodic.period_length, periodic.lengthscale = 1.0, 0.9**2  # GPyTorch does not square it.
    flower = gp_acq.Region(ball(2).bounds, in_flower)
    return [
        Case("Disc", squared_exponential(0.2), ball(2)),
        Case("5-D ball", squared_exponential(0.5), ball(5)),
        Case("Periodic", periodic, gp_acq.Box([[-1.0, -1.0], [1.0, 1.0]])),
        Case("Non-convex", squared_exponential(0.1), flower, convex=False),
    ]


def ward_design(domain: Domain, n: int) -> Tensor:
    """Lekivetz and Jones's design: the centroids of Ward's clusters of a sample."""
    points = domain.sample(2048, seed=1)
    labels = torch.as_tensor(fcluster(ward(points.numpy()), n, "maxclust"))
    return torch.stack([points[labels == label].mean(0) for label in labels.unique()])


def place(method: str, case: Case, n: int) -> Tensor:
    """The `n x d` design of one method."""
    domain = case.domain
    design = partial(gp_acq.optimal_design, case.kernel, n=n, noise=NUGGET, seed=0)
    if method == "Ward":
        return ward_design(domain, n)
    if method == "Entropy":
        return design(gp_acq.Pool(domain.sample(10_000, seed=2)), batch_size=1, criterion="alm")
    if method == "MI":  # A centroid can fall outside a region that is not convex.
        grid = ward_design(domain, 200) if case.convex else domain.sample(200, seed=2)
        return design(gp_acq.Pool(grid), batch_size=1, criterion="mi")
    batch_size = {"IVAR": n, "IVAR-4": 4, "IVAR-1": 1}[method]
    return design(domain, batch_size=batch_size, integrator="sample", num_restarts=4)


def prior_errors(case: Case, designs: list[Tensor], tests: int) -> list[Tensor]:
    """For each design, the relative errors on the same 1,000 functions drawn from the prior."""
    Z = case.domain.sample(tests, seed=3)
    K = case.kernel(torch.cat([Z, *designs])).to_dense()
    root = torch.linalg.cholesky(K + NUGGET * torch.eye(len(K), dtype=K.dtype))
    normals = torch.randn(len(K), 1000, generator=torch.Generator().manual_seed(0), dtype=K.dtype)
    truth, *values = (root @ normals).split([tests, *map(len, designs)])
    return [
        relative_error(cardinal_functions(case.kernel, X, Z) @ Y, truth)
        for X, Y in zip(designs, values, strict=True)
    ]


def study(case: Case, sizes: tuple[int, ...], tests: int, axis: Axes) -> dict[str, Tensor]:
    """Print and plot the errors of every method, and return the designs to draw."""
    methods = [method for method in METHODS if case.convex or method != "Ward"]
    designs, seconds = {}, {}
    for method in methods:
        seconds[method], largest = timed(partial(place, method, case, sizes[-1]), repeats=1)
        for n in sizes:  # A greedy design contains the smaller ones.
            nested = n == sizes[-1] or method not in ("IVAR", "Ward")
            designs[method, n] = largest[:n] if nested else place(method, case, n)
    errors = dict(zip(designs, prior_errors(case, list(designs.values()), tests), strict=True))
    rows = []
    for method in methods:
        stacked = torch.stack([errors[method, n] for n in sizes])
        axis.errorbar(sizes, stacked.mean(1), stacked.std(1), marker=".", label=method, lw=1)
        rows.append((method, *stacked.mean(1).tolist(), seconds[method]))
    table((case.name, *(f"Error, N = {n}" for n in sizes), f"Seconds, N = {sizes[-1]}"), rows)
    axis.set(title=case.name, xlabel="N", yscale="log")
    return {method: designs[method, min(SHOWN, sizes[-1])] for method in methods}


def draw(shown: list[tuple[Case, dict[str, Tensor]]]) -> None:
    figure, axes = plt.subplots(len(shown), len(METHODS), figsize=(11, 5.8), layout="constrained")
    for row, (case, designs) in zip(axes, shown, strict=True):
        ticks = torch.linspace(*case.domain.bounds[:, 0], 300, dtype=torch.float64)
        inside = case.domain.contains(torch.cartesian_prod(ticks, ticks)).reshape(300, 300).T
        for axis, method in zip(row, METHODS, strict=True):
            axis.set(aspect="equal", title=method if case is shown[0][0] else "")
            axis.axis("off")
            if method in designs:
                axis.contourf(ticks, ticks, inside, levels=[0.5, 1.5], colors="#dce7f2")
                axis.scatter(*designs[method].T, s=14, color="black", clip_on=False)
        row[0].text(-0.15, 0.5, case.name, transform=row[0].transAxes, rotation=90, va="center")
    save_figure(figure, "gorodetsky_marzouk_designs")


def main(quick: bool) -> None:
    sizes, tests = ((4,), 256) if quick else ((8, 12, 20, 40, 60), 2048)
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    shown = [(c, study(c, sizes, tests, axis)) for c, axis in zip(cases(), axes, strict=True)]
    axes[0].set_ylabel("Relative L² error")
    axes[0].legend()
    save_figure(figure, "gorodetsky_marzouk_errors")
    draw([(case, designs) for case, designs in shown if case.domain.dim == 2])
