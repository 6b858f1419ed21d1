"""The names of inputs and outputs, and which of a table's columns has each."""

import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

from gp_acq._checks import warn_user
from gp_acq._files import Record
from gp_acq.reading.cells import matching, plain
from gp_acq.reading.table import Table

_ROW_NUMBERS = re.compile(r"(unnamed: \d+)?")  # What a saved index is called when it is read again.


class Named(Protocol):
    """Whatever has d inputs, which may have names."""

    names: tuple[str, ...] | None

    @property
    def dim(self) -> int: ...


class Names(NamedTuple):
    """The names that inputs and outputs came with at first, by which later tables are matched."""

    inputs: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None

    def of_inputs(self, domain: Named) -> tuple[str, ...]:
        """A name for each input."""
        return domain.names or self.inputs or numbered("x", domain.dim)

    def of_outputs(self, m: int) -> tuple[str, ...]:
        """A name for each of `m` outputs."""
        return self.outputs or numbered("y", m)

    @classmethod
    def restored(cls, stored: Record, d: int, m: int | None) -> Self:
        """From the JSON data of `_asdict`, for `d` inputs and `m` outputs if that is known."""
        names = cls(**{part: found and tuple(found) for part, found in stored.items()})
        for found, count in zip(names, (d, m), strict=True):
            if found and (count not in (None, len(found)) or set(map(type, found)) != {str}):
                raise ValueError(f"the names {found} must be {count} texts")
        return names


class Match(NamedTuple):
    """The `places` of the wanted columns in a table, and the `names` to keep for the next one."""

    places: list[int]
    names: tuple[str, ...] | None


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """The names of inputs or outputs that have none of their own."""
    if (letter, count) == ("y", 1):
        return ("y",)
    return tuple(f"{letter}{j}" for j in range(count))


def match_columns(table: Table, known: tuple[str, ...] | None, usual: tuple[str, ...]) -> Match:
    """Find the columns of the names `known` from earlier tables, or else learn the table's own.

    The `usual` names, such as x0 and x1, stand for positions.
    """
    if not table.names:
        return Match(list(range(len(table.columns))), known)
    written = set(map(plain, table.names))
    wanted = known if known and written & set(map(plain, known)) else usual
    if wanted and written >= set(map(plain, wanted)):
        return Match(table.places(wanted), known)

    places = [j for j, name in enumerate(table.names) if not _ROW_NUMBERS.fullmatch(plain(name))]
    names = tuple(table.names[j] for j in places)
    if known is None:
        if len(set(names)) < len(names):
            raise ValueError(f"{table.what} has two columns of one name: {list(names)}.")
        return Match(places, names)
    were_numbers = all(name.isdecimal() for name in known)  # As in a file without a header.
    if (table.leeway or were_numbers) and may_go_in_order(names, known, table.what):
        return Match(places, known)
    return Match(table.places(known), known)  # Raises, and names the column that is missing.


def may_go_in_order(given: Sequence[str], wanted: Sequence[str], what: str) -> bool:
    """Whether names that do not match may stand for the `wanted` in order. If so, it warns.

    There must be as many, and none may be a wanted name in another place.
    """
    if len(given) != len(wanted):
        return False
    for name, own in zip(given, wanted, strict=True):
        if matching(name, wanted) and not matching(name, [own]):
            return False
    warn_user(
        f"The columns {list(given)!r:.200} of {what} are taken in order for {list(wanted)!r:.200}. "
        "To have them matched by name, rename them. If they are in order, pass an array."
    )
    return True


def places_by_word(table: Table, wanted: Sequence[str]) -> list[int] | None:
    """For each name, the one column that has it as a word, as `lift_var` has `lift`.

    A column with just that name goes first, and then one with `_var` after it.
    """
    found = []
    for name in wanted:
        holders = [column for column in table.names if _spaced(name) in _spaced(column)]
        holders = matching(name, table.names) or matching(f"{name}_var", table.names) or holders
        if len(holders) != 1:
            return None
        found.append(table.names.index(holders[0]))
    return found if len(set(found)) == len(found) > 0 else None


def _spaced(name: str) -> str:
    return re.sub(r"[\W_]+", " ", f" {plain(name)} ")
