"""One run of the simulator, and how results become runs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gp_acq._files import to_json
from gp_acq.reading import Results

T = TypeVar("T")

STATUSES = ("pending", "done", "failed", "cancelled", "retracted")

Vector = tuple[float, ...]
Outputs = tuple[float | None, ...]
"""An entry for each output, which is `None` if that output has no value."""
Gradients = tuple[Vector | None, ...]


class Outcome(NamedTuple):
    """What came of a run. Its fields are those of a `Run`, and any that is `None` is unknown."""

    y: Outputs | None = None
    yvar: Outputs | None = None
    dy: Gradients | None = None
    time: float | None = None
    error: str | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Run:
    """One run, as it stands in the campaign's file.

    Attributes:
        id: A number that is the run's own for good.
        status: One of `STATUSES`.
        x: The `d` inputs.
        asked: The inputs that were asked for, if the result came back with others.
        time: In a `PrecisionCampaign`, the time that the run was given or has spent.
        y: The `m` outputs. A run that failed keeps those that it has.
        yvar: Their `m` noise variances, if they were told.
        dy: Their `m x d` gradients, if they were told.
        seconds: How long the simulator took, if `run` called it or that was told.
        error: Why the run failed.
    """

    id: int
    status: str
    x: Vector
    asked: Vector | None = None
    time: float | None = None
    y: Outputs | None = None
    yvar: Outputs | None = None
    dy: Gradients | None = None
    seconds: float | None = None
    error: str | None = None

    @property
    def incomplete(self) -> bool:
        """Whether it has some outputs, and lacks others."""
        return None in (self.y or ())

    @property
    def has_result(self) -> bool:
        """Whether it has any output that has not been taken back."""
        return bool(self.y) and self.status != "retracted"

    def is_completed_by(self, outcome: Outcome) -> bool:
        """Whether the outcome has an output that this run lacks, and none that disagrees."""
        if not self.y or not outcome.y or len(outcome.y) != len(self.y):
            return False
        told = [(old, new) for old, new in zip(self.y, outcome.y, strict=True) if new is not None]
        adds = any(old is None for old, _ in told)
        return adds and all(old is None or same(old, new) for old, new in told)

    def updated(self, outcome: Outcome) -> "Run":
        """The run with this outcome. Where that has gaps, it keeps the outputs that it had."""
        known = {name: value for name, value in outcome._asdict().items() if value is not None}
        status = "failed" if outcome.error else "done"
        new = replace(self, **{"status": status, "error": None, **known})
        if not (self.y and outcome.y and new.incomplete) or _kind(self) != _kind(new):
            return new
        new = replace(
            new,
            y=_filled(new.y, self.y),
            yvar=_filled(new.yvar, self.yvar),
            dy=_filled(new.dy, self.dy),
        )
        return new if new.incomplete else replace(new, status="done", error=None)

    def counted(self, partial: bool) -> "Run":
        """The run as a campaign counts it that uses incomplete results, or that does not."""
        if not self.incomplete or self.status not in ("done", "failed"):
            return self
        return replace(self, status="done" if partial else "failed")

    @cached_property
    def line(self) -> str:
        """The run as JSON."""
        entries = ((field.name, getattr(self, field.name)) for field in fields(self))
        return to_json({name: value for name, value in entries if value is not None})


def outcomes_of(results: Results) -> list[Outcome]:
    """Split results by run. One with NaN or infinity has failed, but keeps the rest."""
    Y, times = results.Y, results.times
    if times is not None and not ((times > 0) & (times < math.inf)).all():
        raise ValueError(f"times must be positive numbers, not {times.tolist()}.")
    Yvar = None if results.Yvar is None else np.broadcast_to(results.Yvar, Y.shape)
    given = {"Y": Y, "Yvar": Yvar, "dY": results.dY}
    parts = {name: part for name, part in given.items() if part is not None}
    found = [_outcome(parts, row, None if times is None else times[row]) for row in range(len(Y))]
    if (seconds := results.seconds) is None:
        return found
    if ((seconds < 0) | np.isinf(seconds)).any():
        raise ValueError(f"seconds must be finite and not negative, but are {seconds.tolist()}.")
    known = (None if math.isnan(each) else each for each in seconds.tolist())
    return [outcome._replace(seconds=each) for outcome, each in zip(found, known, strict=True)]


def _outcome(parts: dict[str, np.ndarray], row: int, time: float | None) -> Outcome:
    usable, error = np.ones(parts["Y"].shape[1], dtype=bool), None
    for name, part in parts.items():
        finite = np.isfinite(part[row]).reshape(len(usable), -1).all(1)
        if error is None and not finite.all():
            error = f"{name} is NaN or infinite: {part[row].tolist()}"
        usable &= finite
    outcome = Outcome(time=None if time is None else float(time), error=error)
    if not usable.any():
        return outcome
    for name, part in parts.items():
        entries = zip(frozen(part[row].tolist()), usable, strict=True)
        kept = tuple(entry if is_usable else None for entry, is_usable in entries)
        outcome = outcome._replace(**{name.lower(): kept})  # type: ignore[arg-type]
    return outcome


def check_alike(runs: Iterable[Run]) -> None:
    """Refuse results that one model cannot hold together."""
    kinds = dict.fromkeys(_kind(run) for run in runs if run.has_result)
    if len(kinds) > 1:
        first, other, *_ = kinds
        raise ValueError(f"All results must be alike, but the first has {first}, and one {other}.")


def same(a: object, b: object) -> bool:
    """Whether numbers, or nested tuples of them, agree to the 15 digits of a spreadsheet."""
    return is_part_of(a, b) and is_part_of(b, a)


def is_part_of(part: object, whole: object) -> bool:
    """Whether all the numbers that `part` has are the `same` in `whole`."""
    if isinstance(part, tuple) and isinstance(whole, tuple):
        return len(part) == len(whole) and all(map(is_part_of, part, whole))
    if isinstance(part, int | float) and isinstance(whole, int | float):
        return math.isclose(part, whole, rel_tol=1e-14)
    return part is None


def frozen(value: Any) -> Any:
    """JSON data with tuples for its lists."""
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def _filled(new: tuple[T, ...] | None, old: tuple[T, ...] | None) -> tuple[T, ...] | None:
    if new is None or old is None:
        return new
    return tuple(a if a is not None else b for a, b in zip(new, old, strict=True))


def _kind(run: Run) -> str:
    return (
        f"{len(run.y or ())} output(s) {'with' if run.yvar else 'without'} Yvar "
        f"and {'with' if run.dy else 'without'} dY"
    )
