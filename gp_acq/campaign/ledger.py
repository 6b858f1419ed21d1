"""The record of a campaign's runs. Each change is saved before it takes effect, or not at all."""

import math
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from gp_acq._checks import working_dtype
from gp_acq._files import to_json
from gp_acq.campaign.matching import match, same, stranded_by_rounding
from gp_acq.campaign.runs import Outcome, Run, Vector, check_alike
from gp_acq.campaign.storage import CampaignFile
from gp_acq.domains import Domain
from gp_acq.emulator.tables import Names

# Results may be told from several threads. One mutex for all ledgers leaves them picklable.
_changing = threading.RLock()


class Ledger:
    """Runs in the order of their last change, their names, the fits' history and the last fit."""

    fit: Mapping[str, Any] = {}
    names = Names()
    partial = False

    def __init__(
        self,
        domain: Domain,
        settings: dict[str, Any],
        file: CampaignFile | None,
        runs: Iterable[Run] = (),
        history: Iterable[dict[str, Any]] = (),
        fit: Mapping[str, Any] | None = None,
        names: Names | None = None,
    ) -> None:
        self.domain, self.file, self.fit, self.names = domain, file, fit or {}, names or Names()
        self.partial = bool(settings.get("partial"))
        self.runs = {run.id: run.counted(self.partial) for run in runs}
        self.history = list(history)
        self._settings = to_json(settings)
        self._noiseless = settings.get("noise") == 0

    def having(self, *statuses: str) -> list[Run]:
        """The runs with one of these statuses."""
        return [run for run in self.runs.values() if run.status in statuses]

    @property
    def num_outputs(self) -> int | None:
        """m, once a run has shown it."""
        results = (run.y for run in self.runs.values() if run.y and run.status != "retracted")
        return len(next(results, self.names.outputs or ())) or None

    def column(self, runs: Sequence[Run], name: str) -> Tensor:
        """The runs' `y`, `yvar` or `dy`, with NaN for an output that has no value."""
        gap = (math.nan,) * self.domain.dim if name == "dy" else math.nan
        return self.tensor([[gap if v is None else v for v in getattr(run, name)] for run in runs])

    def tensor(self, values: Any) -> Tensor:
        """Numbers on the domain's device, in float64: an emulator needs it to interpolate."""
        device = self.domain.bounds.device
        return torch.tensor(values, dtype=working_dtype(device), device=device)

    def points(self, runs: Sequence[Run]) -> Tensor:
        """The `k x d` inputs of `runs`, with the domain's dtype and device."""
        points = self.domain.bounds.new_tensor([run.x for run in runs])
        return points.reshape(len(runs), self.domain.dim)

    def distances(self, points: Any, runs: Sequence[Run]) -> np.ndarray:
        """`k x len(runs)` largest differences in one input, as shares of that input's range."""
        return cdist(self._scaled(points), self._scaled([run.x for run in runs]), "chebyshev")

    def commit(self, changed: Sequence[Run] = (), names: Names | None = None) -> None:
        """Add or replace runs."""
        with _changing:
            runs = dict(self.runs)
            for run in changed:
                runs.pop(run.id, None)
                runs[run.id] = run.counted(self.partial)
            try:
                self._adopt(runs, names or self.names)
            except KeyboardInterrupt:  # Finish, or the file could hold a result that we lack.
                self._adopt(runs, names or self.names)
                raise

    def check(self, results: Sequence[Run]) -> None:
        """Refuse results that would make every later fit fail."""
        changed = {run.id for run in results}
        known = [run for run in self.runs.values() if run.y and run.status != "retracted"]
        check_alike([*known[:1], *results])
        exact: dict[Vector, Run] = {}
        for run in (*(run for run in known if run.id not in changed), *results):
            if run.y and not run.incomplete and (self._noiseless or 0 in (run.yvar or ())):
                first = exact.setdefault(run.x, run)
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

    def tell(
        self,
        points: list[Vector],
        outcomes: list[Outcome],
        names: Names,
        timed: bool = False,
        replicate: bool = False,
    ) -> None:
        """Record outcomes under the runs that were asked at these points, or else as new runs."""
        with _changing:
            matches, repeats = match(self, points, outcomes, replicate)
            results, new_id = [], self._next_id()
            for row, (x, outcome) in enumerate(zip(points, outcomes, strict=True)):
                if row in repeats:
                    continue
                if (run := matches.get(row)) is None:
                    run, new_id = Run(new_id, "pending", x), new_id + 1
                elif not same(x, run.x) and self.domain.points is None:
                    run = replace(run, x=x, asked=run.asked or run.x)
                results.append(run.updated(outcome))
            if timed and any(run.time is None for run in results):
                raise ValueError("Give times: some of these points were not asked for.")
            self.check(results)
            if repeats:
                warnings.warn(
                    f"{len(repeats)} of these results were told before, with the same inputs and "
                    "outputs, and are not added again, even if they were retracted. If they are "
                    "new runs, pass replicate=True.",
                    stacklevel=4,
                )
            unasked = [run.x for run in results if run.id not in self.runs]
            if stranded := stranded_by_rounding(self, unasked, matches.values()):
                warnings.warn(
                    f"{stranded} of these points look like pending ones with an input rounded to a "
                    "whole number. They are recorded as new runs, and those stay pending. Cancel "
                    "them, or make that input a range in a Space.",
                    stacklevel=4,
                )
            self.commit(results, names)

    def cancel(self, points: list[Vector]) -> None:
        """Give up the pending or failed runs at these points."""
        with _changing:
            matches, _ = match(self, points, [{}] * len(points))
            if missing := [x for row, x in enumerate(points) if row not in matches]:
                raise ValueError(
                    f"No pending or failed run is at {list(missing[0])}, so nothing was "
                    "cancelled. Pass rows of `pending` or `failed`."
                )
            self.commit([replace(run, status="cancelled") for run in matches.values()])

    def retract(self, ids: Sequence[Any]) -> None:
        """Take back results or failures, and forget the fit that they had a part in."""
        with _changing:
            for id in ids:
                if id not in self.runs or self.runs[id].status not in ("done", "failed"):
                    found = f"is {self.runs[id].status}" if id in self.runs else "does not exist"
                    raise ValueError(
                        f"Run {id!r} {found}, so nothing was retracted. Pass the `id` of a run "
                        "that is done or failed, from `runs` or `to_frame()`."
                    )
            runs = [self.runs[id] for id in dict.fromkeys(ids)]
            left = len(self.having("done")) - sum(run.status == "done" for run in runs)
            before = self.fit, self.history
            self.fit, self.history = {}, [fit for fit in self.history if fit["n"] <= left]
            try:
                status = {run.id: "retracted" if run.y else "cancelled" for run in runs}
                self.commit([replace(run, status=status[run.id]) for run in runs])
            except Exception:
                self.fit, self.history = before
                raise

    def _adopt(self, runs: dict[int, Run], names: Names) -> None:
        if self.file is not None:
            self.file.write(
                settings=self._settings,
                names=to_json(names._asdict()),
                runs=(run.line for run in runs.values()),
                history=map(to_json, self.history),
                fit=to_json(self.fit),
            )
        self.runs, self.names = runs, names

    def _scaled(self, points: Any) -> np.ndarray:
        X = torch.tensor(points, dtype=torch.float64, device="cpu").view(-1, self.domain.dim)
        lower, upper = self.domain.bounds.cpu().to(X)
        U = self.domain.to_unit(X) / upper.abs().clamp_min(1).where(upper == lower, 1.0)
        return self.domain.features(U).numpy()

    def _next_id(self) -> int:
        return max(self.runs, default=-1) + 1
