"""A table, whichever container it came in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from gp_acq._checks import warn_user
from gp_acq.reading.cells import as_float, matching, plain

Column = list[object]
Labels = tuple[object, ...]

_MOST_SHOWN = 20  # Of a table's columns, in a message.


class Leeway(IntEnum):
    """When columns may be taken in their order, with a warning, because their names do not match.

    This keeps the meaning of calls from before each container's names were read.
    """

    NONE = 0
    """Never. A dict has no order that means anything."""
    LEARNED = 1
    """In place of names that were only learned from an earlier table. This is a frame."""
    ANY = 2
    """Also in place of a `Space`'s names: named tuples, numbers, or a header of several rows."""


@dataclass(frozen=True)
class Table:
    """Columns of equal length.

    Attributes:
        what: The argument that it came as, for messages.
        names: One for each column, or none at all if they are merely numbered.
        row_labels: Those of a pandas index or of a dict's keys.
        keyed: Whether they are a dict's keys, so that the rows have no order of their own.
    """

    what: str
    names: tuple[str, ...]
    columns: tuple[Column, ...]
    leeway: Leeway = Leeway.NONE
    row_labels: Labels | None = None
    keyed: bool = False

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def __repr__(self) -> str:
        return f"a table of {len(self)} rows with the columns {list(self.names)}"

    def has(self, name: str) -> bool:
        """Whether a column has this name, but for letter case and stray spaces."""
        return bool(matching(name, self.names))

    def places(self, wanted: Sequence[str]) -> list[int]:
        """Where the columns with these names are. Each must be there once."""
        places_of: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places_of.setdefault(plain(name), []).append(place)
        found, spoken_for = [], set(wanted)
        for name in wanted:
            # Two names may differ only in their case, and each then keeps its own column.
            alike = places_of.get(plain(name), [])
            alike = [j for j in alike if not _is_other(self.names[j].strip(), name, spoken_for)]
            if len(alike) != 1:
                raise self._not_found(name, alike)
            found += alike
        return found

    def column(self, name: str) -> Column:
        """The one with this name."""
        return self.columns[self.places([name])[0]]

    def only(self, places: Iterable[int]) -> Self:
        """With just these columns, in this order."""
        places = list(places)
        names = tuple(self.names[j] for j in places) if self.names else ()
        return replace(self, names=names, columns=tuple(self.columns[j] for j in places))

    def named(self, wanted: Sequence[str]) -> Self:
        """With just the columns of these names, which it then spells as they are given."""
        return replace(self.only(self.places(wanted)), names=tuple(wanted), leeway=Leeway.NONE)

    def without(self, unwanted: Iterable[str]) -> Self:
        """Less any columns of these names."""
        dropped: set[str] = set()
        for name in unwanted:
            dropped.update([name] if name in self.names else matching(name, self.names))
        return self.only(j for j, name in enumerate(self.names) if name not in dropped)

    def numbers(self) -> np.ndarray:
        """The cells as an `n x m` array, with NaN for a blank."""
        found = np.empty((len(self), len(self.columns)))
        for j, cells in enumerate(self.columns):
            name = self.names[j] if self.names else str(j)
            found[:, j] = [as_float(cell, row, name) for row, cell in enumerate(cells)]
        return found

    def paired_with(self, inputs: "Table | None") -> Self:
        """With its rows in the order of the `inputs` that they belong to."""
        if inputs is None or inputs.row_labels is None or self.row_labels is None:
            return self
        reordered = is_reordering(self.row_labels, inputs.row_labels)
        if not (self.keyed or inputs.keyed):
            if reordered:
                warn_of_order(inputs.what, self.what)
            return self
        if self.row_labels == inputs.row_labels:
            return self
        if not reordered:
            raise ValueError(
                f"The rows of {self.what} have other labels than those of {inputs.what}. To pair "
                "them by position, pass a list."
            )
        place = {label: row for row, label in enumerate(self.row_labels)}
        if len(place) < len(self):
            raise ValueError(f"The rows of {self.what} cannot be paired: some share a label.")
        rows = [place[label] for label in inputs.row_labels]
        columns = tuple([cells[row] for row in rows] for cells in self.columns)
        return replace(self, columns=columns, row_labels=inputs.row_labels)

    def _not_found(self, name: str, alike: list[int]) -> ValueError:
        if alike:
            rivals = [self.names[j] for j in alike]
            return ValueError(f"{self.what} has several columns for {name!r}: {rivals}.")
        shown, hidden = list(self.names[:_MOST_SHOWN]), len(self.names) - _MOST_SHOWN
        more = f" and {hidden} more" if hidden > 0 else ""
        message = f"{self.what} has no column {name!r}. Its columns are {shown!r:.1000}{more}."
        if len(self.names) == 1 and any(mark in self.names[0] for mark in ";\t,|"):
            message += " They were not split, so give the reader the file's separator."
        return ValueError(message)


def is_reordering(a: Labels | None, b: Labels | None) -> bool:
    """Whether these are the same row labels in different orders."""
    return a is not None and b is not None and a != b and len(a) == len(b) and set(a) == set(b)


def warn_of_order(first: str, second: str) -> None:
    """Rows are paired by position, though pandas itself would pair them by their index."""
    warn_user(
        f"{first} and {second} have the same index in different orders. Their rows are paired by "
        f"position. To pair them by index pass {second}.loc[{first}.index], and by position "
        f"{second}.reset_index(drop=True)."
    )


def _is_other(spelling: str, name: str, wanted: set[str]) -> bool:
    return spelling != name and spelling in wanted
