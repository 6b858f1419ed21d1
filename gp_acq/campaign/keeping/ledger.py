"""The record of a campaign's runs. Each change is saved before it takes effect, or not at all."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gp_acq._checks import working_dtype
from gp_acq._files import Record, to_json
from gp_acq.campaign.keeping.file import CampaignFile
from gp_acq.campaign.keeping.matching import Matcher
from gp_acq.campaign.keeping.notes import Memory, Step
from gp_acq.campaign.keeping.runs import Outcome, Run, Vector, check_alike
from gp_acq.campaign.keeping.telling import Telling
from gp_acq.domains import Domain
from gp_acq.reading import Names

# Results may be told from several threads. One mutex for all ledgers leaves them picklable.
_changing = threading.RLock()


class Contents(NamedTuple):
    """All that changes as a campaign goes on."""

    runs: Sequence[Run] = ()
    names: Names = Names()
    history: Sequence[Step] = ()
    memory: Memory = Memory()


class Rules(NamedTuple):
    """What the settings say of results.

    Attributes:
        partial: Whether a run that lacks some outputs counts as done.
        noise_is_set: Whether the settings say what the noise is, so that results may not.
        noiseless: Whether a point can have only one result.
        timed: Whether each run has a time.
        clocked: Whether the costs of levels are learned from the runs' seconds.
    """

    partial: bool = False
    noise_is_set: bool = False
    noiseless: bool = False
    timed: bool = False
    clocked: bool = False


class Ledger:
    """Runs in the order of their last change, with the rest of the `Contents`.

    Args:
        domain: Where runs may go.
        rules: For results.
        settings: As the file is to hold them.
        file: Where each change is saved, if anywhere.
        contents: What there is so far.
    """

    def __init__(
        self,
        domain: Domain,
        rules: Rules,
        settings: Record,
        file: CampaignFile | None,
        contents: Contents,
    ) -> None:
        self.domain, self.rules, self.file = domain, rules, file
        self.runs = {run.id: run.counted(rules.partial) for run in contents.runs}
        self.names, self.memory = contents.names, contents.memory
        self.history = list(contents.history)
        self._settings = to_json(settings)

    def having(self, *statuses: str) -> list[Run]:
        """The runs with one of these statuses."""
        return [run for run in self.runs.values() if run.status in statuses]

    @property
    def taken(self) -> Tensor:
        """The points of the runs that are done, pending or failed."""
        return self.points(self.having("done", "pending", "failed"))

    @property
    def num_outputs(self) -> int | None:
        """m, once a run or the outputs' names have shown it."""
        results = (run.y for run in self.runs.values() if run.has_result)
        return len(next(results, self.names.outputs) or ()) or None

    def column(self, runs: Sequence[Run], name: str) -> Tensor:
        """The runs' `y`, `yvar` or `dy`, with NaN for an output that has no value."""
        gap = (math.nan,) * self.domain.dim if name == "dy" else math.nan
        return self.tensor([[gap if v is None else v for v in getattr(run, name)] for run in runs])

    def tensor(self, values: Sequence[object]) -> Tensor:
        """Numbers on the domain's device, in float64: an emulator needs it to interpolate."""
        device = self.domain.bounds.device
        return torch.tensor(values, dtype=working_dtype(device), device=device)

    def points(self, runs: Sequence[Run]) -> Tensor:
        """The `k x d` inputs of `runs`, with the domain's dtype and device."""
        points = self.domain.bounds.new_tensor([run.x for run in runs])
        return points.reshape(len(runs), self.domain.dim)

    def commit(self, changed: Sequence[Run] = (), names: Names | None = None) -> None:
        """Add or replace runs."""
        with _changing:
            runs = dict(self.runs)
            for run in changed:
                runs.pop(run.id, None)
                runs[run.id] = run.counted(self.rules.partial)
            try:
                self._adopt(runs, names or self.names)
            except KeyboardInterrupt:  # Finish, or the file could hold a result that we lack.
                self._adopt(runs, names or self.names)
                raise

    def check(self, results: Sequence[Run]) -> None:
        """Refuse results that would make every later fit fail."""
        if self.rules.timed and any(run.time is None for run in results):
            raise ValueError("Give times: some of these points were not asked for.")
        known = [run for run in self.runs.values() if run.has_result]
        check_alike([*known[:1], *results])
        changed = {run.id for run in results}
        unchanged = [run for run in known if run.id not in changed]
        first_at: dict[Vector, Run] = {}
        for run in filter(self._is_exact, [*unchanged, *results]):
            first = first_at.setdefault(run.x, run)
            if (first.y, first.dy) != (run.y, run.dy):
                raise ValueError(
                    f"The noise is given as 0, but {list(run.x)} would have two results: "
                    f"{first.y} and {run.y}. Retract one, or let the noise be learned."
                )

    def ask(self, X: Tensor, times: Sequence[float] | None = None) -> list[Run]:
        """Add pending runs at the `k x d` points."""
        with _changing:
            first = self._next_id()
            runs = [
                Run(first + row, "pending", tuple(x), time=times[row] if times else None)
                for row, x in enumerate(X.to(self.domain.bounds).tolist())
            ]
            self.commit(runs)
        return runs

    def tell(self, X: Tensor, outcomes: list[Outcome], names: Names, replicate: bool) -> None:
        """Record outcomes under the runs that they belong to, or else as new runs."""
        with _changing:
            telling = Telling(self._matcher(X), outcomes, replicate)
            results = telling.results(self._next_id())
            self.check(results)
            self._check_seconds(results)
            telling.warn()
            self.commit(results, names)

    def cancel(self, X: Tensor) -> None:
        """Give up the pending or failed runs at these points."""
        with _changing:
            matcher = self._matcher(X)
            found = matcher.unfinished()
            if missing := [x for row, x in enumerate(matcher.points) if row not in found]:
                raise ValueError(
                    f"No pending or failed run is at {list(missing[0])}, so nothing was "
                    "cancelled. Pass rows of `pending` or `failed`."
                )
            self.commit([replace(run, status="cancelled") for run in found.values()])

    def retract(self, ids: Sequence[int]) -> None:
        """Take back results or failures, and forget the fit that they had a part in."""
        with _changing:
            runs = [self._retractable(id) for id in dict.fromkeys(ids)]
            left = len(self.having("done")) - sum(run.status == "done" for run in runs)
            retracted = [replace(run, status="retracted" if run.y else "cancelled") for run in runs]
            before = self.memory, self.history
            self.memory, self.history = Memory(), [step for step in self.history if step.n <= left]
            try:
                self.commit(retracted)
            except Exception:
                self.memory, self.history = before
                raise

    def _check_seconds(self, results: Sequence[Run]) -> None:
        """Data from elsewhere may go without."""
        asked = {run.id for run in self.having("pending")}
        untimed = any(run.y and run.seconds is None and run.id in asked for run in results)
        if self.rules.clocked and untimed:
            raise ValueError(
                "The costs of the levels are learned from how long runs take, so pass seconds= "
                "with their results. Or state the costs, as in Fidelity({'coarse': 1, 'fine': 16})."
            )

    def _retractable(self, id: int) -> Run:
        run = self.runs.get(id)
        if run is None or run.status not in ("done", "failed"):
            found = "does not exist" if run is None else f"is {run.status}"
            raise ValueError(
                f"Run {id!r} {found}, so nothing was retracted. Pass the `id` of a run that is "
                "done or failed, from `runs` or `to_frame()`."
            )
        return run

    def _is_exact(self, run: Run) -> bool:
        has_no_noise = self.rules.noiseless or 0 in (run.yvar or ())
        return bool(run.y) and not run.incomplete and has_no_noise

    def _matcher(self, X: Tensor) -> Matcher:
        return Matcher(self.domain, list(self.runs.values()), list(map(tuple, X.tolist())))

    def _adopt(self, runs: dict[int, Run], names: Names) -> None:
        if self.file is not None:
            self.file.write(
                settings=self._settings,
                names=to_json(names._asdict()),
                runs=(run.line for run in runs.values()),
                history=(to_json(vars(step)) for step in self.history),
                fit=to_json(self.memory.stored()),
            )
        self.runs, self.names = runs, names

    def _next_id(self) -> int:
        return max(self.runs, default=-1) + 1
