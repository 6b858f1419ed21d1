"""The polynomial baselines: sparse pseudospectral approximation for standard normal inputs."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache

import chaospy
import numpy as np

from benchmarks.papers.gorodetsky_marzouk.common import gauss_hermite, hermite

Function = Callable[[np.ndarray], np.ndarray]
Levels = tuple[int, ...]


def isotropic_sparse_grids(f: Function, Z: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """chaospy's projection on sparse grids of rising order: the runs used and the values at Z."""
    normal = chaospy.Iid(chaospy.Normal(0, 1), Z.shape[1])
    for order in itertools.count():
        nodes, weights = chaospy.generate_quadrature(order, normal, rule="gaussian", sparse=True)
        basis = chaospy.generate_expansion(order, normal, normed=True)
        yield len(weights), chaospy.fit_quadrature(basis, nodes, weights, f(nodes.T))(*Z.T)


def adaptive_smolyak(f: Function, Z: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Dimension-adaptive Smolyak approximations: the runs used and the values at `m x d` Z.

    Levels have 1, 3, 7, 15, … Gauss-Hermite nodes and as many polynomials. The approximation is
    a sum of differences between tensor approximations. Each step takes the largest difference
    that can still be refined, and adds those one level above it.
    """
    dim = Z.shape[1]
    runs: set[tuple[float, ...]] = set()

    @cache
    def tensor(levels: Levels) -> np.ndarray:
        """The coefficients of the full tensor approximation."""
        rules = [gauss_hermite(2 ** (level + 1) - 1) for level in levels]
        grid = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), -1)
        values = f(grid.reshape(-1, dim)).reshape(grid.shape[:-1])
        runs.update(map(tuple, grid.reshape(-1, dim).round(12).tolist()))
        for nodes, weights in rules:
            values = np.tensordot(values, weights[:, None] * hermite(nodes, len(nodes)), (0, 0))
        return values

    def difference(levels: Levels) -> np.ndarray:
        total = np.zeros_like(tensor(levels))
        for below in itertools.product(*(range(max(l - 1, 0), l + 1) for l in levels)):
            part = tensor(below)
            total[tuple(map(slice, part.shape))] += (-1) ** (sum(levels) - sum(below)) * part
        return total

    def evaluate(coefficients: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(coefficients, (len(Z), *coefficients.shape))
        for z, count in zip(Z.T, coefficients.shape, strict=True):
            values = np.einsum("mi,mi...->m...", hermite(z, count), values)
        return values

    def admissible(levels: Levels) -> list[Levels]:
        above = (_shift(levels, i, 1) for i in range(dim))
        return [
            new
            for new in above
            if new not in sizes and all(_shift(new, i, -1) in sizes for i in range(dim) if new[i])
        ]

    def priority(levels: Levels) -> float:
        # A difference can vanish below one that does not, as in x₃⁴ sin x₁, and block it for good.
        return max(sizes[levels], *(sizes.get(_shift(levels, i, 1), 0) for i in range(dim)))

    sizes: dict[Levels, float] = {}
    values, additions = np.zeros(len(Z)), [(0,) * dim]
    while True:
        for levels in additions:
            coefficients = difference(levels)
            values = values + evaluate(coefficients)
            sizes[levels] = float(np.linalg.norm(coefficients))
        yield len(runs), values
        additions = admissible(max(filter(admissible, sizes), key=priority))


def _shift(levels: Levels, axis: int, by: int) -> Levels:
    return (*levels[:axis], levels[axis] + by, *levels[axis + 1 :])
