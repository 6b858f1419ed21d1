"""A campaign's runs as a table."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from gp_acq._checks import check_choice
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.runs import Outputs
from gp_acq.reading.table import Column


def to_frame(ledger: Ledger, library: str | None) -> Any:
    """One row for each run, in the order of their ids."""
    check_choice(library, "library", (None, "pandas", "polars", "dict"))
    columns = _columns(ledger)
    installed = (name for name in ("pandas", "polars") if find_spec(name))
    library = library or next(installed, "dict")
    if library == "dict":
        return columns
    options = {"strict": False} if library == "polars" else {}
    return import_module(library).DataFrame(columns, **options)


def _columns(ledger: Ledger) -> dict[str, Column]:
    runs = sorted(ledger.runs.values(), key=lambda run: run.id)
    inputs = ledger.names.of_inputs(ledger.domain)
    rows = ledger.domain.values(ledger.tensor([run.x for run in runs]).view(-1, len(inputs)))
    own: dict[str, Column] = {name: [row[j] for row in rows] for j, name in enumerate(inputs)}

    def add(entries: Sequence[Outputs | None], suffix: str) -> None:
        outputs = ledger.names.of_outputs(ledger.num_outputs or 1)
        for j, name in enumerate(outputs):
            # A retracted result may have had another number of outputs.
            cells = [
                entry[j] if entry and len(entry) == len(outputs) else None for entry in entries
            ]
            own[_free(name + suffix, own, "output")] = list(cells)

    def bookkeeping(*fields: str) -> dict[str, Column]:
        return {_free(name, own, "run"): [getattr(run, name) for run in runs] for name in fields}

    add([run.y for run in runs], "")
    if any(run.yvar for run in runs):
        add([run.yvar for run in runs], "_var")
    timed = bookkeeping("time") if any(run.time is not None for run in runs) else {}
    return bookkeeping("id", "status") | own | timed | bookkeeping("seconds", "error")


def _free(name: str, taken: dict[str, Column], prefix: str) -> str:
    return f"{prefix}_{name}" if name in taken else name
