"""A GP of distinct sites, whose noise may depend on the inputs."""

from typing import Any, Self

import torch
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn import Module

from gp_acq.kernels.profiles import MaternProfile
from gp_acq.models.fitted import FittedGP


class NoiseShape(Module):
    """The factor exp g(u) on a noise variance, where g(u) = offset + Σⱼ wⱼ k(u, centreⱼ).

    k is a Matérn 5/2 correlation with these `lengths`, and u is as the model's kernel sees it.
    """

    centres: Tensor
    lengths: Tensor
    weights: Tensor
    offset: Tensor

    def __init__(self, centres: Tensor, lengths: Tensor, weights: Tensor, offset: Tensor) -> None:
        super().__init__()
        parts = {"centres": centres, "lengths": lengths, "weights": weights, "offset": offset}
        for name, value in parts.items():
            self.register_buffer(name, value.detach().clone())

    def forward(self, U: Tensor) -> Tensor:
        """The `...` factors at `... x d` points."""
        k = correlations(U, self.centres.to(U), self.lengths.to(U))
        return (self.offset.to(U) + k @ self.weights.to(U)).exp()


def correlations(U: Tensor, centres: Tensor, lengths: Tensor) -> Tensor:
    """The `... x k` values of a `NoiseShape`'s kernel between `... x d` points and k centres."""
    a, b = U / lengths, centres / lengths
    squares = a.square().sum(-1, keepdim=True) + b.square().sum(-1) - 2 * a @ b.T
    return MaternProfile(2.5).derivatives(squares.clamp_min(0))[0]


class PooledGP(FittedGP):
    """A `SingleTaskGP` whose training rows are the means at distinct sites.

    Its likelihood holds their noises, which are those of a run over the number of runs. A new run
    has the standardized noise `level`, times any `shape`.
    """

    level: Tensor

    def __init__(
        self, *data: Tensor, level: Tensor, shape: NoiseShape | None, **parts: Any
    ) -> None:
        super().__init__(*data, **parts)  # type: ignore[arg-type]
        self.register_buffer("level", level.detach().clone())
        self.shape = shape

    def run_noise(self, U: Tensor) -> Tensor:
        """The `... x 1` standardized noise variances of runs at `... x d` transformed inputs."""
        factor = torch.ones_like(U[..., 0]) if self.shape is None else self.shape(U)
        return (self.level * factor).unsqueeze(-1)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A copy with more runs, whose noise is by default the model's own."""
        noise = self.run_noise(self.transform_inputs(X)) if noise is None else noise
        return super().condition_on_observations(X, Y, noise=noise, **kwargs)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """As in BoTorch, with the model's own noise at X by default."""
        if observation_noise is None:
            observation_noise = self.run_noise(self.transform_inputs(X))
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def _apply_noise(
        self, X: Tensor, mvn: MultivariateNormal, observation_noise: bool | Tensor = False
    ) -> MultivariateNormal:
        noise = self.run_noise(X) if observation_noise is True else observation_noise
        return super()._apply_noise(X, mvn, noise)
