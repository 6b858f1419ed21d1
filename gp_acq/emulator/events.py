"""What may happen to an emulator's outputs, and points of a measure that lie near it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from gp_acq._linalg import blocks
from gp_acq.domains import Domain
from gp_acq.domains.focus import focused
from gp_acq.emulator.estimates import Z
from gp_acq.emulator.fit import Fit

_STEEPNESS = 16  # So a step is a sixteenth of an error bar wide.


class Side(NamedTuple):
    """An output is above a level if `sign` is 1, or below it if that is −1, or perhaps at it."""

    output: int
    level: float
    sign: int
    inclusive: bool = False

    def opposite(self) -> "Side":
        """That this is not so."""
        return self._replace(sign=-self.sign, inclusive=not self.inclusive)

    def holds(self, values: Tensor) -> Tensor:
        """Whether it does for each of these values of its output."""
        excess = self.sign * (values - self.level)
        return excess >= 0 if self.inclusive else excess > 0

    def level_before(self, floor: float, cap: float) -> float:
        """The level that a smooth function passes when its clipped values do."""
        takes_ties_above = self.inclusive == (self.sign > 0)
        if self.level > cap or (self.level == cap and not takes_ties_above):
            return math.inf
        if self.level < floor or (self.level == floor and takes_ties_above):
            return -math.inf
        return self.level


class Gathered(NamedTuple):
    """`n x d` points, their weights, and by how many error bars each is inside an event."""

    X: Tensor
    weights: Tensor
    margins: Tensor


class Event(NamedTuple):
    """That all of some sides hold, or if not `joint` any of them."""

    sides: list[Side]
    joint: bool = True

    @property
    def outputs(self) -> list[int]:
        """Those that it speaks of."""
        return sorted({side.output for side in self.sides})

    def opposite(self) -> "Event":
        """That it does not happen."""
        return Event([side.opposite() for side in self.sides], not self.joint)

    def holds(self, values: Tensor) -> Tensor:
        """Whether it does, for `... x m` values of its `outputs`."""
        columns = dict(zip(self.outputs, values.unbind(-1), strict=True))
        each = torch.stack([side.holds(columns[side.output]) for side in self.sides])
        return each.all(0) if self.joint else each.any(0)

    def gathered(self, fit: Fit, measure: Domain, n: int) -> Gathered:
        """About `n` points, gathered where it surely, probably and maybe happens."""
        steps = fit.data.X.new_tensor([0, -1, 1])  # The margins at which those three sets begin.
        margins_by_round: list[Tensor] = []

        def interest(X: Tensor) -> Tensor:
            """Smooth steps, whose tails lead the way to the sets."""
            parts = [self._margins(fit, x) for x in blocks(X, fit.size)]
            margins = torch.cat(parts).clamp(-1e9, 1e9)
            margins_by_round.append(margins)
            return log_ndtr(_STEEPNESS * (margins[:, None] + steps))

        X, weights, _ = focused(measure, interest, n, 0, fit.data.X)
        return Gathered(X, weights, torch.cat(margins_by_round))

    def _margins(self, fit: Fit, X: Tensor) -> Tensor:
        bars = fit.quantiles(X, (-Z, 0, Z), False, self.outputs, clipped=False)
        found = []
        for side in self.sides:
            lower, median, upper = bars[..., self.outputs.index(side.output)]
            level = side.level_before(*fit.limits(side.output))
            bar = (upper - median).where(median < level, median - lower).clamp_min(1e-30)
            found.append(side.sign * (median - level) / bar)
        return torch.stack(found).amin(0) if self.joint else torch.stack(found).amax(0)


def within(limits: dict[int, tuple[float, float]]) -> Event:
    """That each of some outputs is between its two limits, or at one. A limit may be infinite."""
    sides = []
    for output, (low, high) in limits.items():
        sides += [Side(output, low, 1, inclusive=True), Side(output, high, -1, inclusive=True)]
    return Event([side for side in sides if math.isfinite(side.level)])
