"""The chance that an output crosses a threshold."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from gp_acq._checks import as_tensor
from gp_acq._linalg import blocks
from gp_acq._torch import constant
from gp_acq.domains import Domain
from gp_acq.domains.focus import focused
from gp_acq.emulator.fit import Fit

_Z = 1.96  # The half-width of a 95% interval, in standard deviations.


class Probability(NamedTuple):
    """An estimate, and the ends of its 95% interval."""

    estimate: float
    lower: float
    upper: float


def probability(
    fit: Fit, measures: Sequence[Domain], output: int, below: float | None, above: float | None
) -> Probability:
    """The chance of being `below` or `above`, with a warning if no point was found that is.

    It is under the first of the `measures`. The interval also holds those under any others.
    """
    given = {"below": (below, -1), "above": (above, 1)}
    sides = [(_as_level(t, name), sign) for name, (t, sign) in given.items() if t is not None]
    if not sides:
        raise ValueError("Say which chance is wanted, by below= or above=.")
    chances = [_chance(fit, measure, output, sides, 3 * 2**16) for measure in measures]
    estimates, lowers, uppers = zip(*chances, strict=True)
    found = Probability(estimates[0], min(lowers), max(uppers))
    if found.estimate == 0:
        Y = fit.data.Y[:, output]
        least, most = Y[~Y.isnan()].aminmax()
        warnings.warn(
            f"The prediction never crosses the threshold. The results lie between {least:.3g} and "
            f"{most:.3g}. Check its units, or look for a crossing with criterion='contour'.",
            stacklevel=3,
        )
    return found


def crossing_error(fit: Fit, measure: Domain, output: int, level: float) -> float:
    """The relative standard error of the chance of being on the rarer side of a level."""
    X = measure.sample(255, seed=0).to(fit.data.X)
    typical = fit.quantiles(X, (0,), noise=False, output=output).median()
    sides = [(level, 1 if typical < level else -1)]
    estimate, lower, upper = _chance(fit, measure, output, sides, 3 * 2**12, sampling=False)
    return (upper - lower) / (2 * _Z * estimate) if estimate else math.inf


@constant()
def _chance(
    fit: Fit,
    measure: Domain,
    output: int,
    sides: list[tuple[float, int]],
    n: int,
    sampling: bool = True,
) -> Probability:
    """The measure of where the median crosses, and of where its error bars surely or maybe do."""
    between = len(sides) == 2 and sides[0][0] > sides[1][0]
    sides = [(_before_clipping(level, sign, *fit.limits(output)), sign) for level, sign in sides]

    def margins(X: Tensor) -> Tensor:
        """How many error bars inside the event each point is."""
        lower, median, upper = fit.quantiles(X, (-_Z, 0, _Z), False, output, clipped=False)[..., 0]
        found = []
        for level, sign in sides:
            bar = (upper - median).where(median < level, median - lower).clamp_min(1e-30)
            found.append(sign * (median - level) / bar)
        return torch.stack(found).amin(0) if between else torch.stack(found).amax(0)

    def interest(X: Tensor) -> Tensor:
        """Steps at the three sets, whose tails lead the way to them."""
        u = torch.cat([margins(x) for x in blocks(X, fit.snapshot.size)]).clamp(-1e9, 1e9)
        return log_ndtr(16 * (u[:, None] + u.new_tensor([0, -1, 1])))

    _, weights, logs = focused(measure, interest, n, 0, fit.data.X)
    inside = (logs > -math.log(2)).to(weights)
    # The weights' sum is known to be 1, which helps with a common event and hinders a rare one.
    common = (weights @ inside).round()
    found = common + weights @ (inside - common)
    estimate, lower, upper = found.tolist()
    noise = 0.0
    if sampling and len(weights) < measure.size:
        terms = weights * (inside - common)[:, 0]  # Sobol points err less than this says.
        noise = _Z * float((terms - terms.mean()).norm()) or 3 * float(weights.min())
    lower = estimate - math.hypot(estimate - lower, noise)
    upper = estimate + math.hypot(upper - estimate, noise)
    return Probability(*(min(max(p, 0.0), 1.0) for p in (estimate, lower, upper)))


def _as_level(given: object, name: str) -> float:
    level = as_tensor(given, name)
    if level.numel() != 1:
        raise ValueError(
            f"{name} must be one number, not {given!r:.200}. For the chance of lying between two, "
            "pass above=low and below=high."
        )
    return float(level)


def _before_clipping(level: float, sign: int, floor: float, cap: float) -> float:
    """The level that the smooth function passes, in this direction, when the clipped one does."""
    if level > cap or (level == cap and sign > 0):
        return math.inf
    return -math.inf if level < floor or (level == floor and sign < 0) else level
