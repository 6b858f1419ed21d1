"""An answer with an interval that allows for the emulator's error and for the sampling error."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from gp_acq.domains import Domain

DRAWS = 400
"""An interval's ends come from so many draws of the simulator."""
REPEATS = 8
"""A sampling error comes from so many independent samples of the measure."""
Z = 1.96
"""The half-width of a 95% interval, in standard deviations."""

_T = 2.365  # The same for the mean of the repeats, by Student's t.


class Estimate(NamedTuple):
    """A value, and the ends of its 95% interval. They are numbers, or arrays of several."""

    estimate: Any
    lower: Any
    upper: Any


def with_interval(
    estimate: Tensor, shifts: Tensor, below: Tensor | float, above: Tensor | float
) -> Tensor:
    """The estimate and the two ends of its interval, stacked.

    Args:
        estimate: What the prediction gives.
        shifts: For each of k draws, how much more it gives than the prediction at the same points.
        below: How far the sampling error may reach down, and `above` how far up.
    """
    least, middle, most = shifts.quantile(shifts.new_tensor([0.025, 0.5, 0.975]), dim=0)
    # Wide error bars shift all draws one way, as for a high quantile. The truth need not follow.
    down, up = middle.clamp_min(0) - least, most - middle.clamp_max(0)
    lower = estimate - (down.square() + below**2).sqrt()
    upper = estimate + (up.square() + above**2).sqrt()
    return torch.stack([estimate, lower, upper])


def repeat_error(repeats: Tensor) -> Tensor:
    """The 95% sampling error of the mean of `REPEATS x ...` values."""
    return _T * repeats.std(0) / REPEATS**0.5


def weighted_error(weights: Tensor, values: Tensor) -> Tensor:
    """That of Σ w v for `n` weights and `n x ...` values, if the points are independent draws."""
    terms = weights.view(-1, *[1] * (values.ndim - 1)) * values
    return Z * (terms - terms.mean(0)).norm(dim=0)


def is_listed(measure: Domain) -> bool:
    """Whether it lists its points. They are then taken for a sample of the inputs."""
    return measure.points is not None
