"""Keeping a campaign's fit up to date with its results."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from botorch.models.model import Model

from gp_acq._checks import warn_user
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.notes import FitState, Step
from gp_acq.campaign.keeping.runs import Run
from gp_acq.campaign.steering.recipe import Recipe
from gp_acq.campaign.steering.start import of_last_level
from gp_acq.emulator.curves import Basis
from gp_acq.emulator.data import Data, with_nulls
from gp_acq.emulator.fit import Fit, Surprises, restored_fits
from gp_acq.models.fit import assemble, fitting, needs_pooling, tune
from gp_acq.models.fitting.result import Fitted

ALWAYS_REFIT = 200
"""Beyond this many results, what is learned from them waits for a twentieth more."""

_GROWTH = 1.2  # The structure is chosen again once the results have grown by this factor.
_COSTLY_WAIT = 3  # For the last level of a fidelity, it is by that from so many more.

Way = Literal["choose", "refit", "keep"]
"""To choose the structure, to fit its values again, or to keep those and only add the results."""


@dataclass
class Learner:
    """Refits on a schedule, survives a failed fit, and writes the history.

    All that it needs to go on is in the ledger's `FitState`.

    Attributes:
        held: The runs that `fit` holds.
    """

    ledger: Ledger
    recipe: Recipe
    refit_every: int
    fit: Fit | None = None
    held: Sequence[Run] = ()
    _stationary: tuple[Sequence[Run], Model] | None = None

    def current(self) -> Fit:
        """The fit to all results so far, or else the last good one."""
        done = self._results()
        if self.fit is not None and self.held == done:
            return self.fit
        if not self._state.outputs:
            return self._adopt(done, "choose")
        if way := self._due(done):
            try:
                return self._adopt(done, way)
            except Exception as error:
                _warn_of_failure(len(done), error, "hyperparameters")
        try:
            return self._adopt(done, "keep")
        except Exception as error:
            if self.fit is None:
                raise
            _warn_of_failure(len(done), error, f"model, of {len(self.held)} results")
            return self.fit

    def stationary(self) -> Model:
        """The model without structure. Beside a structured one, it is fitted only on demand."""
        if self.recipe.structure is None:
            fit = self.current()
            if fit.data.basis is None and not any(data.pooled for data in fit.data.outputs):
                return fit.model
        done = self._results()
        if self._stationary is None or self._stationary[0] != done:
            data = self._data(done)
            with fitting(data.X, data.dY):
                values = tune(data.outputs, (), None, self.recipe.kernel)
                model = assemble(values, data.outputs, needs_pooling(data.X, data.noise))
            self._stationary = done, model
        return self._stationary[1]

    def unseen(self) -> list[Run]:
        """The results that `fit` lacks, in whole or in part."""
        done = self.ledger.having("done")
        incomplete = [run for run in done[: len(self.held)] if run.incomplete]
        return incomplete + done[len(self.held) :]

    @property
    def _state(self) -> FitState:
        return self.ledger.memory.fit

    def _due(self, done: list[Run]) -> Way | None:
        """What the schedule asks for at these results, beyond adding them."""
        tuned, chosen = self._state.tuned, self._state.chosen
        if chosen > len(done):  # Results have been taken out of the file.
            return "choose"
        way = self._due_at(len(done), tuned, chosen)
        if way == "choose" or self.ledger.domain.fidelity is None:
            return way

        def costly(count: int) -> int:
            return len(of_last_level(self.ledger, done[:count]))

        # Each of the last level's runs matters, so they have a schedule of their own.
        return self._due_at(costly(len(done)), costly(tuned), costly(chosen) + _COSTLY_WAIT) or way

    def _due_at(self, n: int, tuned: int, chosen: int) -> Way | None:
        """At n results, given how many there were when values were found and structure chosen."""
        state = self._state
        noise_varies = any("shape" in record for record in state.outputs)
        is_slow = n > ALWAYS_REFIT or noise_varies
        wait = max(self.refit_every, n // 20 if is_slow else 0)
        if tuned <= n < tuned + wait:
            return None
        return "refit" if n < chosen * _GROWTH else "choose"

    def _results(self) -> list[Run]:
        if len(done := self.ledger.having("done")) < 2:
            raise RuntimeError(
                f"A model needs at least 2 results, and the campaign has {len(done)}. "
                "Call run() or tell() first."
            )
        return done

    def _data(self, done: Sequence[Run]) -> Data:
        ledger, recipe = self.ledger, self.recipe
        X, Y = ledger.tensor([run.x for run in done]), ledger.column(done, "y")
        dY = ledger.column(done, "dy") if done[0].dy else None
        noise = recipe.noise.of(done, ledger)
        return Data.checked(X, Y, recipe.domain, noise, dY, ledger.names, recipe.partial)

    def _reduced(self, done: Sequence[Run]) -> Data:
        data = self._data(done)
        return replace(data, basis=Basis.restored(self._state.basis, data.X))

    def _adopt(self, done: list[Run], way: Way) -> Fit:
        began, state, data = time.perf_counter(), self._state, self._reduced(done)
        if data.basis and not data.basis.takes(data.Y):
            way, state = "choose", FitState()
        else:
            state = replace(state, surprises=self._surprises(done, data))
        if way == "choose":
            data, state = self._with_new_basis(data, state)

        kernel = self.recipe.kernel
        earlier = restored_fits(state.outputs, data, kernel) if state.outputs else []
        if way == "keep" and _admit(earlier, data):
            fit = Fit(data, earlier, kernel, state.surprises)
        else:
            structure = self.recipe.structure and ("auto" if way == "choose" else "same")
            fit = Fit.tuned(data, kernel, structure, earlier, state.surprises)
            state = replace(state, tuned=len(done))

        self._add_to_history(fit, done, began)
        state = replace(state, seen=len(done), outputs=fit.records)
        self.ledger.memory = self.ledger.memory._replace(fit=state)
        self.fit, self.held = fit, done
        return fit

    def _with_new_basis(self, data: Data, state: FitState) -> tuple[Data, FitState]:
        """What was learned of the old components is dropped, unless the new ones are like them."""
        old, data = data.basis, data.reduced(self.recipe.components)
        if len(data.outputs) != len(state.outputs) or not _alike(old, data.basis):
            state = FitState()
        basis = data.basis.stored() if data.basis else None
        return data, replace(state, basis=basis, chosen=len(data.X))

    def _add_to_history(self, fit: Fit, done: list[Run], began: float) -> None:
        history = self.ledger.history
        before = history[-1].n if history else 0
        if len(done) > before:
            error = _left_out_error(fit)
            fit_seconds = round(time.perf_counter() - began, 6)
            run_seconds = round(math.fsum(run.seconds or 0 for run in done[before:]), 6)
            history.append(Step(len(done), error, fit_seconds, 0.0, run_seconds))

    def _surprises(self, done: list[Run], data: Data) -> Surprises:
        """How far off the last fits were at the latest quarter of the results, before they came."""
        seen, known = self._state.seen, self._state.surprises
        tests = data.domain.at_last_level(data.X[seen:])
        if not (seen > 0 and tests.any()):
            return known
        old = self.fit
        if old is None or self.held != done[:seen]:  # As after loading.
            earlier = self._reduced(done[:seen])
            fits = restored_fits(self._state.outputs, earlier, self.recipe.kernel)
            if not _admit(fits, earlier):
                return known
            old = Fit(earlier, fits, self.recipe.kernel)
        scores = old.scores_at(data.X[seen:], data.Y[seen:])[tests].clamp(-1e6, 1e6)
        count = min(max(len(of_last_level(self.ledger, done)) // 4, 8), 100)
        return [*known, *with_nulls(scores)][-count:]


def _warn_of_failure(n: int, error: Exception, kept: str) -> None:
    warn_user(
        f"The fit to {n} results failed ({error!r}). The campaign goes on with the last good "
        f"{kept}.",
        RuntimeWarning,
    )


def _alike(a: Basis | None, b: Basis | None) -> bool:
    """Whether what was learned of one's components says anything about the other's."""
    if a is None or b is None:
        return a is b
    return a.powers.equal(b.powers) and a.anchored == b.anchored


def _admit(fits: Sequence[Fitted], data: Data) -> bool:
    """Whether all results lie within their outputs' limits and the ranges of their warps."""
    return bool(fits) and all(map(Fitted.admits, fits, data.outputs))


def _left_out_error(fit: Fit) -> float | None:
    """The leave-one-out RMSE over the spread of Y, for the worst output that varies."""
    with fitting(fit.data.X, fit.data.dY):
        squares = fit.data.Y.new_tensor(
            [each.some_left_out.squared_error for each in fit.processes]
        )
    variances = torch.stack([seen.spread.square() for seen in fit.data.outputs])
    if fit.data.basis is not None:  # A small component may be all error, and harmless.
        return float((squares.sum() / variances.sum()).sqrt())
    relative = (squares / variances).sqrt()[fit.data.varies]
    error = float(relative.max()) if relative.numel() else math.nan
    return error if math.isfinite(error) else None
