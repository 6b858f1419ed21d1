"""The mean of outputs under a measure."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gp_acq.domains import Domain
from gp_acq.emulator.draws import Draws
from gp_acq.emulator.estimates import (
    DRAWS,
    REPEATS,
    is_listed,
    repeat_error,
    weighted_error,
    with_interval,
)
from gp_acq.emulator.fit import Fit

_POINTS = 2**14  # In each repeat, and for the draws.
_MOST_VALUES = 2**17  # Many outputs get fewer points for the draws, down to an eighth.


def mean(fit: Fit, measure: Domain, outputs: Sequence[int]) -> Tensor:
    """The `3 x m` estimates and ends of their intervals."""
    estimate, sampling = _of_prediction(fit, measure, outputs)
    count = min(max(_MOST_VALUES // len(outputs), _POINTS // 8), _POINTS)
    X, weights = (part.to(fit.data.X) for part in measure.quadrature(count, seed=0))
    draws = Draws(fit, X, DRAWS, outputs, seed=0).blocks()
    means = torch.stack([weights[rows] @ values for rows, values in draws]).sum(0)
    return with_interval(estimate, means - weights @ fit.medians(X, outputs), sampling, sampling)


def _of_prediction(fit: Fit, measure: Domain, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Its `m` means, and their sampling errors."""

    def rule(count: int, seed: int) -> tuple[Tensor, Tensor]:
        X, weights = (part.to(fit.data.X) for part in measure.quadrature(count, seed))
        return weights, fit.medians(X, outputs)

    if is_listed(measure):
        weights, values = rule(int(measure.size), seed=0)
        return weights @ values, weighted_error(weights, values - weights @ values)
    repeats = torch.stack([torch.matmul(*rule(_POINTS, seed)) for seed in range(REPEATS)])
    return repeats.mean(0), repeat_error(repeats)
