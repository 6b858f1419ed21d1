"""What `Campaign` and `PrecisionCampaign` share."""

import json
import math
import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any, ClassVar, Self

from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_number, as_points, warn_user
from gp_acq.campaign.intake import Intake
from gp_acq.campaign.keeping.frame import to_frame
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.runs import Run
from gp_acq.campaign.keeping.stored import read
from gp_acq.campaign.opening import open_campaign, stored_keywords
from gp_acq.campaign.pickles import pilot_of_release
from gp_acq.campaign.running.goal import Goal
from gp_acq.campaign.running.runner import Manner, Runner
from gp_acq.campaign.steering.pilot import Pilot
from gp_acq.campaign.steering.settings import Settings
from gp_acq.campaign.steering.start import can_fit
from gp_acq.domains import Domain
from gp_acq.emulator.predictor import Emulator
from gp_acq.reading import read_points


class BaseCampaign:
    """The user's side of a campaign. It joins reading, keeping, running and steering."""

    _settings_type: ClassVar[type[Settings]]
    _pilot_type: ClassVar[type[Pilot[Any]]]

    def __init__(self, path: str | os.PathLike[str] | None, **settings: Any) -> None:
        self._pilot = open_campaign(self._settings_type, self._pilot_type, settings, path)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_pilot" not in state:
            state["_pilot"] = pilot_of_release(self._settings_type, self._pilot_type, state)
        vars(self).update(state)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **settings: Any) -> Self:
        """Open a stored campaign. Nothing is locked or written until it is changed.

        Args:
            path: The campaign's file. Another process may be running it.
            **settings: What a file cannot hold, such as a `kernel`, or a `Region` as `domain` (or
                just its function, as `inside`). Any other setting replaces the stored one. A new
                `domain` may have other ranges or more labels, and every run is kept.
        """
        stored = read(path, cls._settings_type.kind)
        keywords = stored_keywords(stored, settings) | {"path": stored}
        with nullcontext() if settings else stored.file.parsing():
            return cls(**keywords)

    @property
    def domain(self) -> Domain:
        """Where runs may go."""
        return self._ledger.domain

    @property
    def X(self) -> Tensor:
        """The `n x d` inputs of the results, in the order in which they came."""
        return self._ledger.points(self._ledger.having("done"))

    @property
    def Y(self) -> Tensor:
        """The `n x m` outputs, in float64. With `partial`, one that is missing is NaN."""
        done = self._ledger.having("done")
        return self._ledger.column(done, "y").reshape(len(done), -1 if done else 1)

    @property
    def pending(self) -> Tensor:
        """The `k x d` points that were asked for, and not yet told or cancelled."""
        return self._ledger.points(self._ledger.having("pending"))

    @property
    def failed(self) -> Tensor:
        """The `k x d` points whose runs failed. `runs` has the causes."""
        return self._ledger.points(self._ledger.having("failed"))

    @property
    def spent(self) -> float:
        """The cost of the runs that are done, failed or pending. By default it is their seconds."""
        return self._pilot.costs.spent

    @property
    def runs(self) -> list[dict[str, Any]]:
        """Every run as it stands in the file, with its `id`, `status`, `x`, `y` or `error`."""
        return [json.loads(run.line) for run in self._ledger.runs.values()]

    @property
    def history(self) -> list[dict[str, Any]]:
        """For each fit: `n`, `loo_error`, `fit_seconds`, `ask_seconds` and `run_seconds`."""
        return [asdict(step) for step in self._ledger.history]

    @property
    def model(self) -> Model:
        """The stationary float64 BoTorch model of all results so far, fitted when it is needed."""
        return self._pilot.learner.stationary()

    @property
    def emulator(self) -> Emulator:
        """The predictor from all results so far. It is the one that places the runs."""
        return self._pilot.emulator()

    def failure_chance(self, X: Any) -> Any:
        """The chance that a run fails at each of the `k x d` points, as learned so far.

        It is the overall rate unless failures show a pattern. Tensors give tensors.
        """
        chance = self._pilot.failures.chance(self._points(X).to(self._ledger.tensor([])))
        return chance.to(X.device) if isinstance(X, Tensor) else chance.cpu().numpy()

    def to_frame(self, library: str | None = None) -> Any:
        """All runs as a table: `id`, `status`, the inputs, the outputs, and what else is known.

        Args:
            library: `"pandas"`, `"polars"`, or `"dict"` for a dict of columns. The default is the
                first of these that is installed.
        """
        return to_frame(self._ledger, library)

    def cancel(self, X: Any) -> None:
        """Give up pending or failed runs at the `k x d` points, which may then be asked again."""
        if len(points := self._points(X)):
            self._ledger.cancel(points)

    def retract(self, id: int | Iterable[int]) -> None:
        """Take back a result, or several, by `id`. The file keeps it, marked as retracted."""
        ids: Any = id.tolist() if hasattr(id, "tolist") else id
        self._ledger.retract(list(ids) if isinstance(ids, Iterable) else [ids])

    def close(self) -> None:
        """Let another process write the file. All is saved already; a `with` block calls this."""
        if self._ledger.file is not None:
            self._ledger.file.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        counts = (f"{len(self._ledger.having(s))} {s}" for s in ("done", "pending", "failed"))
        return f"<{self._settings_type.kind}: {', '.join(counts)}>"

    @property
    def _ledger(self) -> Ledger:
        return self._pilot.ledger

    def _points(self, X: Any) -> Tensor:
        points = read_points(X, self.domain, self._ledger.names.inputs)
        return as_points(points, "X", self.domain.dim, allow_empty=True)

    def _ask(self, q: int, left: float = math.inf) -> list[Run]:
        if self._ledger.file is not None:
            self._ledger.file.claim()  # Refuse a second writer before the work, not after it.
        return self._ledger.ask(*self._pilot.plan(q, left))

    def _asked(self, runs: list[Run], named: bool) -> Tensor | list[dict[str, Any]]:
        """Their points, as a tensor or a list of dicts."""
        X = self._ledger.points(runs)
        return self.domain.records(X, self._ledger.names.inputs) if named else X

    def _run(
        self,
        simulator: Callable[..., Any],
        manner: Manner,
        goal: Goal,
        target_error: float | None,
        progress: bool,
    ) -> None:
        ledger, pilot = self._ledger, self._pilot
        if target_error is not None:
            target_error = as_number(target_error, "target_error", positive=True)

        def next_runs(limit: int, running: list[Run]) -> list[Run]:
            k = int(min(limit, goal.room(running)))
            if k <= 0 or pilot.has_reached(target_error):
                return []
            if waiting := [run for run in ledger.having("pending") if run not in running]:
                return waiting[:k]
            k, left = int(min(k, pilot.room())), goal.left()
            return self._ask(k, left) if k and left else []

        def report() -> None:
            error = ledger.history[-1].loo_error if ledger.history else None
            goal.show(bar, loo_error=error, failed=len(ledger.having("failed")))

        manner = manner._replace(retries=not goal.has_budget)
        runner = Runner(simulator, manner, ledger, next_runs, Intake(ledger).returned, report)
        with ledger.file.reserved() if ledger.file else nullcontext(), goal.bar(progress) as bar:
            runner.run()
            if can_fit(ledger):
                pilot.learner.current()
                ledger.commit()  # Saves the last fit.
                report()
        if not pilot.has_reached(target_error):
            self._warn_if_short(goal, target_error)

    def _warn_if_short(self, goal: Goal, target_error: float | None) -> None:
        if goal.room([]) > 0 and goal.left() > 0 and self._pilot.room() < 1:
            warn_user("The campaign ended early: its Pool has no points left.")
        elif goal.has_budget and goal.room([]) > 0 and not can_fit(self._ledger):
            warn_user(
                "The budget ran out before there were the two results that an emulator needs, "
                "which with a Fidelity must be of the last level. Raise it, and look at any "
                "failures in `runs`."
            )
        elif target_error is not None:
            error = self._pilot.error() if can_fit(self._ledger) else math.inf
            where = "above" if error > target_error else "before it could confirm"
            warn_user(
                f"The campaign ended {where} its target_error of {target_error:g}. The estimate is "
                f"{error:.2g}, and must stay below the target for some runs. Allow more."
            )
