"""A campaign's runs as a table."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from gp_acq._checks import check_choice
from gp_acq.campaign.ledger import Ledger


def to_frame(ledger: Ledger, library: str | None) -> Any:
    """One row for each run, in the order of their ids."""
    check_choice(library, "library", (None, "pandas", "polars", "dict"))
    runs = sorted(ledger.runs.values(), key=lambda run: run.id)
    inputs, points = ledger.names.of_inputs(ledger.domain), ledger.tensor([run.x for run in runs])
    rows = ledger.domain.values(points.view(-1, len(inputs)))
    own = {name: [row[j] for row in rows] for j, name in enumerate(inputs)}
    outputs = ledger.names.of_outputs(ledger.num_outputs or 1)
    for field, suffix in [("y", "")] + [("yvar", "_var")] * any(run.yvar for run in runs):
        entries = [getattr(run, field) or () for run in runs]
        for j, name in enumerate(outputs):
            cells = [entry[j] if len(entry) == len(outputs) else None for entry in entries]
            own[_free(name + suffix, own, "output")] = cells

    def kept(*fields: str) -> dict[str, list[Any]]:
        return {_free(name, own, "run"): [getattr(run, name) for run in runs] for name in fields}

    timed = ["time"] * any(run.time is not None for run in runs)
    columns = kept("id", "status") | own | kept(*timed, "seconds", "error")
    library = library or next((name for name in ("pandas", "polars") if find_spec(name)), "dict")
    if library == "dict":
        return columns
    options = {"strict": False} if library == "polars" else {}
    return import_module(library).DataFrame(columns, **options)


def _free(name: str, taken: dict[str, Any], prefix: str) -> str:
    return f"{prefix}_{name}" if name in taken else name
