"""Where descents start, and which of their ends wins."""

import math
from collections.abc import Iterable

import numpy as np
import torch

from gp_acq.models._descent import descend
from gp_acq.models._families import StationaryFamily
from gp_acq.models._likelihood import Estimate, Likelihood

# A descent is begun only from a start whose loss is within this of the best optimum so far. With
# few runs, where modes are many and descents cheap, that is every start.
_MARGIN = 30.0


def search(
    likelihood: Likelihood, starts: Iterable[np.ndarray], margin: float = _MARGIN
) -> Estimate | None:
    """The best end of the descents from the first start, and from others that look promising."""
    best = None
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
    rungs = [(short, 3e-2), (short, 1e-9), ((short + long) / 2, 1e-9)]
    if not isinstance(family, StationaryFamily):
        # Another kernel's lengthscale may mean less: Wendland's is the radius of its support.
        rungs += [(short + 1.5, 3e-2), (long + 1.5, 1e-9)]
    starts = [likelihood.pack(family.centre + t * family.is_length, nugget) for t, nugget in rungs]
    if not isinstance(family, StationaryFamily):
        starts.append(likelihood.pack(family.initial, 1e-3))
    return list({x.tobytes(): x for x in starts}.values())


def random_starts(likelihood: Likelihood, count: int, seed: int) -> list[np.ndarray]:
    """Starts scattered around the dependable one, with nuggets of any size."""
    family, rng = likelihood.family, np.random.default_rng(seed)
    centre = cold_starts(likelihood)[0][likelihood.theta] + family.is_length
    return [
        likelihood.pack(rng.normal(centre, 1.0), 10 ** rng.uniform(-9, -1)) for _ in range(count)
    ]
