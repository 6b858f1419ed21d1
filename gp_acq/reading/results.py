"""What came of some runs: their outputs, and any noise, gradients and times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from gp_acq._checks import as_array, warn_user
from gp_acq.reading.containers import Expected, as_table, is_series, listed
from gp_acq.reading.names import match_columns, numbered, places_by_word
from gp_acq.reading.table import Table


@dataclass(frozen=True)
class Results:
    """Those of k runs, in float64 and in the known order of the outputs. NaN marks a blank.

    Attributes:
        Y: The `k x m` outputs.
        names: Theirs, if they have any.
        Yvar: Their noise variances: one for all, `1 x m`, `k x 1` or `k x m`.
        dY: Their `k x m x d` gradients.
        times: The `k` times that the runs spent of a budget.
        seconds: How long each took by the clock.
    """

    Y: np.ndarray
    names: tuple[str, ...] | None = None
    Yvar: np.ndarray | None = None
    dY: np.ndarray | None = None
    times: np.ndarray | None = None
    seconds: np.ndarray | None = None

    def of_rows(self, rows: Sequence[int]) -> Self:
        """Those of some of the runs."""

        def kept(part: np.ndarray | None) -> np.ndarray | None:
            by_run = part is not None and part.shape[:1] == self.Y.shape[:1]
            return part[list(rows)] if part is not None and by_run else part

        return replace(
            self,
            Y=self.Y[list(rows)],
            Yvar=kept(self.Yvar),
            dY=kept(self.dY),
            times=kept(self.times),
            seconds=kept(self.seconds),
        )


class Context(NamedTuple):
    """What is known of some runs before their results are read.

    Attributes:
        k: Their number.
        inputs: A name for each input.
        outputs: The outputs' names, if earlier results had any.
        m: The number of outputs, if there were earlier results.
        table: The table that the points came in, whose rows may have labels.
    """

    k: int
    inputs: tuple[str, ...]
    outputs: tuple[str, ...] | None = None
    m: int | None = None
    table: Table | None = None


def read_results(
    context: Context,
    Y: Any,
    Yvar: Any = None,
    dY: Any = None,
    times: Any = None,
    seconds: Any = None,
    noise: str = "Yvar",
) -> Results:
    """From tables or numbers. `noise` is what the caller calls `Yvar`."""
    values, names, order = _outputs(Y, context)
    context = context._replace(outputs=names, m=values.shape[1])
    return Results(
        values,
        names,
        Yvar=None if Yvar is None else _variances(Yvar, noise, context, order),
        dY=None if dY is None else _gradients(dY, context)[:, order],
        times=None if times is None else _times(times, "times", context),
        seconds=None if seconds is None else _times(seconds, "seconds", context),
    )


def returned_table(value: Any, k: int) -> Table | None:
    """What a simulator returned for `k` runs, if that has names. Its cells are plain floats.

    A Series that is a column has none: its name is that of whichever input it was computed from.
    """
    table = as_table(value, "The result", Expected(column_fits=k > 1))
    is_column = is_series(value) and (k > 1 or value.name in getattr(table, "names", ()))
    if table is None or not table.names or is_column:
        return None
    return Table(table.what, table.names, tuple(table.numbers().T.tolist()), table.leeway)


def _outputs(given: Any, context: Context) -> tuple[np.ndarray, tuple[str, ...] | None, np.ndarray]:
    """The `k x m` values, their names, and where each output stood among the others in `given`."""
    k, names = context.k, context.outputs
    found = _table_or_array(_with_curves_spread(given, k), "Y", names or (), context)
    order = None
    if isinstance(found, Table):
        places, names = match_columns(found, names, numbered("y", context.m or 0))
        found, order = found.only(places).numbers(), np.argsort(np.argsort(places))
    elif k == 0 and found.size == 0:
        found = found.reshape(0, context.m or 1)
    elif found.ndim < 2 and (k == 1 or found.size == k):
        found = found.reshape(k, -1)
    if found.ndim != 2 or len(found) != k or found.shape[1] == 0:
        raise ValueError(
            f"Y must have shape ({k},) or ({k}, m), one row for each point, but has shape "
            f"{found.shape}."
        )
    if names and found.shape[1] == 1 and not np.isfinite(found).any():  # One NaN fails a run.
        found, order = found.repeat(len(names), 1), None
    if names and found.shape[1] != len(names):
        raise ValueError(f"The outputs are {names}, but Y has {found.shape[1]}.")
    return found, names, np.arange(found.shape[1]) if order is None else order


def _with_curves_spread(given: Any, k: int) -> Any:
    """A dict of outputs, or one for each of `k` runs, with a name for each value of a curve."""
    if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
        return [_spread(row, ()) for row in given]
    return _spread(given, (k,)) if isinstance(given, Mapping) else given


def _spread(outputs: Mapping[Any, Any], runs: tuple[int, ...]) -> Mapping[Any, Any]:
    """`heat` becomes `heat[0]`, `heat[1]`, … if it has several values for each of the `runs`."""
    found = {}
    for name, values in outputs.items():
        is_array = isinstance(values, np.ndarray | Tensor | list | tuple)
        shape = _shape(values) if is_array else ()
        by_run = shape[: len(runs)] == runs or runs == (1,)
        if not by_run or math.prod(shape) <= math.prod(runs):
            found[name] = values
            continue
        curves = as_array(values, str(name)).reshape(*runs, -1)
        found |= {f"{name}[{i}]": column for i, column in enumerate(curves.T)}
    return found


def _shape(values: Any) -> tuple[int, ...]:
    """That of an array, or of nested lists as their first items have it."""
    if isinstance(values, list | tuple):
        return (len(values), *_shape(values[0])) if values else (0,)
    return tuple(getattr(values, "shape", ()))


def _variances(given: Any, what: str, context: Context, order: np.ndarray) -> np.ndarray:
    """Columns that are named after no output are in the order in which Y came."""
    k, m, outputs = context.k, len(order), context.outputs or numbered("y", len(order))
    found = _table_or_array(given, what, outputs, context)
    if isinstance(found, Table):
        if (places := places_by_word(found, outputs)) is not None:
            found, order = found.only(places), np.arange(m)
        elif found.names and len(found.names) != m:
            raise ValueError(
                f"{what} has the columns {found.names}, but needs one for each of {outputs}."
            )
        elif len(found.names) > 1:
            _warn_of_order(found, "output", [outputs[j] for j in np.argsort(order)])
        found = found.numbers()
    if (found < 0).any():
        raise ValueError(f"{what} is a variance, and must not be negative.")
    if found.size == 1:
        return found.reshape(())
    if _has_shape(found, (k, m)) or found.shape == (1, m):
        return found.reshape(-1, m)[:, order]
    if found.shape in ((k,), (k, 1)):
        return found.reshape(k, 1)
    raise ValueError(
        f"{what} must be one number, or have shape ({k},), ({k}, {m}) or (1, {m}), but has shape "
        f"{found.shape}."
    )


def _gradients(given: Any, context: Context) -> np.ndarray:
    """A table has one output's, in a column for each input."""
    shape = (context.k, context.m or 1, len(context.inputs))
    found = _table_or_array(given, "dY", context.inputs, context)
    if isinstance(found, Table):
        if (places := places_by_word(found, context.inputs)) is not None:
            found = found.only(places)
        elif len(found.names) > 1:
            _warn_of_order(found, "input", context.inputs)
        found = found.numbers()
    if not _has_shape(found, shape):
        raise ValueError(f"dY must have shape {shape}, but has shape {found.shape}.")
    return found.reshape(shape)


def _times(given: Any, what: str, context: Context) -> np.ndarray:
    found = _table_or_array(given, what, (), context)
    times = (found.numbers() if isinstance(found, Table) else found).flatten()
    if len(times) not in (1, context.k):
        raise ValueError(
            f"{what} must be {context.k} numbers, or one for all, not {times.tolist()}."
        )
    return np.broadcast_to(times, context.k)


def _table_or_array(
    given: Any, what: str, names: Sequence[str], context: Context
) -> Table | np.ndarray:
    given, row_labels = listed(given), context.table.row_labels if context.table else None
    table = as_table(given, what, Expected(names, row_labels, column_fits=context.k > 1))
    return as_array(given, what) if table is None else table.paired_with(context.table)


def _has_shape(values: np.ndarray, shape: tuple[int, ...]) -> bool:
    """But for axes of length 1, which may be left out."""
    return values.squeeze().shape == tuple(size for size in shape if size != 1)


def _warn_of_order(table: Table, kind: str, wanted: Sequence[str]) -> None:
    warn_user(
        f"The columns {list(table.names)} of {table.what} are taken in order for {list(wanted)}. "
        f"To have them matched, put each {kind}'s name in its column's, as in '{wanted[0]}_...'."
    )
