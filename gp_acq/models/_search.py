"""Finding the best hyperparameters: a scan for starts, then guarded descents."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gp_acq.models._likelihood import Estimate, Likelihood


class Optimum(NamedTuple):
    """The end of a descent."""

    likelihood: Likelihood
    x: np.ndarray
    estimate: Estimate


def search(likelihood: Likelihood, warm: np.ndarray | None, restarts: int, rng) -> Optimum:
    """The best optimum found from `warm`, or else from the best few of a scan."""
    if warm is not None:
        return descend(likelihood, warm)
    family = likelihood.family
    starts = [
        likelihood.pack(family.centre + shift * family.is_length, nugget)
        for shift in (-2.5, -1.5, -0.5, 0.5)
        for nugget in (0.0, 1e-5, 1e-2)
    ]
    starts.sort(key=lambda x: likelihood(x, gradient=False).loss)
    return min((descend(likelihood, x) for x in starts[:restarts]), key=lambda o: o.estimate.loss)


def descend(likelihood: Likelihood, start: np.ndarray) -> Optimum:
    """Run L-BFGS-B from `start`."""
    best = Optimum(likelihood, start, likelihood(start))
    if len(start) == 0 or math.isinf(best.estimate.loss):
        return best
    scale = max(1.0, float(np.linalg.norm(best.estimate.gradient)))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        estimate = likelihood(x)
        if estimate.loss < best.estimate.loss:
            best = Optimum(likelihood, x.copy(), estimate)
        return min(estimate.loss, best.estimate.loss + 1e4) / scale, estimate.gradient / scale

    bounds = list(zip(likelihood.lower, likelihood.upper, strict=True))
    options = {"maxiter": 100, "ftol": 1e-6, "gtol": 1e-2 / scale, "maxls": 6}
    minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best
