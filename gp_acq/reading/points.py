"""Points of a domain, from a table or from numbers."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from gp_acq._checks import as_array, as_tensor, warn_user
from gp_acq.reading.cells import number_in
from gp_acq.reading.containers import Expected, as_table, listed
from gp_acq.reading.names import Named, match_columns, may_go_in_order, numbered
from gp_acq.reading.table import Column, Leeway, Table


class Inputs(Named, Protocol):
    """What the reader needs of a domain, which says what these are."""

    columns: tuple[str, ...] | None
    categories: Mapping[int, Sequence[object]]

    def fixed(self) -> dict[str, object]: ...
    def numbers(self, columns: Sequence[Column], rows: Sequence[int]) -> list[list[float]]: ...
    def check(self, X: Tensor) -> None: ...


def read_points(
    given: Any, domain: Inputs, known: tuple[str, ...] | None, like: Tensor | None = None
) -> Tensor:
    """`... x d` points without a graph. One point may be flat, and so may several in 1-D."""
    X = read_coordinates(given, domain, known, like).detach()
    return as_rows(X, domain)


def read_coordinates(
    given: Any, domain: Inputs, known: tuple[str, ...] | None = None, like: Tensor | None = None
) -> Tensor:
    """A table's `n x d` points, or numbers in the shape that they have.

    Args:
        given: What the user passed.
        domain: Reads the cells.
        known: The names of an earlier table, if the domain has none.
        like: Has the dtype and device for the result. By default a tensor keeps its own.
    """
    given = listed(given)
    table = as_table(given, "X", expected_of_inputs(domain, known))
    if table is None:
        return _of_numbers(given, domain, like)
    table, _ = input_columns(table, domain, known)
    return points_in(table, domain, range(len(table)), like)


def leaves_out(given: Any, domain: Inputs, column: int) -> bool:
    """Whether some points lack one of the domain's categories: its name, or else a column."""
    table, labels = (
        as_table(given, "X", expected_of_inputs(domain, None)),
        domain.categories[column],
    )
    if table is not None and table.names and domain.names:
        if table.has(domain.names[column]) or not any(map(table.has, domain.names)):
            return False
        # Its labels under another name are a slip, which the reader then reports.
        first_cells = [cells[0] for cells in table.without(domain.names).columns if len(cells)]
        return not any(isinstance(cell, str) and cell in labels for cell in first_cells)
    if table is not None:
        return len(table.columns) == domain.dim - 1
    cells = given if isinstance(given, Tensor | np.ndarray) else np.array(given, dtype=object)
    if cells.ndim >= 2 or domain.dim > 2:
        return cells.shape[-1:] == (domain.dim - 1,)
    flat = cells.flatten().tolist()
    if len(flat) == 2 and flat[column] in range(len(labels)):
        raise ValueError(
            f"{flat} could be one point with its level, or two points without. Give one point to "
            "a row."
        )
    return not any(isinstance(cell, str) for cell in flat)


def read_unbound(given: Any, what: str) -> tuple[Any, tuple[str, ...] | None]:
    """The numbers that a domain is made of, and their names. What is no table stays as it is."""
    given = listed(given)
    table = as_table(given, what, Expected())
    if table is None:
        return given, None
    named = len(set(table.names)) == len(table.columns)
    return table.numbers(), table.names if named else None


def label_indices(values: Sequence[float], labels: Sequence[object]) -> list[int] | None:
    """The index of the label that each number is, or `None` if one of them is no label."""
    index_of = {number_in(label): index for index, label in enumerate(labels)}
    return [index_of[x] for x in values] if all(x in index_of for x in values) else None


def as_rows(X: Tensor, domain: Named) -> Tensor:
    """Check that the last axis is the inputs'."""
    d = domain.dim
    if X.ndim < 2 and (d == 1 or X.numel() in (0, d)):
        X = X.reshape(-1, d)
    if X.ndim < 2 or X.shape[-1] != d:
        raise ValueError(
            f"X must have shape n x {d}, one point to a row, but has shape {tuple(X.shape)}."
        )
    return X


