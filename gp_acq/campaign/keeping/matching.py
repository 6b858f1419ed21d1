"""Pairing told points with a campaign's runs, one to one."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

from gp_acq.campaign.keeping.runs import Run, Vector, same
from gp_acq.domains import Domain

NEAR = 0.01
"""A point is near another if no input differs by more than this share of its range."""

_FLOAT32 = float(np.finfo(np.float32).eps)

Pairs = dict[int, Run]
"""The run that goes with each of some rows."""
Test = Callable[[int, Run], bool]


def distances(domain: Domain, points: Sequence[Vector], runs: Sequence[Run]) -> np.ndarray:
    """`k x len(runs)` largest differences in one input, as shares of that input's range."""
    others = [run.x for run in runs]
    return cdist(_scaled(domain, points), _scaled(domain, others), "chebyshev")


class Matcher:
    """Finds the runs that the rows of `points` may stand for."""

    def __init__(self, domain: Domain, runs: Sequence[Run], points: Sequence[Vector]) -> None:
        self.domain, self.runs, self.points = domain, runs, points
        # A row of a pool is itself, and not a rounding of its neighbour.
        self._reach = np.where(domain.lists(_tensor(domain, points)).numpy(), _FLOAT32, NEAR)

    def pair(
        self,
        rows: Iterable[int],
        status: str,
        test: Test | None = None,
        *,
        beside: Pairs,
        within: float = NEAR,
    ) -> Pairs:
        """The pairs `beside`, and as many more as can be of a row and a run that is near it.

        The run must have this `status`, and both must pass any `test`.
        """
        used = {run.id for run in beside.values()}
        rows = [row for row in rows if row not in beside]
        runs = [run for run in self.runs if run.status == status and run.id not in used]
        if not rows or not runs:
            return beside
        distance = distances(self.domain, [self.points[row] for row in rows], runs)
        allowed = distance <= self._reach[rows, None].clip(max=within)
        if test is not None:
            for i, j in zip(*allowed.nonzero(), strict=True):
                allowed[i, j] = test(rows[i], runs[j])
        # Squares favour two small shifts over a swap, which in 1-D has the same total length.
        pairs = zip(*linear_sum_assignment(np.where(allowed, distance**2, 1.0)), strict=True)
        return beside | {rows[i]: runs[j] for i, j in pairs if allowed[i, j]}

    def asked(self, rows: Sequence[int], beside: Pairs) -> Pairs:
        """With the pending runs whose points these rows are, to as many digits as they have."""
        exact = self.pair(rows, "pending", self._is_equal, beside=beside)
        return self.pair(rows, "pending", self.is_rounded, beside=exact)

    def unfinished(self) -> Pairs:
        """The pending or failed run that each row is nearest to."""
        rows = range(len(self.points))
        found = self.asked(rows, beside={})
        found = self.pair(rows, "failed", self._is_equal, beside=found)
        found = self.pair(rows, "pending", beside=found)
        return self.pair(rows, "failed", beside=found)

    def settles_at(self, row: int, run: Run) -> bool:
        """Whether a row that answered this run would have been recorded at the run's very point."""
        return same(self.domain.settled(run.x, self.points[row]), run.x)

    def is_at(self, row: int, run: Run) -> bool:
        """Whether a row is the run's point. A pool's point may have lost digits."""
        return self._is_equal(row, run) or (self.settles_at(row, run) and self.is_rounded(row, run))

    def is_rounded(self, row: int, run: Run) -> bool:
        """Whether a row is the run's point with fewer digits."""
        return all(map(_is_rounded, self.points[row], run.x))

    def _is_equal(self, row: int, run: Run) -> bool:
        return same(self.points[row], run.x)


def _is_rounded(told: float, exact: float) -> bool:
    if told == 0 or math.isclose(told, exact, rel_tol=_FLOAT32):
        return True
    first = -math.floor(math.log10(abs(exact) or 1))
    return any(round(exact, places) == told for places in range(first - 1, first + 7))


def _tensor(domain: Domain, points: Sequence[Vector]) -> Tensor:
    return torch.tensor(points, dtype=torch.float64, device="cpu").view(-1, domain.dim)


def _scaled(domain: Domain, points: Sequence[Vector]) -> np.ndarray:
    X = _tensor(domain, points)
    lower, upper = domain.bounds.cpu().to(X)
    # An input that is fixed has no range, and its size stands in.
    size = torch.where(upper == lower, upper.abs().clamp_min(1), 1.0)
    return domain.features(domain.to_unit(X) / size).numpy()
