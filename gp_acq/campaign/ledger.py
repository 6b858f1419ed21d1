"""The record of a campaign's runs. Each change is saved before it takes effect, or not at all."""

import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

from gp_acq._checks import working_dtype
from gp_acq._files import to_json
from gp_acq.campaign.runs import Outcome, Run, Vector, check_alike
from gp_acq.campaign.storage import CampaignFile
from gp_acq.domains import Domain

ROUNDING = 0.01
"""Points count as one if no input differs by more than this share of its range."""

# Results may be told from several threads. One mutex for all ledgers leaves them picklable.
_changing = threading.RLock()


class Ledger:
    """Runs in the order of their last change, the history of the fits, and the last fit."""

    fit: Mapping[str, Any] = {}

    def __init__(
        self,
        domain: Domain,
        settings: dict[str, Any],
        file: CampaignFile | None,
        runs: Iterable[Run] = (),
        history: Iterable[dict[str, Any]] = (),
        fit: Mapping[str, Any] | None = None,
    ) -> None:
        self.domain, self.file, self.fit = domain, file, fit or {}
        self.runs = {run.id: run for run in runs}
        self.history = list(history)
        self._settings = to_json(settings)
        self._noiseless = settings.get("noise") == 0

    def having(self, *statuses: str) -> list[Run]:
        """The runs with one of these statuses."""
        return [run for run in self.runs.values() if run.status in statuses]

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
        lower, upper = np.array(self.domain.bounds.tolist())
        scale = np.where(upper > lower, upper - lower, np.maximum(abs(upper), 1.0))
        others = np.reshape([run.x for run in runs], (len(runs), len(scale)))
        return cdist(np.reshape(points, (-1, len(scale))) / scale, others / scale, "chebyshev")

    def commit(self, changed: Sequence[Run] = ()) -> None:
        """Add or replace runs."""
        with _changing:
            runs = dict(self.runs)
            for run in changed:
                runs.pop(run.id, None)
                runs[run.id] = run
            try:
                self._adopt(runs)
            except KeyboardInterrupt:  # Finish, or the file could hold a result that we lack.
                self._adopt(runs)
                raise

    def check(self, results: Sequence[Run]) -> None:
        """Refuse results that would make every later fit fail."""
        done = self.having("done")
        check_alike([*done[:1], *results])
        exact: dict[Vector, Run] = {}
        for run in (*done, *results):
            if run.y and (self._noiseless or 0 in (run.yvar or ())):
                first = exact.setdefault(run.x, run)
                if (first.y, first.dy) != (run.y, run.dy):
                    raise ValueError(
                        f"The noise is given as 0, but {list(run.x)} would have two results: "
                        f"{first.y} and {run.y}. Leave one out, or let the noise be learned."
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

    def tell(self, points: list[Vector], outcomes: list[Outcome], timed: bool = False) -> None:
        """Record outcomes under the runs that were asked at these points, or else as new runs."""
        with _changing:
            matches, repeats = self._match(points, outcomes)
            results, new_id = [], self._next_id()
            for row, (x, outcome) in enumerate(zip(points, outcomes, strict=True)):
                if row in repeats:
                    continue
                if (run := matches.get(row)) is None:
                    run, new_id = Run(new_id, "pending", x), new_id + 1
                elif x != run.x and self.domain.points is None:
                    run = replace(run, x=x, asked=run.asked or run.x)
                results.append(replace(run, **{"error": None, **outcome}))
            if timed and any(run.time is None for run in results):
                raise ValueError("Give times: some of these points were not asked for.")
            self.check(results)
            if repeats:
                warnings.warn(
                    f"{len(repeats)} of these results were told before, with the same inputs and "
                    "outputs, and are not added again.",
                    stacklevel=4,
                )
            self.commit(results)

    def cancel(self, points: list[Vector]) -> None:
        """Give up the pending or failed runs at these points."""
        with _changing:
            matches, _ = self._match(points, [{}] * len(points))
            if missing := [x for row, x in enumerate(points) if row not in matches]:
                raise ValueError(
                    f"No pending or failed run is at {list(missing[0])}, so nothing was "
                    "cancelled. Pass rows of `pending` or `failed`."
                )
            self.commit([replace(run, status="cancelled") for run in matches.values()])

    def _adopt(self, runs: dict[int, Run]) -> None:
        if self.file is not None:
            lines = (run.line for run in runs.values())
            self.file.write(self._settings, lines, map(to_json, self.history), to_json(self.fit))
        self.runs = runs

    def _match(
        self, points: list[Vector], outcomes: list[Outcome]
    ) -> tuple[dict[int, Run], set[int]]:
        """The open run that each row answers, and the rows that repeat a recorded result."""
        matches: dict[int, Run] = {}
        repeats: set[int] = set()

        def pair(status: str, reach: Any) -> dict[int, Run]:
            rows = [row for row in range(len(points)) if row not in matches and row not in repeats]
            taken = {run.id for run in matches.values()}
            runs = [run for run in self.having(status) if run.id not in taken]
            distance = self.distances([points[row] for row in rows], runs)
            near = distance <= reach[rows, None]
            if status == "done":
                for i, j in zip(*near.nonzero(), strict=True):
                    near[i, j] = _repeats(outcomes[rows[i]], runs[j])
            # Squares favour two small shifts over a swap, which in 1-D has the same total length.
            pairs = zip(*linear_sum_assignment(np.where(near, distance**2, 1.0)), strict=True)
            return {rows[i]: runs[j] for i, j in pairs if near[i, j]}

        exact, rounded = np.zeros(len(points)), np.full(len(points), ROUNDING)
        on_pool = self.domain.points is not None
        if on_pool:  # A row of the pool is itself, and not a rounding of its neighbour.
            X = torch.tensor(points, dtype=torch.float64, device="cpu")
            rounded[self.domain.contains(X).numpy()] = np.finfo(np.float32).eps
        matches |= pair("pending", exact)
        repeats |= pair("done", rounded if on_pool else exact).keys()
        matches |= pair("failed", exact)
        matches |= pair("pending", rounded)
        matches |= pair("failed", rounded)
        return matches, repeats

    def _next_id(self) -> int:
        return max(self.runs, default=-1) + 1


def _repeats(outcome: Outcome, run: Run) -> bool:
    return "y" in outcome and all(getattr(run, name) == value for name, value in outcome.items())
