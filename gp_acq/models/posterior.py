"""The posterior of results that are a monotone function of a Gaussian."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn, cast

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from torch import Tensor

Function = Callable[[Tensor], Tensor]
Moments = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

NOT_GAUSSIAN = (
    "This model warps or clips its output, so its posterior is not Gaussian, and has no "
    "`distribution` for a covariance or a ScalarizedPosteriorTransform. Use its mean, variance and "
    "rsample, or an MC criterion with an objective, or fit with structure=None."
)

_NODES, _REACH = 1025, 8.0  # A grid of standard normal scores. A kink rules out a Gauss rule.


class MappedPosterior(TransformedPosterior):
    """A `TransformedPosterior` that composes, and says what to use where a Gaussian is expected."""

    def __init__(self, gaussian: Posterior, function: Function, moments: Moments) -> None:
        super().__init__(
            gaussian,
            sample_transform=function,
            mean_transform=lambda mean, variance: moments(mean, variance)[0],
            variance_transform=lambda mean, variance: moments(mean, variance)[1],
        )

    @classmethod
    def of(
        cls, posterior: Posterior, function: Function, moments: Moments | None = None
    ) -> "MappedPosterior":
        """That of a function of each value, whose `moments` may be known for Gaussian values."""
        if not isinstance(posterior, TransformedPosterior):
            return cls(posterior, function, moments or partial(_by_quadrature, function))
        inner = posterior._sample_transform
        return cls.of(posterior._posterior, lambda Y: function(inner(Y)))

    @property
    def gaussian(self) -> GPyTorchPosterior:
        """That of the values before the function."""
        return cast(GPyTorchPosterior, self._posterior)

    @property
    def distribution(self) -> NoReturn:
        """There is none."""
        raise AttributeError(NOT_GAUSSIAN)

    mvn = distribution


def _by_quadrature(function: Function, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    scores = torch.linspace(-_REACH, _REACH, _NODES, dtype=mean.dtype, device=mean.device)
    scores = scores.view(-1, *[1] * mean.ndim)
    weights = (-scores.square() / 2).softmax(0)
    median = function(mean)
    departures = function(mean + scores * variance.sqrt()) - median
    shift = (weights * departures).sum(0)
    return median + shift, (weights * (departures - shift).square()).sum(0)
