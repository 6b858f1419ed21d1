"""The value that an output stays below with a given chance."""

from torch import Tensor

from gp_acq._checks import warn_user
from gp_acq.domains import Domain
from gp_acq.emulator.draws import Draws
from gp_acq.emulator.estimates import DRAWS, with_interval
from gp_acq.emulator.events import Event, Side
from gp_acq.emulator.fit import Fit
from gp_acq.emulator.probability import POINTS, chance_of

_FEW = 3 * 2**12  # Points for a first guess, and for the draws.
_RESOLVED = 0.02  # A first guess is gathered around again for each such factor of the tail.


def quantile(fit: Fit, measure: Domain, output: int, p: float) -> Tensor:
    """That of the prediction, and the ends of its interval."""
    sign, tail = (1, 1 - p) if p > 0.5 else (-1, p)

    def outwards(X: Tensor) -> Tensor:
        """The predictions, turned so that the nearer tail is the upper one."""
        return sign * fit.medians(X, [output])[:, 0]

    def around(level: Tensor, n: int) -> tuple[Tensor, Tensor]:
        beyond = Event([Side(output, sign * float(level), sign, inclusive=True)])
        return beyond.gathered(fit, measure, n)[:2]

    X, weights = (part.to(fit.data.X) for part in measure.quadrature(_FEW, seed=0))
    reached = _RESOLVED
    while reached > tail:
        X, weights = around(_exceeded(outwards(X), weights, reached), _FEW)
        reached *= _RESOLVED
    guess = _exceeded(outwards(X), weights, tail)

    X, weights = around(guess, POINTS)
    values = outwards(X)
    estimate = _exceeded(values, weights, tail)
    error = float(chance_of((values > estimate).to(weights), weights)[1])
    below = estimate - _exceeded(values, weights, tail + error)
    above = _exceeded(values, weights, tail - error) - estimate
    if error >= tail:
        warn_user(
            f"The measure's points are too few to show a tail of {tail:.2g}, so the quantile may "
            "lie beyond its interval. Give a larger sample, or distributions."
        )

    X, weights = around(estimate, _FEW)
    drawn = sign * Draws(fit, X, DRAWS, [output], seed=0).all()[..., 0]
    shifts = _exceeded(drawn, weights, tail) - _exceeded(outwards(X), weights, tail)
    found = with_interval(estimate, shifts, below, above)
    return (found if sign > 0 else -found[[0, 2, 1]]).clamp(*fit.limits(output))


def _exceeded(values: Tensor, weights: Tensor, tail: float) -> Tensor:
    """Of `... x n` values, the one at which the weight from the top reaches `tail`."""
    ordered, order = values.sort(descending=True)
    place = (weights[order].cumsum(-1) < tail).sum(-1, keepdim=True)
    return ordered.gather(-1, place.clamp_max(len(weights) - 1))[..., 0]
