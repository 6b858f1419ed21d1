"""A finite set of points."""

from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_count, as_points, as_weights
from gp_acq._files import Record
from gp_acq._linalg import nearest
from gp_acq.domains.base import Domain
from gp_acq.domains.finite import Finite, stratified
from gp_acq.domains.rows import among
from gp_acq.reading.points import label_indices, read_unbound


class Pool(Finite):
    """A finite set of points.

    Args:
        points: `n x d` points, or a table of numbers. Its names then serve to match other tables.
        weights: How much accuracy matters at each of the `n` points. The default is equally.

    Example:
        >>> suggest(model, Pool([[0.05], [0.62], [0.95]]), measure=box).item()
        0.62
    """

    stored_fields = ("points", "weights")

    def __init__(self, points: Any, weights: Any = None) -> None:
        points, self.columns = read_unbound(points, "points")
        self.points = as_points(points, "points").clone()
        self.weights = as_weights(weights, self.points)
        self.bounds = torch.stack([self.points.amin(0), self.points.amax(0)])

    @property
    def continuous(self) -> list[bool]:
        """No input varies continuously."""
        return [False] * self.dim

    def snap(self, X: Tensor) -> Tensor:
        """The nearest of the pool's points to each of the `... x d` points."""
        points = self.points.to(X)
        return points[nearest(self.to_unit(X), self.to_unit(points))[1]]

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

    def labelled_as(self, domain: Domain, named: bool) -> Domain:
        """A table's numbers are labels, in each column where all of them are."""
        if not domain.categories:
            return self
        points = self.points.clone()
        if self.columns:
            for j, labels in domain.categories.items():
                indices = label_indices(points[:, j].tolist(), labels)
                if indices is not None:
                    points[:, j] = points.new_tensor(indices)
        domain.check(points)
        return self if points.equal(self.points) else Pool(points, self.weights)

    def stored(self) -> Record:
        """The points, and the weights unless they are equal."""
        stored = super().stored()
        if "weights" in stored and len(self.weights.unique()) == 1:
            return stored | {"weights": None}
        return stored

    def _reordered(self, order: list[int]) -> Domain:
        pool = Pool(self.points[:, order], self.weights)
        pool.columns = self.columns and tuple(self.columns[j] for j in order)
        return pool

    def _draw(self, n: int, seed: int | None) -> Tensor:
        return stratified(self.to_unit(self.points), self.weights, n, seed)
