"""Which of a campaign's runs a told result belongs to."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from gp_acq.campaign.runs import Outcome, Run, Vector

if TYPE_CHECKING:
    from gp_acq.campaign.ledger import Ledger

ROUNDING = 0.01
"""Points count as one if no input differs by more than this share of its range."""


def match(
    ledger: "Ledger", points: list[Vector], outcomes: list[Outcome], replicate: bool = False
) -> tuple[dict[int, Run], set[int]]:
    """The run that each row answers or completes, and the rows that repeat a recorded result."""
    matches: dict[int, Run] = {}
    repeats: set[int] = set()
    reach, on_pool = np.full(len(points), ROUNDING), ledger.domain.points is not None
    if on_pool:  # A row of the pool is itself, and not a rounding of its neighbour.
        X = torch.tensor(points, dtype=torch.float64, device="cpu")
        reach[ledger.domain.contains(X).numpy()] = np.finfo(np.float32).eps

    def pair(status: str, fits: Callable[[int, Run], bool]) -> dict[int, Run]:
        rows = [row for row in range(len(points)) if row not in matches and row not in repeats]
        taken = {run.id for run in matches.values()}
        runs = [run for run in ledger.having(status) if run.id not in taken]
        distance = ledger.distances([points[row] for row in rows], runs)
        near = distance <= reach[rows, None]
        for i, j in zip(*near.nonzero(), strict=True):
            near[i, j] = fits(rows[i], runs[j])
        # Squares favour two small shifts over a swap, which in 1-D has the same total length.
        pairs = zip(*linear_sum_assignment(np.where(near, distance**2, 1.0)), strict=True)
        return {rows[i]: runs[j] for i, j in pairs if near[i, j]}

    def exact(row: int, run: Run) -> bool:
        return same(points[row], run.x)

    def repeated(row: int, run: Run) -> bool:
        told = {
            name: value for name, value in outcomes[row].items() if name not in ("status", "error")
        }
        alike = "y" in told and all(
            _within(value, getattr(run, name)) for name, value in told.items()
        )
        return alike and (on_pool or exact(row, run))

    def completed(row: int, run: Run) -> bool:
        return exact(row, run) and run.is_completed_by(outcomes[row])

    def answer() -> None:
        matches.update(pair("pending", exact))
        matches.update(pair("pending", lambda row, run: all(map(_is_rounded, points[row], run.x))))

    for status in () if replicate else ("done", "retracted"):
        repeats |= pair(status, repeated).keys()
    answer()
    # What looks like a repeat is an answer, unless some row shows that old ones are told again.
    old, earlier = set(repeats), dict(matches)
    repeats.clear()
    answer()
    if old - matches.keys():
        matches, repeats = earlier, old
    if not replicate:
        matches |= pair("done", completed)
    matches |= pair("failed", exact)
    matches |= pair("pending", lambda row, run: True)
    matches |= pair("failed", lambda row, run: True)
    return matches, repeats


def stranded_by_rounding(ledger: "Ledger", points: list[Vector], answered: Iterable[Run]) -> int:
    """How many of the points are pending runs, but for inputs that were made whole numbers."""
    answered = list(answered)
    pending = [run for run in ledger.having("pending") if run not in answered]
    if ledger.domain.points is not None or not pending or not points:
        return 0
    X, asked = np.array(points)[:, None], np.array([run.x for run in pending])
    gap, width = abs(X - asked), np.ptp(ledger.domain.bounds.tolist(), axis=0)
    whole = (X.round() == X) & (asked.round() != asked) & (gap < 1)
    return int((whole | (gap <= ROUNDING * width)).all(2).any(1).sum())


def same(a: Any, b: Any) -> bool:
    """Whether numbers, or nested tuples of them, agree to the 15 digits of a spreadsheet."""
    return _within(a, b) and _within(b, a)


def _within(part: Any, whole: Any) -> bool:
    """Whether all the numbers that `part` has are the same in `whole`."""
    if part is None or whole is None:
        return part is None
    if isinstance(part, tuple):
        return len(part) == len(whole) and all(map(_within, part, whole))
    return math.isclose(part, whole, rel_tol=1e-14)


def _is_rounded(told: float, asked: float) -> bool:
    """Whether `told` is `asked`, to as many digits as it has."""
    first = -math.floor(math.log10(abs(asked) or 1))
    return told == 0 or any(round(asked, places) == told for places in range(first - 1, first + 17))
