"""Where runs may go, and the probability measure μ that says where accuracy matters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_count, as_points, as_tensor, as_weights, working_dtype
from gp_acq._linalg import nearest
from gp_acq._random import generator, resolve_seed, sobol

_MAX_REGION_DRAWS = 2**22


class Domain(ABC):
    """A set of inputs with a probability measure on it. `bounds` is its `2 x d` box."""

    bounds: Tensor

    @property
    def dim(self) -> int:
        """The number of inputs, d."""
        return self.bounds.shape[1]

    @abstractmethod
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` points from the measure."""

    def quadrature(self, n: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """At most `n` points, and weights that sum to 1, for a mean under the measure."""
        points = self.sample(n, seed)
        return points, as_weights(None, points)

    def contains(self, X: Tensor) -> Tensor:
        """Whether a run may go at each of the `... x d` points."""
        lower, upper = self.bounds.to(X)
        return ((lower <= X) & (upper >= X)).all(-1)

    def to_unit(self, X: Tensor) -> Tensor:
        """Scale `... x d` points so that the box is the unit cube. A fixed input just shifts."""
        lower, upper = self.bounds.to(X)
        return (X - lower) / torch.where(upper > lower, upper - lower, 1.0)

    def from_unit(self, U: Tensor) -> Tensor:
        """Map `... x d` points of the unit cube into the box."""
        lower, upper = self.bounds.to(U)
        return torch.lerp(lower, upper, U)  # Exact at both ends, so nothing rounds to outside.


class Box(Domain):
    """The uniform measure on a box.

    Args:
        bounds: `2 x d` lower and upper bounds. Equal bounds fix an input.
    """

    def __init__(self, bounds: Any) -> None:
        self.bounds = _as_bounds(bounds)

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` scrambled Sobol points."""
        return self.from_unit(sobol(as_count(n, "n"), self.dim, seed, self.bounds))


class Normal(Domain):
    """Independent Gaussian inputs. Its box, for search and scaling, is mean ± 5 std.

    Args:
        mean: The `d` means.
        std: The `d` standard deviations, or one for all.
    """

    def __init__(self, mean: Any, std: Any) -> None:
        mean = torch.atleast_1d(as_tensor(mean, "mean").detach())
        std = torch.atleast_1d(as_tensor(std, "std", like=mean).detach())
        if mean.ndim != 1 or std.shape not in (mean.shape, (1,)):
            raise ValueError(
                "mean and std must each have one entry for each input, but have shapes "
                f"{tuple(mean.shape)} and {tuple(std.shape)}."
            )
        if (std <= 0).any():
            raise ValueError(f"std must be positive, not {std.tolist()}.")
        self.mean, self.std = mean.clone(), std.expand_as(mean).clone()
        self.bounds = torch.stack([mean - 5 * std, mean + 5 * std])

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` scrambled Sobol points through the Gaussian quantile function."""
        tail = max(2.0**-31, torch.finfo(self.mean.dtype).eps)
        unit = sobol(as_count(n, "n"), self.dim, seed, self.mean).clamp(tail, 1 - tail)
        return self.mean + self.std * torch.special.ndtri(unit)


class Region(Domain):
    """The uniform measure on part of a box, which may be non-convex or in pieces.

    Args:
        bounds: `2 x d` bounds of a box around the region.
        inside: Maps `n x d` points to `n` booleans. It need not be differentiable.
    """

    def __init__(self, bounds: Any, inside: Callable[[Tensor], Any]) -> None:
        if not callable(inside):
            raise TypeError(f"inside must be a function of n x d points, not {inside!r}.")
        self.bounds = _as_bounds(bounds)
        self.inside = inside
        self.sample(1, seed=0)  # Refuses an empty region now.

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of the `... x d` points is in the box and `inside`."""
        rows = X.detach().reshape(-1, self.dim).to(self.bounds)
        inside = torch.as_tensor(self.inside(rows), device=X.device)
        if inside.dtype != torch.bool or inside.shape not in ((len(rows),), (len(rows), 1)):
            raise ValueError(
                f"inside must return one boolean for each point, but for {len(rows)} points it "
                f"returned {inside.dtype} of shape {tuple(inside.shape)}."
            )
        return super().contains(X) & inside.reshape(X.shape[:-1])

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw the first `n` of the box's scrambled Sobol points that lie inside."""
        seed, draws = resolve_seed(seed), max(2 * as_count(n, "n"), 256)
        while True:
            points = self.from_unit(sobol(draws, self.dim, seed, self.bounds))
            points = points[self.contains(points)]
            if len(points) >= n:
                return points[:n]
            if draws >= max(_MAX_REGION_DRAWS, 16 * n):
                raise ValueError(
                    f"The Region is empty or too small a part of its box: {len(points)} of "
                    f"{draws} points were inside, and {n} are needed. Check `inside`, tighten "
                    "the bounds, or list the points in a Pool."
                )
            draws *= 4


class Pool(Domain):
    """A finite set of points.

    Args:
        points: `n x d` points.
        weights: How much accuracy matters at each of the `n` points. The default is equally.
    """

    def __init__(self, points: Any, weights: Any = None) -> None:
        self.points = as_points(points, "points").clone()
        self.weights = as_weights(weights, self.points)
        self.bounds = torch.stack([self.points.amin(0), self.points.amax(0)])

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of the `... x d` points is one of the pool's."""
        return among(X.reshape(-1, self.dim), self.points).reshape(X.shape[:-1])

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` rows by their weights, spread evenly in space. A row may repeat."""
        return self.points[self._draw(as_count(n, "n"), seed)]

    def quadrature(self, n: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """The whole pool if it has at most `n` rows, and otherwise a sample of it."""
        if len(self.points) <= n:
            return self.points, self.weights
        rows, counts = self._draw(n, seed).unique(return_counts=True)
        return self.points[rows], counts.to(self.points) / n

    def _draw(self, n: int, seed: int | None) -> Tensor:
        """Stratified sampling along an order that keeps neighbours together."""
        order = _spatial_order(self.to_unit(self.points), depth=n.bit_length())
        mass = self.weights[order].cpu().double().cumsum(0)
        jitter = torch.rand(n, generator=generator(seed), dtype=mass.dtype, device="cpu")
        levels = (torch.arange(n, device="cpu") + jitter) * (mass[-1] / n)
        return order[torch.searchsorted(mass, levels, right=True).clamp_max(len(mass) - 1)]


def as_domain(domain: Any) -> Domain:
    """Return `domain`, or the `Box` that `2 x d` bounds stand for."""
    return domain if isinstance(domain, Domain) else Box(domain)


def among(X: Tensor, others: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Whether each of `n x d` points is a row of `others`, but for rounding to `dtype`."""
    if len(X) == 0 or len(others) == 0:
        return X.new_zeros(len(X), dtype=torch.bool)
    eps = max(torch.finfo(kind).eps for kind in (X.dtype, others.dtype, dtype or X.dtype))
    X = X.detach().to(working_dtype(X.device))
    others = others.to(X)
    both = torch.cat([X, others])
    spread = both.amax(0) - both.amin(0)
    scale = torch.where(spread > 0, spread, 1.0)
    match = others[nearest(X / scale, others / scale)[1]]
    return ((X - match).abs() <= eps * match.abs() + max(4 * eps, 1e-12) * spread).all(-1)


def distinct(X: Tensor) -> Tensor:
    """The `n x d` rows without repeats, in the order in which they first appear."""
    labels, order = row_labels(X).sort(stable=True)
    return X[order[labels.diff(prepend=labels[:1] - 1) > 0].sort().values]


def row_labels(X: Tensor) -> Tensor:
    """Number the `n x d` rows so that equal rows, and only those, share a number."""
    labels = torch.zeros(len(X), dtype=torch.long, device=X.device)
    for column in X.T:  # Far faster than unique(dim=0), which compares rows one by one.
        labels = (labels * len(X) + column.unique(return_inverse=True)[1]).unique(
            return_inverse=True
        )[1]
    return labels


def _spatial_order(U: Tensor, depth: int) -> Tensor:
    """Order points as the leaves of a k-d tree that splits on each axis in turn."""
    order = position = torch.arange(len(U), device=U.device)
    for level in range(min(depth, len(U).bit_length())):
        cell = position * 2**level // len(U)
        by_axis = U[order, level % U.shape[1]].argsort(stable=True)
        order = order[by_axis[cell[by_axis].argsort(stable=True)]]
    return order


def _as_bounds(bounds: Any) -> Tensor:
    bounds = as_tensor(bounds, "bounds").detach().clone()
    if bounds.ndim != 2 or len(bounds) != 2 or bounds.shape[1] == 0:
        raise ValueError(
            "bounds must have shape 2 x d, the lower bounds and then the upper, "
            f"but have shape {tuple(bounds.shape)}. For a set of points, use a Pool."
        )
    if (reversed_ := bounds[0] > bounds[1]).any():
        raise ValueError(
            f"bounds are reversed for inputs {reversed_.nonzero().flatten().tolist()}. "
            "Put the lower bounds in the first row and the upper bounds in the second."
        )
    return bounds
