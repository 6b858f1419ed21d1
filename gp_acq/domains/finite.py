"""What changes when a domain is a list of points."""

import torch
from torch import Tensor

from gp_acq._random import generator
from gp_acq.domains.base import Domain
from gp_acq.domains.rows import among


class Finite(Domain):
    """A domain that lists its `points`. A run uses one of them up."""

    points: Tensor
    uses_up = True

    @property
    def size(self) -> float:
        return len(self.points)

    def scan(self, n: int, seed: int) -> Tensor:
        return self.points

    def room(self, taken: Tensor) -> float:
        return len(self.unused(0, taken, 0))

    def unused(self, n: int, taken: Tensor, seed: int) -> Tensor:
        return self.points[~among(self.points, taken)].unique(dim=0)

    def start_points(self, n: int, least: int, taken: Tensor, seed: int) -> Tensor:
        sample = self.sample(n, seed)
        fresh = sample[~among(sample, taken)].unique(dim=0)  # A sample may repeat rows.
        return fresh if len(fresh) >= least else self.unused(least, taken, seed)

    def grid(self, n: int | None, taken: Tensor, seed: int) -> Tensor:
        """All the points that are not `taken`, or if those are too many a sample of them."""
        points = self.points.to(taken)
        points = points[~among(points, taken, self.points.dtype)]
        if len(points) == 0:
            raise ValueError("Every point of the Pool is already run or pending.")
        n = n or 2048
        if len(points) <= n:
            return points
        equal = points.new_full((len(points),), 1 / len(points))
        return points[stratified(self.to_unit(points), equal, n, seed).unique()]

    def lists(self, X: Tensor) -> Tensor:
        return self.contains(X)

    def settled(self, asked: tuple[float, ...], told: tuple[float, ...]) -> tuple[float, ...]:
        if asked == told or self.lists(self.points.new_tensor([asked])):
            return asked
        return told

    def on_levels(self, X: Tensor) -> Tensor:
        return X


def stratified(U: Tensor, weights: Tensor, n: int, seed: int | None) -> Tensor:
    """`n` rows of U by their weights, along an order that keeps neighbours together."""
    order = _spatial_order(U, depth=n.bit_length())
    mass = weights[order].cpu().double().cumsum(0)
    jitter = torch.rand(n, generator=generator(seed), dtype=mass.dtype, device="cpu")
    levels = (torch.arange(n, device="cpu") + jitter) * (mass[-1] / n)
    return order[torch.searchsorted(mass, levels, right=True).clamp_max(len(mass) - 1)]


def _spatial_order(U: Tensor, depth: int) -> Tensor:
    """Order points as the leaves of a k-d tree that splits on each axis in turn."""
    order = position = torch.arange(len(U), device=U.device)
    for level in range(min(depth, len(U).bit_length())):
        cell = position * 2**level // len(U)
        # Sort along the axis, and then stably by cell: that sorts within each cell.
        by_axis = U[order, level % U.shape[1]].argsort(stable=True)
        by_cell = cell[by_axis].argsort(stable=True)
        order = order[by_axis[by_cell]]
    return order
