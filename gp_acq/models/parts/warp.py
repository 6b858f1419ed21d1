"""Products and powers, which a logarithm of the output turns into sums."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from gp_acq.kernels.mapped import bend, bend_slope
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.fitting.gram import WarpedResults
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.output_warp import BEND_SPREAD, OutputWarp
from gp_acq.models.parts.base import Clues, OutcomePart, Prior, as_values

_STEP = 1e-4  # Of the central differences in the strength.
_STRONGEST = 12.0
_NOTABLE = 0.5  # A weaker warp goes unmentioned.


@dataclass(frozen=True, eq=False)
class Warp(OutcomePart):
    """An `OutputWarp`'s strength, and the range of the results that it was fitted to."""

    lower: float = 0.0
    upper: float = 1.0

    name = "warp"

    @classmethod
    def of(cls, transform: OutputWarp) -> Self:
        """The inverse of `transform`."""
        return cls(as_values(transform.strength), *transform.bounds.flatten().tolist())

    def prior(self, frame: Frame) -> Prior:
        return Prior.of(np.zeros(1), BEND_SPREAD, _STRONGEST)

    @property
    def is_strongest(self) -> bool:
        """Whether it is at its bound, so that the results span more decades than it resolves."""
        return bool(abs(self.values[0]) > 0.99 * _STRONGEST)

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return [cls(np.zeros(1))]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        if abs(self.values[0]) < _NOTABLE:
            return None
        side = "large" if self.values[0] > 0 else "small"
        return f"The output is warped as by a logarithm, so {side} values are less certain."

    def transform(self, like: Tensor) -> OutputWarp:
        bounds = like.new_tensor([[self.lower], [self.upper]])
        return OutputWarp(like.new_tensor(self.values), bounds=bounds)

    def admits(self, data: Observations) -> bool:
        least, most = data.ends
        return self.lower <= least and most <= self.upper

    def renewed(self, data: Observations) -> Self | None:
        # It would change a noise that is given, or is learned as a shape, in the output's units.
        if data.has_known_noise or data.output.varying:
            return None
        return replace(self, lower=data.ends[0], upper=data.ends[1])

    def results(self, strength: float, data: Observations) -> WarpedResults:
        """The standardized rows under a warp of this strength."""
        lower, upper = data.standardized(self.lower), data.standardized(self.upper)
        runs = data.replicates
        shares = ((data.y if runs is None else runs.y) - lower) / (upper - lower)
        strengths = shares.new_tensor([[strength], [strength - _STEP], [strength + _STEP]])
        y = lower + (upper - lower) * bend(shares, strengths)
        logs = bend_slope(shares, strengths).log().sum(1).tolist()
        scatter = [0.0] * 3 if runs is None else data.scatter(y).tolist()
        means = y if runs is None else runs.means(y)
        return WarpedResults(
            y=means[0],
            y_slope=(means[2] - means[1]) / (2 * _STEP),
            log_jacobian=logs[0],
            jacobian_slope=(logs[2] - logs[1]) / (2 * _STEP),
            scatter=scatter[0],
            scatter_slope=(scatter[2] - scatter[1]) / (2 * _STEP),
        )
