"""The space-filling runs that come before there is a model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.runs import Run
from gp_acq.domains import Domain
from gp_acq.domains.base import Levels
from gp_acq.domains.restricted import restricted

_COSTLY = 4  # The runs of each level above the first: for a multiple, an offset and a gap.


class Start(NamedTuple):
    """A design of `size` points. With a fidelity, each further level repeats a few of them.

    Attributes:
        again: Whether a pool that runs out starts over.
        untimed: The levels that need a run for their cost to be known.
        trials: The fewest runs of the last level, which put the cheaper ones to the test.
    """

    ledger: Ledger
    size: int
    seed: int
    again: bool
    untimed: Sequence[int] = ()
    trials: int = 0

    def missing(self) -> int:
        """How many of its runs are neither done nor pending."""
        return sum(max(size - count, 0) for size, count in self._filling())

    def is_over(self) -> bool:
        """Whether all its runs are done, and can be fitted."""
        pairs = zip(self._sizes(), self._counts("done"), strict=True)
        return all(count >= size for size, count in pairs) and can_fit(self.ledger)

    def share_of(self, q: int) -> int:
        """How many of `q` new runs should fill the space."""
        done = self.ledger.having("done")
        all_equal = len({run.y for run in done}) < 2
        # A model of a few results, or of equal ones, knows no better than a space-filling design.
        if len(done) < self.size / 2 or not can_fit(self.ledger) or all_equal or self.untimed:
            return q
        return min(q, self.missing())

    def points(self, domain: Domain, k: int) -> Tensor:
        """Its next `k x d` points, in all or a part of the ledger's domain."""
        taken, levels = self.ledger.taken, domain.fidelity
        if levels is None:
            return space_filling(domain, k, taken, self.size, self.seed, self.again)
        new = taken[:0]
        for level in self._next_levels(k):
            new = torch.cat([new, self._at(level, levels, domain, torch.cat([taken, new]))])
        return new

    def _at(self, level: int, levels: Levels, domain: Domain, taken: Tensor) -> Tensor:
        """One more point. Each level takes them in the same order, so the first are nested."""
        others = levels.others
        if domain is not self.ledger.domain:
            others = restricted(others, lambda X: domain.contains(levels.inserted(X, level)))
        own = levels.removed(taken[levels.of(taken) == level])
        return levels.inserted(space_filling(others, 1, own, self.size, self.seed), level)

    def _next_levels(self, k: int) -> list[int]:
        """Each run goes to the level that has the least of its share, so all fill up together."""
        pending = self._counts("pending")
        chosen = [level for level in self.untimed if not pending[level]][:k]
        filling = self._filling()
        while len(chosen) < k:
            filled = [(count + chosen.count(j)) / size for j, (size, count) in enumerate(filling)]
            chosen.append(filled.index(min(filled)))
        return chosen

    def _filling(self) -> list[tuple[int, int]]:
        return list(zip(self._sizes(), self._counts("done", "pending"), strict=True))

    def _sizes(self) -> list[int]:
        levels = self.ledger.domain.fidelity
        if levels is None:
            return [self.size]
        size = max(self.size, 2)
        costly = min(size, _COSTLY)
        return [size, *[costly] * (levels.last - 1), max(costly, self.trials)]

    def _counts(self, *statuses: str) -> list[int]:
        runs, levels = self.ledger.having(*statuses), self.ledger.domain.fidelity
        if levels is None:
            return [len(runs)]
        found = levels.of(self.ledger.points(runs))
        return found.bincount(minlength=len(levels.labels)).tolist()


def can_fit(ledger: Ledger) -> bool:
    """Whether each output has the two results that a model needs."""
    done = of_last_level(ledger, ledger.having("done"))
    outputs = zip(*(run.y or () for run in done), strict=True)
    return bool(done) and all(len(values) - values.count(None) >= 2 for values in outputs)


def of_last_level(ledger: Ledger, runs: Sequence[Run]) -> list[Run]:
    """Those of the version to emulate. Without a fidelity, that is all."""
    levels = ledger.domain.fidelity
    return [run for run in runs if levels is None or run.x[levels.column] == levels.last]


def space_filling(
    domain: Domain, k: int, taken: Tensor, size: int, seed: int, again: bool = False
) -> Tensor:
    """`k x d` more points of a design of `size` points, each the farthest from those `taken`.

    With nothing else taken, the design is the domain's own sample. Existing data displaces the
    points nearest to it. A pool that runs out starts over if points may be run `again`.
    """
    if k == 0:
        return taken[:0]
    if not again:
        check_room(domain, taken, k)
    candidates = domain.start_points(max(size, len(taken) + k), k, taken, seed)
    if len(candidates) < k:
        return torch.cat([candidates, domain.sample(k - len(candidates), seed + len(taken))])
    unit = domain.features(domain.to_unit(candidates))
    gap = unit.new_full((len(unit),), torch.inf)
    for point in domain.features(domain.to_unit(taken)):
        gap = gap.minimum((unit - point).norm(dim=1))
    picks = []
    for _ in range(k):
        picks.append(int(gap.argmax()))
        gap = gap.minimum((unit - unit[picks[-1]]).norm(dim=1))
    return candidates[picks]


def check_room(domain: Domain, taken: Tensor, needed: int) -> None:
    """Refuse to go on if a pool has too few points left."""
    if (room := domain.room(taken)) < needed:
        raise ValueError(
            f"The Pool has {room} points left that are not done, pending or failed, but {needed} "
            "are needed. Ask for fewer."
        )
