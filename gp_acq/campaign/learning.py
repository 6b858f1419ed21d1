"""Keeping a campaign's emulator up to date with its results."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models.model import Model
from gpytorch.kernels import Kernel

from gp_acq._checks import working_dtype
from gp_acq._random import sobol
from gp_acq.campaign.ledger import Ledger
from gp_acq.campaign.runs import Run
from gp_acq.emulator.fit import Data, Fit
from gp_acq.emulator.predictor import Emulator
from gp_acq.models.fit import fit_model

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
        held: The runs that `fit` holds.
    """

    ledger: Ledger
    kernel: Kernel | None
    structure: str | None
    noise: Callable[[Sequence[Run]], Any]
    refit_every: int
    fit: Fit | None = None
    emulator: Emulator | None = None
    held: Sequence[Run] = ()
    _stationary: tuple[Sequence[Run], Model] | None = None

    def current(self) -> Fit:
        """The fit to all results so far, or else the last good one."""
        done, state = self._results(), self.ledger.fit
        if self.fit is not None and self.held == done:
            return self.fit
        n, tuned, chosen = len(done), state.get("tuned", 0), state.get("chosen", 0)
        wait = max(self.refit_every, n // 20 if n > _ALWAYS_REFIT else 0)
        due = not (state and 0 <= n - tuned < wait)
        choose = due and not chosen <= n < chosen * _GROWTH
        for way in ["choose"] * choose + ["refit"] * (due and not choose) + ["keep"] * bool(state):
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
            return self.current().model
        done = self._results()
        if self._stationary is None or self._stationary[0] != done:
            data = self._data(done)
            self._stationary = (
                done,
                fit_model(data.X, data.Y, data.domain, noise=data.noise, dY=data.dY),
            )
        return self._stationary[1]

    def unseen(self) -> list[Run]:
        """The runs that `fit` lacks, but that the choice of new ones must allow for.

        Failed runs are among them, or the variance that is left there would draw runs back.
        """
        return self.ledger.having("done")[len(self.held) :] + self.ledger.having(
            "pending", "failed"
        )

    def _results(self) -> list[Run]:
        if len(done := self.ledger.having("done")) < 2:
            raise RuntimeError(
                f"A model needs at least 2 results, and the campaign has {len(done)}. "
                "Call run() or tell() first."
            )
        return done

    def _data(self, done: Sequence[Run]) -> Data:
        tensor = self.ledger.tensor
        X, Y = tensor([run.x for run in done]), tensor([run.y for run in done])
        dY = tensor([run.dy for run in done]) if done[0].dy else None
        return Data.checked(X, Y, self.ledger.domain, self.noise(done), dY)

    def _adopt(self, done: list[Run], way: str) -> Fit:
        start, state, n = time.perf_counter(), dict(self.ledger.fit), len(done)
        data, records = self._data(done), state.get("outputs")
        surprises = self._surprises(done, data)
        if way == "keep" and not _beyond_warps(records, data):
            fit = Fit(data, state["outputs"], self.kernel, surprises)
        else:
            structure = self.structure and ("auto" if way == "choose" else "same")
            fit = Fit.tuned(data, self.kernel, structure, records, surprises)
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
        self.fit, self.emulator, self.held = fit, Emulator(fit), done
        return fit

    def _surprises(self, done: list[Run], data: Data) -> list[Any]:
        """How far off the last fits were at the latest quarter of the results, before they came."""
        state = self.ledger.fit
        seen, known = state.get("seen", 0), state.get("surprises", [])
        if not 0 < seen < len(done):
            return known
        old = self.fit
        if old is None or self.held != done[:seen]:  # As after loading.
            earlier = self._data(done[:seen])
            if _beyond_warps(state["outputs"], earlier):
                return known
            old = Fit(earlier, state["outputs"], self.kernel)
        scores = old.scores_at(data.X[seen:], data.Y[seen:]).clamp(-1e6, 1e6).tolist()
        return [*known, *scores][-min(max(len(done) // 4, 8), 100) :]


def _beyond_warps(records: Any, data: Data) -> bool:
    """Whether some result lies outside the range that its output's warp was fitted to."""
    ranges = zip(records, *(end.tolist() for end in data.Y.aminmax(dim=0)), strict=True)
    return any(
        "warp" in r and not r["warp"][1] <= low <= high <= r["warp"][2] for r, low, high in ranges
    )


def _left_out_error(fit: Fit) -> float | None:
    """The leave-one-out RMSE over the spread of Y, for the worst output that varies."""
    columns = []
    for part, (residuals, _) in zip(fit.parts, fit.left_out, strict=True):
        unwarp = part.unwarp or torch.clone
        columns.append(unwarp(part.mean.values) - unwarp(part.mean.values - residuals))
    relative = (torch.stack(columns, -1) / fit.data.Y.std(0))[:, fit.data.varies]
    error = float(relative.square().mean(0).sqrt().max()) if relative.numel() else math.nan
    return error if math.isfinite(error) else None


def trial_model(settings: dict[str, Any]) -> Model:
    """A small model of made-up results, to try a campaign's settings on."""
    domain = settings["domain"]
    bounds = domain.bounds.to(working_dtype(domain.bounds.device))
    U = sobol(4, domain.dim, seed=0, like=bounds)
    weights = getattr(settings.get("posterior_transform"), "weights", [1.0])
    Y = U.sum(1, keepdim=True).expand(-1, len(weights))
    return fit_model(domain.from_unit(U), Y, domain, kernel=settings["kernel"], noise=1e-2)
