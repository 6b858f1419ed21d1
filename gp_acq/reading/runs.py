"""Points together with their results, which may be columns of the same table."""

import re
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import is_pandas_index
from torch import Tensor

from gp_acq._checks import as_points, warn_user
from gp_acq.reading import statuses
from gp_acq.reading.cells import is_blank, number_in
from gp_acq.reading.containers import as_table, listed
from gp_acq.reading.names import Names, numbered
from gp_acq.reading.points import Inputs, expected_of_inputs, input_columns, points_in, read_points
from gp_acq.reading.results import Context, Results, read_results
from gp_acq.reading.table import Table


class Batch(NamedTuple):
    """Some runs, read and checked.

    Attributes:
        X: Their `k x d` points. A tensor keeps its dtype and device, and all else is float64.
        names: Those that are known now.
        from_sheet: Whether the points came in named columns, where a blank may mean "not yet run".
    """

    X: Tensor
    results: Results
    names: Names
    from_sheet: bool


def read_runs(
    X: Any,
    Y: Any,
    domain: Inputs,
    names: Names,
    m: int | None = None,
    *,
    noise: str = "Yvar",
    **more: Any,
) -> Batch:
    """Read the arguments of `tell` or `Emulator.fit`. Blank rows of a table are dropped.

    Args:
        X: The inputs.
        Y: The outputs. If X is a table, this may name some of its columns, or be `None`.
        domain: Reads the inputs' cells.
        names: Those that are known so far.
        m: The number of outputs, if it is known.
        noise: What the caller calls `Yvar`.
        **more: Any of `read_results`' other keywords. Each may name columns too.
    """
    is_one_table, X = Y is X, listed(X)
    given = {"Y": X if is_one_table else Y, **more}
    given = {what: _unless_index(value) for what, value in given.items()}
    expected = expected_of_inputs(domain, names.inputs)
    asked_for = [name for value in given.values() for name in _texts(value)]
    table = as_table(X, "X", expected._replace(names=[*expected.names, *asked_for]))
    if table is not None and table.names:
        if is_one_table and len(table.names) > domain.dim:
            given["Y"] = None
        return _of_sheet(table, given, domain, names, m, noise)

    if isinstance(X, list | tuple) and not X and asked_for:  # A sheet without rows.
        given = dict.fromkeys(given) | {"Y": []}
    elif Y is None or not _are_numbers(asked_for):
        raise ValueError(
            "X has no named columns, so the results must be a table, a tensor, an array or a "
            "list of numbers."
        )
    points = read_points(X if table is None else table, domain, names.inputs)
    points = as_points(points, "X", domain.dim, allow_empty=True)
    context = Context(len(points), names.of_inputs(domain), names.outputs, m, table)
    results = read_results(context, **given, noise=noise)
    return Batch(points, results, names._replace(outputs=results.names), from_sheet=False)


def _of_sheet(
    sheet: Table, given: dict[str, Any], domain: Inputs, names: Names, m: int | None, noise: str
) -> Batch:
    rest = sheet
    for what, value in given.items():
        if wanted := _column_names(value, sheet):
            given[what] = sheet.named(wanted)
            rest = rest.without(wanted)
        else:
            _warn_if_labels(value, what, sheet)
    if given["Y"] is None:
        outputs = _unnamed_outputs(rest, domain, names, m)
        given["Y"], rest = sheet.named(outputs), rest.without(outputs)
    inputs, input_names = input_columns(rest, domain, names.inputs)
    names = names._replace(inputs=input_names)
    rest = rest.without(names.of_inputs(domain))

    if noise == "Yvar" and "Yvar" in given and given["Yvar"] is None:
        given["Yvar"] = statuses.own_variances(sheet, rest, given["Y"])
    context = Context(len(sheet), names.of_inputs(domain), names.outputs, m, sheet)
    results = read_results(context, **given, noise=noise)

    blank_results = np.isnan(results.Y)
    skipped = statuses.skipped_rows(sheet, rest, blank_results)
    rows = [
        row
        for row in range(len(sheet))
        if row not in skipped and not (blank_results[row].all() and _is_blank(inputs, row, domain))
    ]
    X = as_points(points_in(inputs, domain, rows), "X", domain.dim, allow_empty=True)
    return Batch(X, results.of_rows(rows), names._replace(outputs=results.names), from_sheet=True)


def _unnamed_outputs(rest: Table, domain: Inputs, names: Names, m: int | None) -> tuple[str, ...]:
    """The columns of results, if the call names none: the known ones, or else the only one left."""
    if names.outputs:
        return names.outputs
    rest = rest.without([*names.of_inputs(domain), *(domain.columns or ())])
    count = m or sum(rest.has(f"y{j}") for j in range(len(rest.names))) or 1
    if all(map(rest.has, numbered("y", count))):
        return numbered("y", count)
    left = rest.without([*statuses.BOOKKEEPING, "", "Unnamed: 0"]).names
    if len(left) != 1:
        raise ValueError(
            f"Say which of the columns {list(left)} hold the results: pass a name, or a list of "
            "names, as Y."
        )
    warn_user(
        f"The column {left[0]!r} is taken for the results, since it alone is no input. To confirm "
        f"that, pass {left[0]!r} as Y."
    )
    return left


def _is_blank(inputs: Table, row: int, domain: Inputs) -> bool:
    """Whether a row has no input filled in. One that is fixed may have been filled in for it."""
    fixed = domain.fixed()
    names = inputs.names or ("",) * len(inputs.columns)
    free = (cells for name, cells in zip(names, inputs.columns, strict=True) if name not in fixed)
    return all(is_blank(cells[row]) for cells in free)


def _column_names(value: object, sheet: Table) -> list[str]:
    """The columns that an argument names. Text is a name, unless it is a number that names none."""
    texts = _texts(value)
    are_numbers = _are_numbers(texts) and not all(map(sheet.has, texts))
    return [] if are_numbers else [name for text in texts for name in _spelled_out(text, sheet)]


def _spelled_out(name: str, sheet: Table) -> list[str]:
    """The columns `name[0]`, `name[1]` and so on, if the name is a curve's. Else itself."""
    if sheet.has(name):
        return [name]
    pattern = re.compile(rf"{re.escape(name)}\[\d+\]")
    length = sum(pattern.fullmatch(column) is not None for column in sheet.names)
    return [f"{name}[{i}]" for i in range(length)] or [name]


def _warn_if_labels(value: object, what: str, sheet: Table) -> None:
    items = value if isinstance(value, list | tuple) else [value]
    if items and all(isinstance(item, int | float) and sheet.has(f"{item:.15g}") for item in items):
        warn_user(
            f"{what} is read as the numbers {items}, though columns have those labels. To name the "
            f"columns, write them as text: {list(map(str, items))}."
        )


def _unless_index(value: Any) -> Any:
    """A pandas Index, such as some of a frame's `columns`, as a list."""
    return value.tolist() if is_pandas_index(value) else value


def _texts(value: object) -> list[str]:
    items = value if isinstance(value, list | tuple) else [value]
    return [str(item) for item in items] if all(isinstance(item, str) for item in items) else []


def _are_numbers(texts: list[str]) -> bool:
    return None not in map(number_in, texts)
