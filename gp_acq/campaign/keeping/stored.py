"""Reading a campaign's file, and checking that it makes sense."""

import math
import os
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from gp_acq._checks import check_choice
from gp_acq._files import Record
from gp_acq.campaign.keeping.file import CampaignFile
from gp_acq.campaign.keeping.ledger import Contents
from gp_acq.campaign.keeping.notes import Memory, Step
from gp_acq.campaign.keeping.runs import STATUSES, Run, check_alike, frozen
from gp_acq.domains import Box, Domain
from gp_acq.domains.base import stored_tensor
from gp_acq.reading import Names


class Stored(NamedTuple):
    """What a file holds. The `domain` is just the box, if it is code."""

    file: CampaignFile
    settings: Record
    domain: Domain
    contents: Contents


def read(path: str | os.PathLike[str], kind: str) -> Stored:
    """Read and check the file of a campaign of class `kind`."""
    file = CampaignFile(path)
    document = file.read()
    settings = document["settings"]
    with file.parsing():
        domain = _domain(settings["domain"])
        timed = settings["kind"] == "PrecisionCampaign"
        runs = [_run(entry, domain.dim, timed) for entry in document["runs"]]
        if len({run.id for run in runs}) < len(runs):
            raise ValueError("two runs have the same id")
        check_alike(runs)
        done = [run for run in runs if run.status == "done"]
        m = len(done[0].y or ()) if done else None
        names = Names.restored(document["names"], domain.dim, m)
        # Runs may have been taken out by hand, and then the fits to them no longer count.
        history = [step for step in map(_step, document["history"]) if step.n <= len(done)]
        memory = Memory.restored(document["fit"])
        for name in ("seed", "n_init"):
            if type(settings[name]) is not int:
                raise ValueError(f"{name} must be a whole number")
    if settings["kind"] != kind:
        raise ValueError(f"{file.path} holds a {settings['kind']}. Open it with that class.")
    return Stored(file, settings, domain, Contents(runs, names, history, memory))


def _domain(stored: Record) -> Domain:
    return Box(stored_tensor(stored, "bounds")) if "external" in stored else Domain.restored(stored)


def _run(entry: Any, dim: int, timed: bool) -> Run:
    try:
        names = [field.name for field in fields(Run)]
        needed, optional = names[:3], names[3:]
        if not isinstance(entry, dict) or not set(needed) <= set(entry) <= set(names):
            raise ValueError(f"the keys must be {needed} and any of {optional}")
        run = Run(**{name: frozen(value) for name, value in entry.items()})
        _check_status(run)
        if timed != (run.time is not None):
            raise ValueError("a run has a time in a PrecisionCampaign, and only there")
        _check_numbers(run, dim)
    except (TypeError, ValueError) as error:
        raise ValueError(f"in the run {entry!r:.200}, {error}") from None
    return run


def _check_status(run: Run) -> None:
    check_choice(run.status, "status", STATUSES)
    if type(run.id) is not int or not isinstance(run.error, str | None):
        raise ValueError("id must be a whole number, and error a text")
    if run.status in ("done", "retracted"):
        fitting = bool(run.y)
    else:
        fitting = run.y is None or run.incomplete
    if not fitting:
        raise ValueError("a run has y if it is done, and otherwise at most a part of it")


def _check_numbers(run: Run, dim: int) -> None:
    m = len(run.y) if isinstance(run.y, tuple) else 1
    by_output = {"y": (m,), "yvar": (m,), "dy": (m, dim)}
    shapes = {"x": (dim,), "asked": (dim,), **by_output, "time": (), "seconds": ()}
    for name, shape in shapes.items():
        value = getattr(run, name)
        if value is None and name != "x":
            continue
        if name in by_output and run.incomplete and len(value) == m:
            value = tuple(v for v, y in zip(value, run.y or (), strict=True) if y is not None)
            shape = (max(len(value), 1), *shape[1:])
        if not _is_numbers(value, shape):
            raise ValueError(f"{name} must hold finite numbers, in shape {shape}")
        if name in ("yvar", "time", "seconds") and np.min(value) < 0:
            raise ValueError(f"{name} must not be negative")


def _step(entry: Any) -> Step:
    names = [field.name for field in fields(Step)]
    if isinstance(entry, dict) and set(entry) == set(names):
        step = Step(**entry)
        numbers = [step.loo_error or 0, step.fit_seconds, step.ask_seconds, step.run_seconds]
        if type(step.n) is int and all(map(_is_numbers, numbers)):
            return step
    raise ValueError(f"the history entry {entry!r:.200} must hold the numbers {names}")


def _is_numbers(value: object, shape: tuple[int, ...] = ()) -> bool:
    """Whether a value from a file is finite numbers, in nested tuples of the given shape."""
    if not shape:
        return isinstance(value, int | float) and type(value) is not bool and math.isfinite(value)
    if not isinstance(value, tuple) or len(value) != shape[0]:
        return False
    return all(_is_numbers(item, shape[1:]) for item in value)
