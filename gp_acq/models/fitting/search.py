"""Where descents start, and which of their ends wins."""

import math
from collections.abc import Iterable

import numpy as np
import torch

from gp_acq.models.fitting.descent import descend
from gp_acq.models.fitting.likelihood import Estimate, Likelihood
from gp_acq.models.fitting.stationary import StationaryFamily


def search(
    likelihood: Likelihood,
    starts: Iterable[np.ndarray],
    margin: float,
    best: Estimate | None = None,
) -> Estimate | None:
    """Improve on `best` by a descent from each start whose loss is within `margin` of it."""
    # At 100 runs the time goes into dispatching small operations, which this mode makes cheaper.
    with torch.inference_mode(not likelihood.family.needs_autograd):
        for x in starts:
            start = likelihood(x)
            if start is not None and (best is None or start.loss < best.loss + margin):
                end = descend(likelihood, start)
                best = end if best is None or end.loss < best.loss else best
    return best


def cold_starts(likelihood: Likelihood) -> list[np.ndarray]:
    """Starts that need no earlier fit, the most dependable first.

    That one has a lengthscale near the spacing of the runs, and some noise. From longer
    lengthscales, a descent takes fine structure for noise. From a tiny nugget, it interpolates
    real noise, since the gradient in the log of the nugget has vanished.
    """
    family = likelihood.family
    n, d = family.U.shape
    short, long = math.log(0.8) - math.log(n) / d, math.log(0.7 * math.sqrt(d))
    # A shift of the log lengthscales, a shift of the other parameters, and a nugget.
    rungs = [(short, 0, 3e-2), (short, 0, 1e-9), ((short + long) / 2, 0, 1e-9)]
    starts = []
    if not isinstance(family, StationaryFamily):
        # Wendland's lengthscale is a whole support, and Mehler's decay stands in for one.
        rungs += [(short + 1.5, 0, 3e-2), (long + 1.5, 0, 1e-9)]
        if not family.is_length.all():
            rungs += [(short, 3, 3e-2), (short, -3, 3e-2)]
        starts = [likelihood.pack(family.initial, 1e-3)]
    starts[:0] = [
        likelihood.pack(family.centre + np.where(family.is_length, length, other), nugget)
        for length, other, nugget in rungs
    ]
    return list({x.tobytes(): x for x in starts}.values())


def random_starts(likelihood: Likelihood, count: int, seed: int) -> list[np.ndarray]:
    """Starts scattered around the dependable one, with nuggets of any size."""
    family, rng = likelihood.family, np.random.default_rng(seed)
    centre = cold_starts(likelihood)[0][likelihood.theta] + family.is_length
    return [
        likelihood.pack(rng.normal(centre, 1.0), 10 ** rng.uniform(-9, -1)) for _ in range(count)
    ]
