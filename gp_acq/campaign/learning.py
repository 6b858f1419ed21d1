"""Keeping a campaign's emulator up to date with its results."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from gpytorch.kernels import Kernel

from gp_acq._checks import as_array, working_dtype
from gp_acq._random import sobol
from gp_acq.campaign.ledger import Ledger
from gp_acq.campaign.runs import Run
from gp_acq.domains import Domain
from gp_acq.emulator.curves import Basis
from gp_acq.emulator.data import Data, with_nulls
from gp_acq.emulator.failures import Hazard
from gp_acq.emulator.fit import Fit, Surprises, restored_fits
from gp_acq.emulator.predictor import Emulator
from gp_acq.models.fit import assemble, fit_model, fitting, needs_pooling, tune
from gp_acq.models.fitting.result import Fitted

_GROWTH = 1.2  # The structure is chosen again once the results have grown by this factor.
_ALWAYS_REFIT = 200  # Beyond this many results, hyperparameters wait for a twentieth more.


@dataclass
class Learner:
    """Refits on a schedule, survives a failed fit, and writes the history.

    All that it needs to go on is in the ledger's `fit`: the `outputs`' hyperparameters, the
    `surprises` of recent predictions, and the numbers of results that have been `seen`, and at
    which hyperparameters were last `tuned` and the structure last `chosen`. `below` is
    for `target_error`.

    Attributes:
        noise: Gives `fit_model`'s `noise` for a list of runs.
        measure: Where the error is measured.
        components: As in `Emulator.fit`. The ledger's `fit` keeps their `basis` between choices.
        held: The runs that `fit` holds.
    """

    ledger: Ledger
    kernel: Kernel | None
    structure: str | None
    noise: Callable[[Sequence[Run]], Any]
    refit_every: int
    measure: Domain
    components: Any = None
    fit: Fit | None = None
    held: Sequence[Run] = ()
    _stationary: tuple[Sequence[Run], Model] | None = None
    _hazard: tuple[Any, Hazard | None] = (None, None)
    _emulator: tuple[Any, Emulator] | None = None

    def current(self) -> Fit:
        """The fit to all results so far, or else the last good one."""
        done, state = self._results(), self.ledger.fit
        if self.fit is not None and self.held == done:
            return self.fit
        n, tuned, chosen = len(done), state.get("tuned", 0), state.get("chosen", 0)
        slow = n > _ALWAYS_REFIT or any("shape" in record for record in state.get("outputs", ()))
        wait = max(self.refit_every, n // 20 if slow else 0)
        due = not (state and 0 <= n - tuned < wait)
        ways = ["refit" if chosen <= n < chosen * _GROWTH else "choose"] if due else []
        for way in [*ways, "keep"] if state else ways:
            try:
                return self._adopt(done, way)
            except Exception as error:
                if not state or (self.fit is None and way == "keep"):
                    raise
                kept = f"model, of {len(self.held)} results" if way == "keep" else "hyperparameters"
                warnings.warn(
                    f"The fit to {n} results failed ({error!r}). "
                    f"The campaign goes on with the last good {kept}.",
                    RuntimeWarning,
                    stacklevel=3,
                )
        assert self.fit is not None
        return self.fit

    def stationary(self) -> Model:
        """The model without structure. Beside a structured one, it is fitted only on demand."""
        if self.structure is None:
            fit = self.current()
            if fit.data.basis is None and not any(data.pooled for data in fit.data.outputs):
                return fit.model
        done = self._results()
        if self._stationary is None or self._stationary[0] != done:
            data = self._data(done)
            with fitting(data.X, data.dY):
                values = tune(data.outputs, (), None, self.kernel)
                model = assemble(values, data.outputs, needs_pooling(data.X, data.noise))
            self._stationary = done, model
        return self._stationary[1]

    def emulator(self) -> Emulator:
        """The current fit, with its error measured where the simulator works."""
        fit, hazard = self.current(), self.hazard()
        if self._emulator is None or self._emulator[0] != (fit, hazard):
            self._emulator = (fit, hazard), Emulator(fit, self.measure, hazard)
        return self._emulator[1]

    def hazard(self) -> Hazard | None:
        """The chance of failure, once there are enough failures to go by."""
        ledger = self.ledger
        worked, failed = ledger.having("done"), ledger.having("failed")
        n = len(worked)
        # Among many results, it is learned again for a new failure or a twentieth more of them.
        key = failed, n if n <= _ALWAYS_REFIT else -int(20 * math.log(n))
        if key != self._hazard[0]:
            good, bad = (ledger.tensor([run.x for run in runs]) for runs in (worked, failed))
            self._hazard = key, Hazard.learned(good, bad, ledger.domain)
        return self._hazard[1]

    def unseen(self) -> list[Run]:
        """The runs that `fit` lacks in whole or in part, but that new ones must allow for.

        Until more is known of failures they count too, or their variance would draw runs back.
        If they seem random, those count that are next to another, which may yet be a region.
        """
        done = self.ledger.having("done")
        incomplete = [run for run in done[: len(self.held)] if run.incomplete]
        waiting = incomplete + done[len(self.held) :]
        if (hazard := self.hazard()) is None:
            return waiting + self.ledger.having("pending", "failed")
        suspect = [] if hazard.patterned else self._failed_together()
        return waiting + self.ledger.having("pending") + suspect

    def _failed_together(self) -> list[Run]:
        """The failures whose nearest run has failed too."""
        failed, done = self.ledger.having("failed"), self.ledger.having("done")
        distances = self.ledger.distances([run.x for run in failed], failed + done)
        np.fill_diagonal(distances, math.inf)
        nearest = distances.argmin(1)
        return [run for run, other in zip(failed, nearest, strict=True) if other < len(failed)]

    def _results(self) -> list[Run]:
        if len(done := self.ledger.having("done")) < 2:
            raise RuntimeError(
                f"A model needs at least 2 results, and the campaign has {len(done)}. "
                "Call run() or tell() first."
            )
        return done

    def _data(self, done: Sequence[Run]) -> Data:
        ledger = self.ledger
        X, Y = ledger.tensor([run.x for run in done]), ledger.column(done, "y")
        dY = ledger.column(done, "dy") if done[0].dy else None
        return Data.checked(X, Y, ledger.domain, self.noise(done), dY, ledger.names, ledger.partial)

    def _reduced(self, done: Sequence[Run]) -> Data:
        data = self._data(done)
        return replace(data, basis=Basis.restored(self.ledger.fit.get("basis"), data.X))

    def _adopt(self, done: list[Run], way: str) -> Fit:
        """Fit, and "choose" the structure, "refit" its hyperparameters or "keep" them."""
        start, state, n = time.perf_counter(), dict(self.ledger.fit), len(done)
        data, records = self._reduced(done), state.get("outputs", [])
        surprises: Surprises = []
        if data.basis and not data.basis.takes(data.Y):
            way, records = "choose", []
        else:
            surprises = self._surprises(done, data)
        if way == "choose":
            basis, data = data.basis, data.reduced(self.components)
            state.pop("basis", None)
            state |= {"basis": data.basis.stored()} if data.basis else {}
            if len(data.outputs) != len(records) or not _alike(basis, data.basis):
                records, surprises = [], []
        earlier = restored_fits(records, data, self.kernel) if records else []
        if way == "keep" and _admit(earlier, data):
            fit = Fit(data, earlier, self.kernel, surprises)
        else:
            structure = self.structure and ("auto" if way == "choose" else "same")
            fit = Fit.tuned(data, self.kernel, structure, earlier, surprises)
            state |= {"tuned": n} | ({"chosen": n} if way == "choose" else {})
        history = self.ledger.history
        if n > (before := history[-1]["n"] if history else 0):
            history.append(
                {
                    "n": n,
                    "loo_error": _left_out_error(fit),
                    "fit_seconds": round(time.perf_counter() - start, 6),
                    "ask_seconds": 0.0,
                    "run_seconds": round(math.fsum(r.seconds or 0 for r in done[before:]), 6),
                }
            )
        self.ledger.fit = state | {"seen": n, "surprises": surprises, "outputs": fit.records}
        self.fit, self.held = fit, done
        return fit

    def _surprises(self, done: list[Run], data: Data) -> Surprises:
        """How far off the last fits were at the latest quarter of the results, before they came."""
        state = self.ledger.fit
        seen, known = state.get("seen", 0), state.get("surprises", [])
        if not 0 < seen < len(done):
            return known
        old = self.fit
        if old is None or self.held != done[:seen]:  # As after loading.
            earlier = self._reduced(done[:seen])
            fits = restored_fits(state["outputs"], earlier, self.kernel)
            if not _admit(fits, earlier):
                return known
            old = Fit(earlier, fits, self.kernel)
        scores = with_nulls(old.scores_at(data.X[seen:], data.Y[seen:]).clamp(-1e6, 1e6))
        return [*known, *scores][-min(max(len(done) // 4, 8), 100) :]


def _alike(a: Basis | None, b: Basis | None) -> bool:
    """Whether what was learned of one's components says anything about the other's."""
    return a.powers.equal(b.powers) and a.anchored == b.anchored if a and b else a is b


def _admit(fits: Sequence[Fitted], data: Data) -> bool:
    """Whether all results lie within their outputs' limits and the ranges of their warps."""
    return bool(fits) and all(map(Fitted.admits, fits, data.outputs))