def expected_of_inputs(domain: Inputs, known: tuple[str, ...] | None) -> Expected:
    """What shows how a container of points is laid out."""
    return Expected(domain.names or known or domain.columns or (), column_fits=domain.dim == 1)


def input_columns(
    table: Table, domain: Inputs, known: tuple[str, ...] | None
) -> tuple[Table, tuple[str, ...] | None]:
    """The d columns of the inputs, and the names by which to match the next table."""
    if not table.names:
        return table, known
    if domain.names:
        return _by_own_names(table, domain, domain.names), None
    usual, columns = numbered("x", domain.dim), domain.columns or ()
    # Until a table has brought names, a campaign's own rows have the usual ones.
    if known is None and any(map(table.has, columns)) and not all(map(table.has, usual)):
        known = columns
    places, names = match_columns(table, known, usual)
    if len(places) != domain.dim:
        raise ValueError(
            f"X must have {domain.dim} columns, but has {names}. Pass just those, or give the "
            "inputs names with a Space."
        )
    return table.only(places), names


def points_in(
    table: Table, domain: Inputs, rows: Sequence[int], like: Tensor | None = None
) -> Tensor:
    """Some rows of the `input_columns`. Without names, they are read as an array would be."""
    if table.names:
        return as_tensor(
            np.reshape(domain.numbers(table.columns, rows), (-1, domain.dim)), "X", like
        )
    cells = np.array(table.columns, dtype=object).T[list(rows)]
    return _of_numbers(cells, domain, like)


def _by_own_names(table: Table, domain: Inputs, names: tuple[str, ...]) -> Table:
    left_out = {name: value for name, value in domain.fixed().items() if not table.has(name)}
    complete = all(table.has(name) or name in left_out for name in names)
    if not complete and table.leeway == Leeway.ANY and may_go_in_order(table.names, names, "X"):
        return Table("X", (), table.columns)
    constant = ([value] * len(table) for value in left_out.values())
    return Table("X", (*table.names, *left_out), (*table.columns, *constant)).named(names)


def _of_numbers(given: Any, domain: Inputs, like: Tensor | None) -> Tensor:
    """A category is its index here, unless the rows hold labels that are no numbers."""
    if isinstance(given, Tensor):
        X = as_tensor(given, "X", like)
    elif domain.categories and (rows := _rows_with_labels(given, domain.dim)) is not None:
        return as_tensor(domain.numbers(rows.T.tolist(), range(len(rows))), "X", like)
    else:
        X = as_tensor(torch.from_numpy(as_array(given, "X")), "X", like)
    if domain.categories and X.numel():
        points = as_rows(X, domain)
        domain.check(points)
        if not isinstance(given, Tensor):
            _warn_if_labels(points, domain)
    return X


def _rows_with_labels(given: Any, d: int) -> np.ndarray | None:
    try:
        if not np.isnan(as_array(given, "X")).any():
            return None
    except ValueError:
        pass
    cells = np.array(given, dtype=object)
    has_labels = any(isinstance(cell, str | None) for cell in cells.flat)
    fits = cells.shape[-1:] == (d,) if d > 1 else cells.ndim < 3
    return cells.reshape(-1, d) if has_labels and fits and cells.ndim < 3 else None


def _warn_if_labels(X: Tensor, domain: Inputs) -> None:
    """Warn of a column of indices that could as well be one of labels."""
    for j, labels in domain.categories.items():
        values = X[..., j].unique().tolist()
        as_labels = label_indices(values, labels) or values
        if moved := [a for a, b in zip(values, as_labels, strict=True) if a != b]:
            name = domain.names[j] if domain.names else f"x{j}"
            warn_user(
                f"In an array a category is its index, so {moved[0]:g} for {name!r} means the "
                f"label {labels[int(moved[0])]!r}. But these numbers are labels too. Pass a table "
                "to have them read as labels, or a tensor to confirm that they are indices."
            )
