"""What a campaign's runs cost."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from statistics import median

from torch import Tensor

from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.runs import Run

_SHORTEST = 1e-6  # Seconds are kept to this.


class Costs(ABC):
    """The accounts of a ledger."""

    rounding = 1e-12
    """By this share of a budget, sums of costs may be off."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger

    @abstractmethod
    def of(self, runs: Sequence[Run]) -> list[float]:
        """What each has cost, or is expected to."""

    def total(self, *statuses: str) -> float:
        """That of the runs with these statuses."""
        return math.fsum(self.of(self.ledger.having(*statuses)))

    @property
    def spent(self) -> float:
        """What counts against a budget."""
        return self.total("done", "failed", "pending")

    def left(self, budget: float) -> float:
        """What new runs may cost."""
        if budget == math.inf:
            return budget
        left = budget - self.spent
        return left if left > self.rounding * budget else 0.0


class Allotted(Costs):
    """A run costs the time that it was given."""

    rounding = 1e-6  # Times may have been through float32.

    def of(self, runs: Sequence[Run]) -> list[float]:
        return [run.time or 0.0 for run in runs]


class ByPoint(Costs):
    """Costs that can be told from a run's point, exactly or roughly."""

    @abstractmethod
    def expected(self, X: Tensor) -> Tensor:
        """Those of new runs at `k x d` points. One of which nothing is known is 0."""

    def unknown_levels(self) -> list[int]:
        """The levels of fidelity of whose cost nothing is known."""
        return []

    def fits(self, costs: Tensor, left: float) -> Tensor:
        """Whether each of these costs can be paid from what is `left`."""
        return costs <= left + self.rounding * (left + self.spent)

    def of(self, runs: Sequence[Run]) -> list[float]:
        return self.expected(self.ledger.tensor([run.x for run in runs])).tolist() if runs else []


class Stated(ByPoint):
    """The user has given them, as a function of the points."""

    def __init__(self, ledger: Ledger, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(ledger)
        self._function = function

    def expected(self, X: Tensor) -> Tensor:
        return self._function(X).detach()


class Clocked(ByPoint):
    """A run costs its seconds. One that has none is expected to take the median of its level."""

    def expected(self, X: Tensor) -> Tensor:
        typical = [median(seconds) if seconds else 0.0 for seconds in self._by_level()]
        levels = self.ledger.domain.fidelity
        return X.new_full((len(X),), typical[0]) if levels is None else levels.priced(typical, X)

    def unknown_levels(self) -> list[int]:
        return [level for level, seconds in enumerate(self._by_level()) if not seconds]

    def of(self, runs: Sequence[Run]) -> list[float]:
        pairs = zip(runs, super().of(runs), strict=True)
        return [guess if run.seconds is None else run.seconds for run, guess in pairs]

    def _by_level(self) -> list[list[float]]:
        """The seconds of each level's results. A failure may have ended early or late."""
        levels = self.ledger.domain.fidelity
        found: list[list[float]] = [[] for _ in (levels.labels if levels else [None])]
        for run in self.ledger.having("done"):
            if run.seconds is not None:
                level = round(run.x[levels.column]) if levels else 0
                found[level].append(max(run.seconds, _SHORTEST))
        return found
