"""One run of the simulator, and how results become runs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from gp_acq._checks import check_choice
from gp_acq._files import to_json

Vector = tuple[float, ...]
Outcome = dict[str, Any]
"""The fields of a `Run` that a result sets."""


@dataclass(frozen=True)
class Run:
    """One run, as it stands in the campaign's file.

    Attributes:
        id: A number that is the run's own for good.
        status: `"pending"`, `"done"`, `"failed"` or `"cancelled"`.
        x: The `d` inputs.
        asked: The inputs that were asked for, if the result came back with others.
        time: In a `PrecisionCampaign`, the time that the run was given or has spent.
        y: The `m` outputs.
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
    y: Vector | None = None
    yvar: Vector | None = None
    dy: tuple[Vector, ...] | None = None
    seconds: float | None = None
    error: str | None = None

    @cached_property
    def line(self) -> str:
        """The run as JSON."""
        entries = ((field.name, getattr(self, field.name)) for field in fields(self))
        return to_json({name: value for name, value in entries if value is not None})


def failure(cause: str) -> Outcome:
    """The outcome of a run that gave no result."""
    return {"status": "failed", "error": cause}


def read_outcomes(k: int, dim: int, Y: Any, Yvar: Any = None, dY: Any = None) -> list[Outcome]:
    """Split the results of `k` runs by run. One with a NaN or infinite value has failed."""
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

    def outcome(row: int) -> Outcome:
        for name, part in parts.items():
            if not np.isfinite(part[row]).all():
                return failure(f"{name} is NaN or infinite: {part[row].tolist()}")
        values = {name.lower(): _frozen(part[row].tolist()) for name, part in parts.items()}
        return {"status": "done", **values}

    return [outcome(row) for row in range(k)]


def check_alike(runs: Iterable[Run]) -> None:
    """Refuse results that one model cannot hold together."""
    kinds = dict.fromkeys(
        f"{len(run.y)} output(s) {'with' if run.yvar else 'without'} Yvar "
        f"and {'with' if run.dy else 'without'} dY"
        for run in runs
        if run.y
    )
    if len(kinds) > 1:
        first, other, *_ = kinds
        raise ValueError(f"All results must be alike, but the first has {first}, and one {other}.")


def as_array(values: Any, name: str) -> np.ndarray:
    """Return tensors, arrays and lists of either as a float64 array. NaN is let through."""

    def plain(values: Any) -> Any:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), math.nan).tolist()
        if isinstance(values, Tensor | np.ndarray | np.generic):
            return values.tolist()
        return [plain(value) for value in values] if isinstance(values, list | tuple) else values

    try:
        return np.array(plain(values), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a tensor, array or list of numbers: {error}") from None


def parse_run(entry: Any, dim: int, timed: bool) -> Run:
    """The run that an entry of a file stands for. `timed` says if runs have a `time`."""
    try:
        names = [field.name for field in fields(Run)]
        if not isinstance(entry, dict) or not set(names[:3]) <= set(entry) <= set(names):
            raise ValueError(f"the keys must be {names[:3]} and any of {names[3:]}")
        run = Run(**{name: _frozen(value) for name, value in entry.items()})
        check_choice(run.status, "status", ("pending", "done", "failed", "cancelled"))
        if type(run.id) is not int or not isinstance(run.error, str | None):
            raise ValueError("id must be a whole number, and error a text")
        if (run.status == "done") != bool(run.y):
            raise ValueError("a run has y if it is done, and only then")
        if timed != (run.time is not None):
            raise ValueError("a run has a time in a PrecisionCampaign, and only there")
        m = len(run.y) if isinstance(run.y, tuple) else 1
        shapes = {"x": (dim,), "asked": (dim,), "y": (m,), "yvar": (m,), "dy": (m, dim)}
        for name, shape in (shapes | {"time": (), "seconds": ()}).items():
            if (value := getattr(run, name)) is None and name != "x":
                continue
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


def _shaped(values: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Give `values` the axes of length 1 that it leaves out."""
    if values.squeeze().shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"{name} must have shape {shape}, but has shape {values.shape}.")
    return values.reshape(shape)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
