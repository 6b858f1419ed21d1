"""The likelihood of a gradient-enhanced GP, with one noise for values and another for gradients."""

from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, MultitaskHomoskedasticNoise
from gpytorch.module import Module
from gpytorch.priors import LogNormalPrior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

_MIN_LEARNED_NOISE = 1e-8


class GradientLikelihood(_GaussianLikelihoodBase):
    """Independent Gaussian noise on the d + 1 rows of each run, in the model's scaled units.

    Args:
        value_noise: `n x 1` known variances, or `None` to learn one.
        gradient_noise: `n x d` known variances, or `None` to learn one for each input.
        like: The `n x d` training inputs.
    """

    def __init__(
        self, value_noise: Tensor | None, gradient_noise: Tensor | None, like: Tensor
    ) -> None:
        super().__init__(noise_covar=None)
        self.values = _noise_model(value_noise, 1, like)
        self.gradients = _noise_model(gradient_noise, like.shape[1], like)

    def variances(self, n: int) -> Tensor:
        """The `n x (d+1)` noise variances of the n training runs."""
        return torch.cat([self.values.noise.expand(n, -1), self.gradients.noise.expand(n, -1)], 1)

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, **kwargs: Any
    ) -> DiagLinearOperator:
        n = base_shape[-1] // (1 + self.gradients.noise.shape[-1])
        return DiagLinearOperator(self.variances(n).flatten())


def _noise_model(known: Tensor | None, columns: int, like: Tensor) -> Module:
    if known is not None:
        model = FixedGaussianNoise(torch.ones_like(known))
        model.noise = known  # The constructor would round it up to 1e-6.
        return model
    with torch.device("cpu"):
        # Wider than BoTorch's prior, and on a log scale: most gradients come without noise.
        prior = LogNormalPrior(-2.0, 3.0)
        floor = GreaterThan(_MIN_LEARNED_NOISE, torch.exp, torch.log, initial_value=1e-2)
        return MultitaskHomoskedasticNoise(columns, prior, floor).to(like)
