"""A measure that leaves out a domain's fidelity."""

from torch import Tensor

from gp_acq._files import Record
from gp_acq.domains.base import Domain


class AtLastLevel(Domain):
    """The `measure` of the other inputs of a `domain`, on the last level of its fidelity."""

    def __init__(self, measure: Domain, domain: Domain) -> None:
        assert domain.fidelity is not None
        self.measure, self.domain, self._levels = measure, domain, domain.fidelity
        self.bounds, self.bounded = self._completed(measure.bounds), measure.bounded
        self.names, self.categories = domain.names, domain.categories
        self.points = None if measure.points is None else self._completed(measure.points)

    @property
    def size(self) -> float:
        return self.measure.size

    @property
    def continuous(self) -> list[bool]:
        others, column = self.measure.continuous, self._levels.column
        return [*others[:column], False, *others[column:]]

    @property
    def independent(self) -> bool:
        return self.measure.independent

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        return self._completed(self.measure.sample(n, seed))

    def quadrature(self, n: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        points, weights = self.measure.quadrature(n, seed)
        return self._completed(points), weights

    def quantiles(self, P: Tensor) -> Tensor | None:
        X = self.measure.quantiles(self._levels.removed(P))
        return None if X is None else self._completed(X)

    def contains(self, X: Tensor) -> Tensor:
        return self.measure.contains(self._levels.removed(X)) & self.domain.at_last_level(X)

    def supports(self, X: Tensor) -> Tensor:
        return self.measure.supports(self._levels.removed(X)) & self.domain.at_last_level(X)

    def values(self, X: Tensor) -> list[list[object]]:
        return self.domain.values(X)

    def stored(self) -> Record:
        return self.measure.stored()

    def __repr__(self) -> str:
        return repr(self.measure)

    def _completed(self, X: Tensor) -> Tensor:
        return self._levels.inserted(X, self._levels.last)
