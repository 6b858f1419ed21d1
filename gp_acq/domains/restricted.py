"""Any domain, less the points that fail a test."""

from collections.abc import Callable

import torch
from torch import Tensor

from gp_acq._random import resolve_seed
from gp_acq.domains.base import Domain
from gp_acq.domains.finite import Finite
from gp_acq.domains.rows import among


def restricted(whole: Domain, keeps: Callable[[Tensor], Tensor]) -> Domain:
    """The part of `whole` for which `keeps` is true."""
    return _RestrictedList(whole, keeps) if isinstance(whole, Finite) else Restricted(whole, keeps)


def without(whole: Domain, points: Tensor) -> Domain:
    """Less some points. They make a difference only to a domain that lists its own."""
    if not isinstance(whole, Finite) or len(points) == 0:
        return whole
    return _RestrictedList(whole, lambda X: ~among(X, points))


class Restricted(Domain):
    """The points of `whole` for which `keeps` is true, with the measure that `whole` gives them.

    Where next to nothing is kept, samples are filled up from `whole`.
    """

    def __init__(self, whole: Domain, keeps: Callable[[Tensor], Tensor]) -> None:
        self.whole, self.keeps = whole, keeps
        self.bounds, self.bounded = whole.bounds, whole.bounded
        self.names, self.categories = whole.names, whole.categories
        self.fidelity = whole.fidelity

    @property
    def continuous(self) -> list[bool]:
        return self.whole.continuous

    @property
    def snaps(self) -> bool:
        return self.whole.snaps

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        return self._sifted(self.whole.sample, n, resolve_seed(seed))

    def quantiles(self, P: Tensor) -> Tensor | None:
        return self.whole.quantiles(P)

    def candidates(self, n: int, seed: int) -> Tensor:
        return self._sifted(self.whole.candidates, n, seed)

    def quadrature(self, n: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        points, weights = self.whole.quadrature(n, seed)
        kept = self.keeps(points)
        if not weights[kept].any():
            return points, weights
        return points[kept], weights[kept] / weights[kept].sum()

    def fill_points(self, n: int) -> Tensor | None:
        return self.sample(n, seed=0)

    def contains(self, X: Tensor) -> Tensor:
        return self.whole.contains(X) & self._kept(X)

    def supports(self, X: Tensor) -> Tensor:
        return self.whole.supports(X) & self._kept(X)

    def snap(self, X: Tensor) -> Tensor:
        return self.whole.snap(X)

    def to_unit(self, X: Tensor) -> Tensor:
        return self.whole.to_unit(X)

    def from_unit(self, U: Tensor) -> Tensor:
        return self.whole.from_unit(U)

    def features(self, U: Tensor) -> Tensor:
        return self.whole.features(U)

    def _kept(self, X: Tensor) -> Tensor:
        return self.keeps(X.reshape(-1, self.dim)).view(X.shape[:-1])

    def _sifted(self, draw: Callable[[int, int], Tensor], n: int, seed: int) -> Tensor:
        for factor in (1, 2, 8, 32):
            points = draw(factor * n, seed)
            kept = points[self.keeps(points)]
            if len(kept) >= n:
                break
        return torch.cat([kept, points])[:n]


class _RestrictedList(Finite, Restricted):
    def __init__(self, whole: Finite, keeps: Callable[[Tensor], Tensor]) -> None:
        super().__init__(whole, keeps)
        self.points = whole.points[keeps(whole.points)]

    def fill_points(self, n: int) -> Tensor | None:
        return self.points