def _left_out_error(fit: Fit) -> float | None:
    """The leave-one-out RMSE over the spread of Y, for the worst output that varies."""
    with fitting(fit.data.X, fit.data.dY):
        squares = fit.data.Y.new_tensor(
            [each.some_left_out.squared_error for each in fit.processes]
        )
    variances = torch.stack([seen.output.Y.var() for seen in fit.data.outputs])
    if fit.data.basis is not None:  # A small component may be all error, and harmless.
        return float((squares.sum() / variances.sum()).sqrt())
    relative = (squares / variances).sqrt()[fit.data.varies]
    error = float(relative.max()) if relative.numel() else math.nan
    return error if math.isfinite(error) else None


def trial_model(settings: dict[str, Any]) -> Model:
    """A small model of made-up results, to try a campaign's settings on."""
    domain = settings["domain"]
    bounds = domain.bounds.to(working_dtype(domain.bounds.device))
    U = sobol(4, domain.dim, seed=0, like=bounds)
    levels = bounds.new_tensor(as_array(settings.get("threshold"), "threshold")).flatten()
    levels = levels.nan_to_num(0, 0, 0)
    weights = getattr(settings.get("posterior_transform"), "weights", levels)
    # They are spread so widely that any threshold is within reach.
    Y = (U.sum(1, keepdim=True) - U.sum(1).mean()) * (1 + 1e3 * levels.norm())
    X = domain.from_unit(U)
    X = domain.snap(X) if domain.categories else X
    return fit_model(X, Y.expand(-1, len(weights)), domain, kernel=settings["kernel"], noise=1e-2)
