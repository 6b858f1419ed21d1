"""From frames, Series, dicts and records to a `Table`. narwhals recognizes the libraries' types."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_into_series
from narwhals.exceptions import DuplicateError
from torch import Tensor

from gp_acq._checks import warn_user
from gp_acq.reading.cells import is_blank, plain
from gp_acq.reading.table import Column, Labels, Leeway, Table, is_reordering, warn_of_order


class Expected(NamedTuple):
    """What is known of a table beforehand. It tells a container's rows from its columns.

    Attributes:
        names: Some that its columns should have.
        row_labels: Those of the table that it goes with.
        column_fits: Whether a single column of several cells could be all of it.
    """

    names: Sequence[str] = ()
    row_labels: Labels | None = None
    column_fits: bool = False

    def has_name_among(self, labels: Sequence[object]) -> bool:
        """Whether any of these labels is one of the `names`."""
        wanted = set(map(plain, self.names))
        return any(plain(_name(label)) in wanted for label in labels if label is not None)

    def has_rows(self, labels: Sequence[object]) -> bool:
        """Whether these are the `row_labels`, in any order."""
        return self.row_labels is not None and set(labels) == set(self.row_labels)


class _Line(NamedTuple):
    """A row or a column, with a label for each cell."""

    name: object
    labels: Labels
    cells: Column


def listed(given: Any) -> Any:
    """An iterator, such as `itertuples()`, as a list. It could be read only once."""
    return list(given) if isinstance(given, Iterator) else given


def as_table(given: Any, what: str, expected: Expected) -> Table | None:
    """The table that `given` is, or `None` if it has no names or labels at all."""
    if isinstance(given, Table):
        return given
    if isinstance(given, Tensor | numbers.Number | str | None):
        return None
    if isinstance(given, np.ndarray) and given.dtype.names is None:
        return None
    if isinstance(given, np.ndarray):
        return _of_structured_array(given, what)
    if isinstance(given, Mapping):
        return _of_dict(given, what, expected)
    if hasattr(given, "collect_schema") and not is_into_dataframe(given):
        raise ValueError(f"{what} is a lazy frame. Pass its collect().")
    if is_into_dataframe(given):
        return _of_frame(given, what, expected)
    if is_series(given):
        return _of_series(given, what, expected)
    if _is_record(given):
        return _of_columns(_record(given), what, Leeway.ANY)
    if isinstance(given, list | tuple) and given and all(map(_is_labelled, given)):
        return _of_list(given, what, expected)
    return None


def is_series(given: object) -> bool:
    """Whether it is a Series of pandas, polars or their like."""
    return not isinstance(given, np.ndarray | Tensor) and is_into_series(given)


def _of_frame(given: Any, what: str, expected: Expected) -> Table | None:
    try:
        frame = nw.from_native(given, eager_only=True)
    except DuplicateError:
        if not expected.names:
            return None
        raise ValueError(f"{what} has two columns of one name: {list(given.columns)}.") from None
    columns = [column.to_list() for column in frame.iter_columns()]
    return _table(frame.columns, columns, what, Leeway.LEARNED, _index(frame))


def _of_structured_array(given: np.ndarray, what: str) -> Table:
    fields = {name: given[name] for name in given.dtype.names or ()}
    return _of_columns(_without_index(fields, given), what, Leeway.LEARNED)


def _of_series(given: Any, what: str, expected: Expected) -> Table:
    line = _line(given)
    if _is_row(line, expected):
        return _table(line.labels, [[cell] for cell in line.cells], what, Leeway.LEARNED)
    return _table([line.name or None], [line.cells], what, Leeway.LEARNED, line.labels or None)


def _is_row(line: _Line, expected: Expected) -> bool:
    """Names decide whether a Series is a row or a column, and failing that its length does."""
    if _has_wanted_text(line.labels, expected) and len(line.cells) > 1:
        return True
    if not line.labels or expected.has_name_among([line.name]):
        return False
    if len(line.cells) > 1:
        return not expected.column_fits
    if expected.has_name_among(line.labels):
        return True
    unnamed = not isinstance(line.name, str)
    return unnamed and _has_text(line.labels) and not expected.has_rows(line.labels)


def _of_dict(given: Mapping[Any, Any], what: str, expected: Expected) -> Table:
    keys, values = tuple(given), list(given.values())
    if values and all(isinstance(value, Mapping) or _is_indexed(value) for value in values):
        return _of_nested(given, what, expected)
    is_column = not any(map(_is_column, values)) and not expected.has_name_among(keys)
    if is_column and expected.column_fits and expected.has_rows(keys):
        return Table(what, (), (values,), row_labels=keys, keyed=True)
    return _of_columns(given, what, Leeway.NONE)


def _of_nested(given: Mapping[Any, Any], what: str, expected: Expected) -> Table:
    """A dict of dicts or of Series. Its keys may label either the columns or the rows."""
    lines = [_line(value)._replace(name=key) for key, value in given.items()]
    keyed = any(isinstance(value, Mapping) for value in given.values())
    outer, inner = tuple(given), lines[0].labels
    are_rows = _are_rows(outer, inner, expected)
    if are_rows is None and _has_text(outer) != _has_text(inner):
        are_rows = _has_text(inner)
    if are_rows is None and keyed:
        raise ValueError(
            f"{what} is a dict of dicts, and nothing shows which keys name its columns. Pass the "
            "frame itself, or to_dict('list')."
        )
    if are_rows is None and len(outer) == len(inner):
        warn_user(f"Each Series in {what} is read as a column. If they are rows, pass a frame.")
    if are_rows:
        return replace(_of_rows(lines, what, Leeway.NONE), row_labels=outer, keyed=True)
    return _of_labelled_columns(lines, what, keyed)


def _of_list(given: Sequence[Any], what: str, expected: Expected) -> Table:
    """A list of rows, unless it holds Series whose names or labels show them to be columns."""
    lines = list(map(_line, given))
    outer, inner = tuple(line.name for line in lines), lines[0].labels
    if all(map(is_series, given)):
        are_rows = _are_rows(outer, inner, expected)
        if are_rows is False:
            return _of_labelled_columns(lines, what, keyed=False)
        if are_rows is None and any(outer) and _has_text(outer) and not _has_text(inner):
            warn_user(
                f"Each Series in {what} is read as a row, though they are named {list(outer)}. If "
                "they are columns, pass a dict of them or a frame."
            )
        if not inner:
            lines = [line._replace(labels=tuple(range(len(line.cells)))) for line in lines]
    dicts = all(isinstance(row, Mapping) for row in given)
    table = _of_rows(lines, what, Leeway.NONE if dicts else Leeway.ANY)
    return table if None in outer else replace(table, row_labels=outer)


def _are_rows(outer: Labels, inner: Labels, expected: Expected) -> bool | None:
    """Whether lines that are named `outer` and labelled `inner` are rows, if anything shows it."""
    if expected.has_name_among(outer) != expected.has_name_among(inner):
        return expected.has_name_among(inner)
    outer_are_rows, inner_are_rows = expected.has_rows(outer), expected.has_rows(inner)
    if outer_are_rows == inner_are_rows:
        return None
    # A Series that was given no labels has 0, 1, 2, …, which may match the rows' by chance.
    by_chance = _is_count(inner) and len(inner) == len(outer)
    return None if by_chance else outer_are_rows


def _of_rows(rows: Sequence[_Line], what: str, leeway: Leeway) -> Table:
    """A cell that a row lacks is blank. `csv.DictReader` puts surplus cells under `None`."""
    if any(len(set(row.labels)) < len(row.labels) for row in rows):
        raise ValueError(f"{what} has two columns of one name: {list(rows[0].labels)}.")
    for number, row in enumerate(rows):
        surplus = row.cells[row.labels.index(None)] if None in row.labels else None
        if isinstance(surplus, list) and not all(map(is_blank, surplus)):
            raise ValueError(
                f"In {what}, row {number} (counting from 0) has more cells than the header: "
                f"{surplus}. If a comma marks decimals, use a reader that can be told so."
            )
    records = [dict(zip(row.labels, row.cells, strict=True)) for row in rows]
    labels = list(dict.fromkeys(key for record in records for key in record if key is not None))
    columns = [[record.get(label) for record in records] for label in labels]
    return _table(labels, columns, what, leeway)


def _of_labelled_columns(columns: Sequence[_Line], what: str, keyed: bool) -> Table:
    """Dicts are joined by their keys, and Series by position."""
    names = [column.name for column in columns]
    if keyed:
        by_label = _of_rows(columns, what, Leeway.NONE)  # Its rows are these columns.
        labels = tuple(dict.fromkeys(label for column in columns for label in column.labels))
        cells = [list(row) for row in zip(*by_label.columns, strict=True)]
        return replace(_table(names, cells, what, Leeway.NONE, labels), keyed=True)
    cells = [column.cells for column in columns]
    return _table(names, cells, what, Leeway.NONE, _common_index(columns))


def _of_columns(given: Mapping[Any, Any], what: str, leeway: Leeway) -> Table:
    """A single value stands for all rows, but a list of one is a column that is too short."""
    if any(isinstance(value, Mapping) for value in given.values()):
        raise ValueError(
            f"Some columns of {what} are dicts, and some are not. Make them all lists."
        )
    columns = {name: _cells(value) for name, value in given.items() if _is_column(value)}
    n = max(map(len, columns.values()), default=1)
    cells = [columns.get(name, [value] * n) for name, value in given.items()]
    indexed = [
        _line(value)._replace(name=key) for key, value in given.items() if _is_indexed(value)
    ]
    return _table(list(given), cells, what, leeway, _common_index(indexed))


def _common_index(columns: Sequence[_Line]) -> Labels | None:
    """That of the first of some Series, which are joined by position."""
    for column in columns:
        if is_reordering(columns[0].labels, column.labels):
            warn_of_order(str(columns[0].name), str(column.name))
    if not columns:
        return None
    return columns[0].labels or None


def _table(
    labels: Sequence[object],
    columns: Sequence[Column],
    what: str,
    leeway: Leeway,
    row_labels: Labels | None = None,
) -> Table:
    if len(set(map(len, columns))) > 1:
        lengths = dict(zip(labels, map(len, columns), strict=True))
        raise ValueError(f"The columns of {what} differ in length: {lengths}.")
    if leeway is not Leeway.NONE and not _has_text(labels):
        leeway = Leeway.ANY
    return Table(what, _names(labels, what), tuple(columns), leeway, row_labels)


def _names(labels: Sequence[object], what: str) -> tuple[str, ...]:
    """The names in a header. A lone number is no name, and nor are the numbers 0, 1, 2, …"""
    if labels and all(isinstance(label, tuple) for label in labels):
        return _names(_naming_row(labels), what)
    if _has_text(labels):
        return tuple(map(_name, labels))
    positions = list(range(len(labels)))
    if len(labels) < 2 or list(labels) == positions:
        return ()
    if set(labels) == set(positions):
        warn_user(
            f"The columns of {what} are numbered {list(labels)!r:.200}. They are taken as they "
            "stand, and not by those numbers. Give them names, or pass an array."
        )
        return ()
    return tuple(map(_name, labels))


def _naming_row(header: Sequence[Any]) -> Sequence[object]:
    """Of a header with several rows, the first that tells all the columns apart."""
    for row in zip(*header, strict=False):
        if len(set(row)) == len(row):
            return row
    return [" ".join(map(str, label)) for label in header]


def _name(label: object) -> str:
    if isinstance(label, tuple) and label:
        return _name(label[0])
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def _is_count(labels: Labels) -> bool:
    """0, 1, 2, … is what any Series has that was given no labels."""
    return labels == tuple(range(len(labels)))


def _has_text(labels: Sequence[object]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _has_wanted_text(labels: Labels, expected: Expected) -> bool:
    return _has_text(labels) and expected.has_name_among(labels)


def _line(given: Any) -> _Line:
    if is_series(given):
        series = nw.from_native(given, series_only=True)
        return _Line(series.name, _index(series) or (), series.to_list())
    record = _record(given)
    return _Line(None, tuple(record), list(record.values()))


def _index(given: "nw.DataFrame[Any] | nw.Series[Any]") -> Labels | None:
    index = nw.maybe_get_index(given)
    return None if index is None else tuple(index.tolist())


def _is_indexed(given: object) -> bool:
    return is_series(given) and bool(_line(given).labels)


def _is_labelled(given: object) -> bool:
    return isinstance(given, Mapping) or is_series(given) or _is_record(given)


def _is_record(given: object) -> bool:
    """Whether it is a named tuple, or a row of a structured array or of a database."""
    if isinstance(given, np.void):
        return given.dtype.names is not None
    return hasattr(given, "_fields") or (isinstance(given, Sequence) and hasattr(given, "keys"))


def _record(given: Any) -> Mapping[Any, Any]:
    if isinstance(given, Mapping):
        return given
    if isinstance(given, np.void):
        names = given.dtype.names
    else:
        names = given._fields if hasattr(given, "_fields") else given.keys()
    return _without_index(dict(zip(names or (), given, strict=True)), given)


def _without_index(fields: dict[str, Any], given: object) -> dict[str, Any]:
    """pandas' `itertuples` and `to_records` put the index first. It is no input and no result."""
    first = next(iter(fields), "")
    of_itertuples = isinstance(given, tuple) and first == "Index"
    of_to_records = isinstance(given, np.recarray | np.record) and first == "index"
    if not (of_itertuples or of_to_records):
        return fields
    if np.asarray(fields[first]).dtype.kind == "f":  # Floats are taken for data.
        return fields
    return {name: value for name, value in fields.items() if name != first}


def _is_column(values: object) -> bool:
    has_axis = getattr(values, "ndim", 1) > 0
    return not isinstance(values, str) and hasattr(values, "__len__") and has_axis


def _cells(values: Any) -> Column:
    if is_series(values):
        return _line(values).cells
    if isinstance(values, set | frozenset):
        raise ValueError(f"The set {values!r:.200} cannot be a column, since it has no order.")
    if len(getattr(values, "shape", ())) == 2 and values.shape[1] == 1:
        values = values[:, 0]
    return list(values.tolist() if hasattr(values, "tolist") else values)
