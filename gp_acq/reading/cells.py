"""Single cells and names, as people type them."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar
from unicodedata import normalize

T = TypeVar("T")

_BLANKS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}


def plain(text: object) -> str:
    """A name or label without its letter case, stray spaces or Unicode variants."""
    words = normalize("NFKC", str(text)).replace("\ufeff", "").split()
    return " ".join(words).casefold()


def matching(wanted: object, known: Iterable[T]) -> list[T]:
    """Those of the names or labels `known` that `wanted` is a way of writing."""
    written = plain(wanted)
    return [item for item in known if plain(item) == written]


def is_blank(cell: object) -> bool:
    """Whether a cell is empty, in any of the ways in which readers say so."""
    if isinstance(cell, numbers.Real):
        return math.isnan(cell)
    return cell is None or plain(cell) in _BLANKS


def number_in(label: Any) -> float | None:
    """The number that a name or a label is or spells, if it is any."""
    try:
        return float(label)
    except (TypeError, ValueError):
        return None


def as_float(cell: Any, row: int, name: str) -> float:
    """The number in a cell, which may be text, or NaN if it is blank."""
    if type(cell) is float:
        return cell
    if is_blank(cell):
        return math.nan
    try:
        if isinstance(cell, str):  # Python reads 1_0 as ten.
            return float(cell.replace("\u2212", "-").replace("_", "?"))
        return float(cell)
    except (TypeError, ValueError):
        comma = isinstance(cell, str) and "," in cell
        fix = "If the comma marks decimals or thousands, tell the reader so" if comma else "Mend it"
        raise bad_cell(cell, row, name, f"is no number. {fix}") from None


def bad_cell(cell: object, row: int, name: str, cause: str) -> ValueError:
    """The error for a cell that cannot be used."""
    return ValueError(f"In row {row} (counting from 0), column {name!r}: {cell!r} {cause}.")
