"""The bookkeeping in a campaign's own table, when that is read again."""

import numpy as np

from gp_acq._checks import warn_user
from gp_acq.reading.cells import plain
from gp_acq.reading.table import Table

BOOKKEEPING = ("id", "status", "seconds", "error")
"""The columns that `to_frame` adds. One whose name is taken has `run_` before it."""

_TAKEN_BACK = ("cancelled", "retracted")
_NOT_DONE = ("pending", "failed", *_TAKEN_BACK)


def skipped_rows(sheet: Table, rest: Table, blank: np.ndarray) -> set[int]:
    """The rows that are no runs. `rest` is the sheet less inputs and results, which may be `blank`.

    Only a campaign's own table has any. Another's `status` may mean anything.
    """
    name = "run_status" if "run_status" in rest.names else "status"
    if not rest.has(name):
        return set()
    statuses = [plain(cell) for cell in rest.column(name)]
    if not _is_own(sheet):
        if found := sorted(set(statuses) & set(_NOT_DONE)):
            warn_user(
                f"The column 'status' marks some rows as {' or '.join(found)}, but is obeyed only "
                "in a campaign's own to_frame(). Every row is read. Drop any that are no runs, "
                "and leave the result of a failed one blank."
            )
        return set()
    skipped = set()
    for row, status in enumerate(statuses):
        if status in _TAKEN_BACK or (status == "pending" and blank[row].all()):
            skipped.add(row)
    if filled := [row for row in skipped if statuses[row] == "cancelled" and not blank[row].any()]:
        warn_user(
            f"The rows {filled} have results, but are skipped as cancelled. To use them, set their "
            "status to 'done'."
        )
    return skipped


def own_variances(sheet: Table, rest: Table, outputs: object) -> Table | None:
    """The noise variances that a campaign's own table has for the `outputs`, if it has any."""
    if not isinstance(outputs, Table) or not (_is_own(sheet) or "status" in rest.names):
        return None
    wanted = [f"{name}_var" for name in outputs.names]
    return rest.named(wanted) if set(wanted) <= set(rest.names) else None


def _is_own(sheet: Table) -> bool:
    return all(map(sheet.has, BOOKKEEPING))
