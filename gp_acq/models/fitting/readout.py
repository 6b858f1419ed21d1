"""From a Gaussian on the GP's scale to a prediction and its error bar in the user's units."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.special import erfcx

from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.parts import Clip, Warp

_NO_LIMITS = (-math.inf, math.inf)
_FAR = 1e6  # On the standardized scale, a limit so far out is as good as none.


@dataclass(frozen=True)
class Readout:
    """The result is `offset` + `std` · value, unwarped and then clipped.

    `known` are the least and the largest value at the runs, and `limits` are on that scale too.
    """

    offset: float = 0.0
    std: float = 1.0
    warp: Warp | None = None
    clip: Clip | None = None
    known: tuple[float, float] = _NO_LIMITS
    limits: tuple[float, float] = _NO_LIMITS

    @classmethod
    def of(cls, structure: Structure, data: Observations) -> Self:
        """For a GP of the standardized results."""
        warp, clip = structure.find(Warp), structure.find(Clip)
        values = data.y if warp is None else warp.results(warp.values[0], data).y
        known = float(values.min()), float(values.max())
        # A warp leaves the ends of its range where they are, and any limits are those ends.
        floor, cap = _NO_LIMITS if clip is None else map(data.standardized, clip.limits)
        return cls(data.offset, data.std, warp, clip, known, (floor, cap))

    def results(self, values: Tensor, mean: Tensor) -> Tensor:
        """What these values stand for, where they are quantiles about a `mean`."""
        results = self.unclipped(values, mean)
        return results if self.clip is None else results.clamp(*self.clip.limits)

    def median(self, mean: Tensor) -> Tensor:
        """The prediction for a Gaussian value."""
        return self.results(mean, mean)

    def moments(self, mean: Tensor, std: Tensor) -> Tensor:
        """The `median` and the `spread`, stacked."""
        if self.warp is None or self.clip is not None:
            return torch.stack([self.median(mean), self.spread(mean, std)])
        lower, median, upper = self.unclipped(torch.stack([mean - std, mean, mean + std]), mean)
        return torch.stack([median, (upper - lower) / 2])

    def spread(self, mean: Tensor, std: Tensor) -> Tensor:
        """The standard deviation of the result, for a Gaussian value.

        Under a warp it is half the distance between the quantiles at ± 1. On a plateau those are
        equal, so clipping scales it as it does the root mean square error of the median.
        """
        if self.warp is None and self.clip is None:
            return std * self.std
        centre = mean.clamp(*self.limits)
        spread = (self.unclipped(centre + std, centre) - self.unclipped(centre - std, centre)) / 2
        if self.clip is None:
            return spread
        # An infinite limit, or the root of 0, would make the gradient NaN.
        limits = (min(max(limit, -_FAR), _FAR) for limit in self.limits)
        floor, cap = ((limit - mean) / std.clamp_min(1e-30) for limit in limits)
        kept = _clipped_square(floor, cap) + _clipped_square(-cap, -floor)
        return spread * kept.clamp_min(torch.finfo(kept.dtype).tiny).sqrt()

    def slope(self, values: Tensor) -> Tensor:
        """That of the inverse warp, at these values or the nearest that the runs have."""
        if self.warp is None:
            return torch.ones_like(values)
        _, size, start, rate = self._exponential
        return size * rate / self.std * (start + rate * values.clamp(*self.known)).exp()

    def unclipped(self, values: Tensor, mean: Tensor) -> Tensor:
        """The `results` before any clip.

        Far from those of the runs a warp is a guess, and goes on straight. Otherwise a wide error
        bar would grow exponentially.
        """
        if self.warp is None:
            return self.offset + self.std * values
        least, most = self.known
        margin = (most - least) / 8
        inside = values.clamp(mean.clamp_max(least) - margin, mean.clamp_min(most) + margin)
        base, size, start, rate = self._exponential
        rise = (start + rate * inside).expm1()
        return base + size * torch.addcmul(rise, rise + 1, values - inside, value=rate)

    @cached_property
    def _exponential(self) -> tuple[float, float, float, float]:
        """The inverse warp is base + size · (exp(start + rate · value) − 1). These are the four."""
        assert self.warp is not None
        strength, width = float(self.warp.values[0]) or 1e-20, self.warp.upper - self.warp.lower
        start = strength * (self.offset - self.warp.lower) / width
        return self.warp.lower, width / math.expm1(strength), start, strength * self.std / width


def _clipped_square(floor: Tensor, cap: Tensor) -> Tensor:
    """The mean of (clip(z) − clip(0))² over the positive half of a standard normal z."""
    start = floor.clamp(0, 30)  # Farther out it would underflow.
    end = cap.clamp(0, 60).maximum(start)
    between = _tail_square(start, start) - _tail_square(end, start)
    at_the_cap = _tail(end) * (end - start).square()
    return (between + at_the_cap).clamp_min(0)


def _tail(z: Tensor) -> Tensor:
    return erfcx(z / math.sqrt(2)) * torch.exp(-z.square() / 2) / 2


def _tail_square(z: Tensor, about: Tensor) -> Tensor:
    """∫ (t − about)² φ(t) dt from z on."""
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    return (1 + about.square()) * _tail(z) + (z - 2 * about) * density
