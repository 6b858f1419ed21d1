"""Keeping a campaign's model up to date with its results."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from botorch.models.model import Model
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import working_dtype
from gp_acq._random import sobol
from gp_acq.campaign.ledger import Ledger
from gp_acq.campaign.runs import Run
from gp_acq.diagnostics import leave_one_out
from gp_acq.models.fit import fit_model


@dataclass
class Emulator:
    """Refits on a schedule, survives a failed fit, and writes the history.

    Attributes:
        noise: Gives `fit_model`'s `noise` for a list of runs.
        n_seen: The number of results that `model` holds.
        n_tuned: The number of results at which hyperparameters were last sought.
    """

    ledger: Ledger
    kernel: Kernel | None
    noise: Callable[[Sequence[Run]], Any]
    refit_every: int
    model: Model | None = None
    n_seen: int = 0
    n_tuned: int = 0

    def current(self) -> Model:
        """The model of all results so far, or else the last good one."""
        done = self.ledger.having("done")
        if len(done) < 2:
            raise RuntimeError(
                f"A model needs at least 2 results, and the campaign has {len(done)}. "
                "Call run() or tell() first."
            )
        if self.model is None:
            return self._fit(done, optimize=True)
        if self.n_seen == len(done):
            return self.model
        for optimize in (True, False) if len(done) - self.n_tuned >= self.refit_every else (False,):
            try:
                return self._fit(done, optimize)
            except Exception as error:
                kept = "hyperparameters" if optimize else f"model, of {self.n_seen} results"
                warnings.warn(
                    f"The fit to {len(done)} results failed ({error!r}). "
                    f"The campaign goes on with the last good {kept}.",
                    RuntimeWarning,
                    stacklevel=3,
                )
        return self.model

    def unseen(self) -> list[Run]:
        """The runs that `model` lacks, but that the choice of new ones must allow for.

        Failed runs are among them, or the variance that is left there would draw runs back.
        """
        return self.ledger.having("done")[self.n_seen :] + self.ledger.having("pending", "failed")

    def _fit(self, done: list[Run], optimize: bool) -> Model:
        """Adopt a model of `done`, with the present hyperparameters or with better ones."""
        start, tensor, history = time.perf_counter(), self.ledger.tensor, self.ledger.history
        Y = tensor([run.y for run in done])
        model = fit_model(
            tensor([run.x for run in done]),
            Y,
            self.ledger.domain,
            kernel=self.kernel,
            noise=self.noise(done),
            dY=tensor([run.dy for run in done]) if done[0].dy else None,
            warm_start=self.model,
            optimize=optimize,
        )
        n_before = history[-1]["n"] if history else 0
        if len(done) > n_before:
            history.append(
                {
                    "n": len(done),
                    "loo_error": _relative_error(model, Y),
                    "fit_seconds": round(time.perf_counter() - start, 6),
                    "ask_seconds": 0.0,
                    "run_seconds": round(math.fsum(r.seconds or 0 for r in done[n_before:]), 6),
                }
            )
        self.model, self.n_seen = model, len(done)
        self.n_tuned = len(done) if optimize else self.n_tuned
        return model


def _relative_error(model: Model, Y: Tensor) -> float | None:
    """The leave-one-out RMSE over the spread of Y, for the worst output that varies."""
    varies = (Y[0] != Y).any(0)
    if not varies.any():
        return None
    relative = (leave_one_out(model).residuals / Y.std(0))[:, varies]
    error = float(relative.square().mean(0).sqrt().max())
    return error if math.isfinite(error) else None


def trial_model(settings: dict[str, Any]) -> Model:
    """A small model of made-up results, to try a campaign's settings on."""
    domain = settings["domain"]
    bounds = domain.bounds.to(working_dtype(domain.bounds.device))
    U = sobol(4, domain.dim, seed=0, like=bounds)
    weights = getattr(settings.get("posterior_transform"), "weights", [1.0])
    Y = U.sum(1, keepdim=True).expand(-1, len(weights))
    return fit_model(domain.from_unit(U), Y, domain, kernel=settings["kernel"], noise=1e-2)
