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

    Only a campaign's own statuses are obeyed. Another table's may mean anything.
    """
    name = "run_status" if "run_status" in rest.names else "status"
    if not rest.has(name):
        return set()
    statuses = [plain(cell) for cell in rest.column(name)]
    rows = range(len(sheet))
    if not _is_own(sheet):
        if found := sorted(set(statuses) & set(_NOT_DONE)):
            warn_user(
                f"The column 'status' marks some rows as {' or '.join(found)}, but is obeyed only "
                "in a campaign's own to_frame(). Every row with a result is read. Drop any that "
                "are no runs, and leave the result of a failed one blank."
            )
    else:
        filled = [row for row in rows if not blank[row].any()]
        if cancelled := [row for row in filled if statuses[row] == "cancelled"]:
            warn_user(
                f"The rows {cancelled} have results, but are skipped as cancelled. To use them, "
                "set their status to 'done'."
            )
        if failed := [row for row in filled if statuses[row] == "failed"]:
            warn_user(
                f"The rows {failed} are marked as failed, but have results, which are used. Set "
                "their status to 'done', or leave the results blank."
            )
    # Whoever made the table, a pending row without a result has nothing to lose.
    waiting = {row for row in rows if statuses[row] == "pending" and blank[row].all()}
    taken_back = {row for row in rows if statuses[row] in _TAKEN_BACK}
    return waiting | taken_back if _is_own(sheet) else waiting


def own_variances(sheet: Table, rest: Table, outputs: object) -> Table | None:
    """The noise variances that a campaign's own table has for the `outputs`, if it has any."""
    if not isinstance(outputs, Table) or not (_is_own(sheet) or "status" in rest.names):
        return None
    wanted = [f"{name}_var" for name in outputs.names]
    return rest.named(wanted) if set(wanted) <= set(rest.names) else None


def _is_own(sheet: Table) -> bool:
    return all(map(sheet.has, BOOKKEEPING))
