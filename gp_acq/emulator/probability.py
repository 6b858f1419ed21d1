"""The chance that outputs cross their thresholds."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.special import log_ndtr

from gp_acq._checks import as_tensor, warn_user
from gp_acq._random import generator
from gp_acq._torch import constant
from gp_acq.domains import Domain
from gp_acq.domains.focus import resampled
from gp_acq.emulator.draws import Draws
from gp_acq.emulator.estimates import DRAWS, Z, weighted_error, with_interval
from gp_acq.emulator.events import Event, Gathered, Side
from gp_acq.emulator.fit import Fit

POINTS = 3 * 2**16
"""Of the measure."""

_IN_DOUBT = 2**13  # Of those, the draws see at most so many.


class Probability(NamedTuple):
    """An estimate, and the ends of its 95% interval."""

    estimate: float
    lower: float
    upper: float


def probability(fit: Fit, measure: Domain, event: Event) -> Tensor:
    """The chance of the event under the prediction, and the ends of its interval."""
    rarer = _rarer_side(fit, measure, event)
    points = rarer.gathered(fit, measure, POINTS)
    inside = (points.margins > 0).to(points.weights)
    estimate, sampling = chance_of(inside, points.weights)

    X, weights = in_doubt(points)
    drawn = rarer.holds(Draws(fit, X, DRAWS, rarer.outputs, seed=0).all()).to(weights)
    predicted = rarer.holds(fit.medians(X, rarer.outputs)).to(weights)
    found = with_interval(estimate, (drawn - predicted) @ weights, sampling, sampling).clamp(0, 1)
    return found if rarer is event else 1 - found[[0, 2, 1]]


def chance_of(inside: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weight of the points that are `inside`, and its sampling error."""
    # The weights' sum is known to be 1, which helps with a common event and hinders a rare one.
    common = (weights @ inside).round()
    # The last term allows for an event that few points show, or none. Sobol points err less.
    error = weighted_error(weights, inside - common) + 3 * weights.median()
    return common + weights @ (inside - common), error


def in_doubt(points: Gathered) -> tuple[Tensor, Tensor]:
    """Fewer points with new weights, for a sum over those that may be on either side."""
    # Tails that are heavier than the draws' keep the weights in bounds.
    masses = points.weights * log_ndtr(-points.margins.abs().clamp_max(10)).exp()
    rows = resampled(masses, _IN_DOUBT, generator(0)).unique()
    expected = _IN_DOUBT * masses[rows] / masses.sum()
    # A point that is sure to be picked keeps its weight.
    return points.X[rows], points.weights[rows] / expected.clamp_max(1)


@constant()
def crossing_error(fit: Fit, measure: Domain, event: Event) -> float:
    """A bound on the relative standard error of the chance of an event's rarer side.

    It supposes that all errors go the same way, which needs no draws.
    """
    _, weights, margins = _rarer_side(fit, measure, event).gathered(fit, measure, 3 * 2**12)
    estimate, surely, maybe = (chance_of((margins > t).to(weights), weights)[0] for t in (0, 1, -1))
    return float((maybe - surely) / (2 * Z * estimate)) if estimate > 0 else math.inf


def crossing(output: int, below: object, above: object) -> Event:
    """From `Emulator.probability`'s keywords."""
    given = {"below": (below, -1), "above": (above, 1)}
    sides = [Side(output, _as_level(t, name), s) for name, (t, s) in given.items() if t is not None]
    if not sides:
        raise ValueError("Say which chance is wanted, by below= or above=, or by a dict of limits.")
    return Event(sides, joint=len(sides) == 1 or sides[0].level > sides[1].level)


def warn_of_no_crossing(fit: Fit, event: Event) -> None:
    """Say where the results lie, in case a threshold is in other units."""
    data, ranges = fit.data, []
    names = data.names.of_outputs(data.Y.shape[1])
    for j in event.outputs:
        Y = data.Y[data.domain.at_last_level(data.X), j]
        least, most = Y[~Y.isnan()].aminmax()
        ranges.append(f"{names[j]} between {least:.3g} and {most:.3g}")
    warn_user(
        f"The prediction never crosses the threshold. The results have {', and '.join(ranges)}. "
        "Check its units, or look for a crossing with criterion='contour'."
    )


def _rarer_side(fit: Fit, measure: Domain, event: Event) -> Event:
    """The event or its opposite. Points must be gathered where the rarer one happens."""
    X = measure.sample(255, seed=0).to(fit.data.X)
    is_common = event.holds(fit.medians(X, event.outputs)).sum() > len(X) / 2
    return event.opposite() if is_common else event


def _as_level(given: object, name: str) -> float:
    level = as_tensor(given, name)
    if level.numel() != 1:
        raise ValueError(
            f"{name} must be one number, not {given!r:.200}. For the chance of lying between two, "
            "pass above=low and below=high."
        )
    return float(level)
