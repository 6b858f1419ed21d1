"""The value that an output stays below with a given chance."""

from typing import NamedTuple

import torch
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
    if p > 0.5:
        found = _Tail(fit, measure, output, sign=1).start(1 - p)
    else:
        estimate, upper, lower = -_Tail(fit, measure, output, sign=-1).start(p)
        found = torch.stack([estimate, lower, upper])
    return found.clamp(*fit.limits(output))


class _Tail(NamedTuple):
    """The upper tail of an output times a `sign`."""

    fit: Fit
    measure: Domain
    output: int
    sign: int

    def start(self, chance: float) -> Tensor:
        """The value that is exceeded with this chance, and the ends of its interval."""
        X, weights = self._around(self._guess(chance), POINTS)
        values = self._predicted(X)
        estimate = _exceeded(values, weights, chance)
        error = float(chance_of((values > estimate).to(weights), weights)[1])
        if error >= chance:
            warn_user(
                f"The measure's points are too few to show a tail of {chance:.2g}, so the quantile "
                "may lie beyond its interval. Give a larger sample, or distributions."
            )
        below = estimate - _exceeded(values, weights, chance + error)
        above = _exceeded(values, weights, chance - error) - estimate
        return with_interval(estimate, self._shifts(estimate, chance), below, above)

    def _guess(self, chance: float) -> Tensor:
        """The same roughly, by steps into the tail."""
        X, weights = (part.to(self.fit.data.X) for part in self.measure.quadrature(_FEW, seed=0))
        reached = _RESOLVED
        while reached > chance:
            level = _exceeded(self._predicted(X), weights, reached)
            X, weights = self._around(level, _FEW)
            reached *= _RESOLVED
        return _exceeded(self._predicted(X), weights, chance)

    def _shifts(self, estimate: Tensor, chance: float) -> Tensor:
        """By how much each draw's value is above the prediction's."""
        X, weights = self._around(estimate, _FEW)
        drawn = self.sign * Draws(self.fit, X, DRAWS, [self.output], seed=0).all()[..., 0]
        return _exceeded(drawn, weights, chance) - _exceeded(self._predicted(X), weights, chance)

    def _predicted(self, X: Tensor) -> Tensor:
        return self.sign * self.fit.medians(X, [self.output])[:, 0]

    def _around(self, level: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """About `n` points and their weights, gathered beyond a level."""
        beyond = Side(self.output, self.sign * float(level), self.sign, inclusive=True)
        X, weights, _ = Event([beyond]).gathered(self.fit, self.measure, n)
        return X, weights


def _exceeded(values: Tensor, weights: Tensor, tail: float) -> Tensor:
    """Of `... x n` values, the one at which the weight from the top reaches `tail`."""
    ordered, order = values.sort(descending=True)
    place = (weights[order].cumsum(-1) < tail).sum(-1, keepdim=True)
    return ordered.gather(-1, place.clamp_max(len(weights) - 1))[..., 0]
