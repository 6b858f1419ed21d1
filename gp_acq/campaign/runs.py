"""One run of the simulator, and how results become runs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from gp_acq._checks import as_array, check_choice
from gp_acq._files import to_json

STATUSES = ("pending", "done", "failed", "cancelled", "retracted")

Vector = tuple[float, ...]
Outputs = tuple[Any, ...]
"""An entry for each output, which is `None` if that output has no value."""
Outcome = dict[str, Any]
"""The fields of a `Run` that a result sets."""


@dataclass(frozen=True)
class Run:
    """One run, as it stands in the campaign's file.

    Attributes:
        id: A number that is the run's own for good.
        status: `"pending"`, `"done"`, `"failed"`, `"cancelled"` or `"retracted"`.
        x: The `d` inputs.
        asked: The inputs that were asked for, if the result came back with others.
        time: In a `PrecisionCampaign`, the time that the run was given or has spent.
        y: The `m` outputs. A run that failed keeps those that it has.
        yvar: Their `m` noise variances, if they were told.
        dy: Their `m x d` gradients, if they were told.
        seconds: How long the simulator took, if `run` called it.
        error: Why the run failed.
    """

    id: int
    status: str
    x: Vector
    asked: Vector | None = None
    time: float | None = None
    y: Outputs | None = None
    yvar: Outputs | None = None
    dy: Outputs | None = None
    seconds: float | None = None
    error: str | None = None

    @property
    def incomplete(self) -> bool:
        """Whether it has some outputs, and lacks others."""
        return None in (self.y or ())

    def is_completed_by(self, outcome: Outcome) -> bool:
        """Whether the outcome has an output that this run lacks, and none that disagrees."""
        new = outcome.get("y", ())
        if not self.y or len(new) != len(self.y):
            return False
        pairs = [(a, b) for a, b in zip(self.y, new, strict=True) if b is not None]
        return any(a is None for a, _ in pairs) and all(
            a is None or math.isclose(a, b, rel_tol=1e-14) for a, b in pairs
        )

    def updated(self, outcome: Outcome) -> "Run":
        """The run with this outcome. Where that has gaps, it keeps the outputs that it had."""
        new = replace(self, **{"error": None, **outcome})
        if not (self.y and new.incomplete and new.y is not self.y) or _kind(self) != _kind(new):
            return new
        filled: dict[str, Any] = {
            name: tuple(
                b if b is not None else a for a, b in zip(old, getattr(new, name), strict=True)
            )
            for name in ("y", "yvar", "dy")
            if (old := getattr(self, name))
        }
        new = replace(new, **filled)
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


def failure(cause: str) -> Outcome:
    """The outcome of a run that gave no result."""
    return {"status": "failed", "error": cause}


def read_outcomes(k: int, dim: int, Y: Any, Yvar: Any = None, dY: Any = None) -> list[Outcome]:
    """Split `k` results by run. One with NaN or infinity has failed, but keeps the rest."""
    Y = as_array(Y, "Y")
    if Y.ndim < 2 and (k == 1 or Y.size == k):
        Y = Y.reshape(k, -1)
    if Y.ndim != 2 or len(Y) != k or Y.size == 0:
        raise ValueError(
            f"Y must have shape ({k},) or {k} x m, one row for each point, but has shape {Y.shape}."
        )
    parts = {"Y": Y}
    if Yvar is not None:
        Yvar = as_array(Yvar, "Yvar")
        parts["Yvar"] = _shaped(Yvar if Yvar.ndim else np.full(Y.shape, Yvar), "Yvar", Y.shape)
        if (Yvar < 0).any():
            raise ValueError("Yvar is a variance, and must not be negative.")
    if dY is not None:
        parts["dY"] = _shaped(as_array(dY, "dY"), "dY", (*Y.shape, dim))

    finite = {name: np.isfinite(part).reshape(*Y.shape, -1).all(-1) for name, part in parts.items()}
    usable = np.logical_and.reduce(list(finite.values()))

    def outcome(row: int) -> Outcome:
        values = {
            name.lower(): tuple(
                _frozen(entry) if kept else None
                for entry, kept in zip(part[row].tolist(), usable[row], strict=True)
            )
            for name, part in parts.items()
        }
        for name, part in parts.items():
            if not finite[name][row].all():
                cause = failure(f"{name} is NaN or infinite: {part[row].tolist()}")
                return cause | values if usable[row].any() else cause
        return {"status": "done", **values}

    return [outcome(row) for row in range(k)]


def check_alike(runs: Iterable[Run]) -> None:
    """Refuse results that one model cannot hold together."""
    kinds = dict.fromkeys(_kind(run) for run in runs if run.y and run.status != "retracted")
    if len(kinds) > 1:
        first, other, *_ = kinds
        raise ValueError(f"All results must be alike, but the first has {first}, and one {other}.")


def parse_run(entry: Any, dim: int, timed: bool) -> Run:
    """The run that an entry of a file stands for. `timed` says if runs have a `time`."""
    try:
        names = [field.name for field in fields(Run)]
        if not isinstance(entry, dict) or not set(names[:3]) <= set(entry) <= set(names):
            raise ValueError(f"the keys must be {names[:3]} and any of {names[3:]}")
        run = Run(**{name: _frozen(value) for name, value in entry.items()})
        check_choice(run.status, "status", STATUSES)
        if type(run.id) is not int or not isinstance(run.error, str | None):
            raise ValueError("id must be a whole number, and error a text")
        whole = run.status in ("done", "retracted")
        if not (run.y if whole else run.y is None or run.incomplete):
            raise ValueError("a run has y if it is done, and otherwise at most a part of it")
        if timed != (run.time is not None):
            raise ValueError("a run has a time in a PrecisionCampaign, and only there")
        m = len(run.y) if isinstance(run.y, tuple) else 1
        shapes = {"x": (dim,), "asked": (dim,), "y": (m,), "yvar": (m,), "dy": (m, dim)}
        for name, shape in (shapes | {"time": (), "seconds": ()}).items():
            if (value := getattr(run, name)) is None and name != "x":
                continue
            if name in ("y", "yvar", "dy") and run.incomplete and len(value) == m:
                value = tuple(v for v, y in zip(value, run.y or (), strict=True) if y is not None)
                shape = (max(len(value), 1), *shape[1:])
            if not is_numbers(value, shape):
                raise ValueError(f"{name} must hold finite numbers, in shape {shape}")
            if name in ("yvar", "time", "seconds") and np.min(value) < 0:
                raise ValueError(f"{name} must not be negative")
    except (TypeError, ValueError) as error:
        raise ValueError(f"in the run {entry!r:.200}, {error}") from None
    return run


def is_numbers(value: Any, shape: tuple[int, ...] = ()) -> bool:
    """Whether a value from a file is finite numbers, in nested tuples of the given shape."""
    if not shape:
        return type(value) in (int, float) and math.isfinite(value)
    return (
        isinstance(value, tuple)
        and len(value) == shape[0]
        and all(is_numbers(item, shape[1:]) for item in value)
    )


def _kind(run: Run) -> str:
    return (
        f"{len(run.y or ())} output(s) {'with' if run.yvar else 'without'} Yvar "
        f"and {'with' if run.dy else 'without'} dY"
    )


def _shaped(values: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Give `values` the axes of length 1 that it leaves out."""
    if values.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"{name} must have shape {shape}, but has shape {values.shape}.")
    return values.reshape(shape)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
