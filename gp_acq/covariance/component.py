"""One independent part of a model, with what the shared keywords say about it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_tensor
from gp_acq._linalg import cholesky
from gp_acq.covariance.base import Conditioned, Covariance

NoiseLike = float | Tensor | Callable[[Tensor], Any] | None


class GivenNoise:
    """The `noise` keyword: a variance, one for each of m outputs, or a function of the points."""

    def __init__(self, noise: NoiseLike, m: int, like: Tensor, dtype: torch.dtype) -> None:
        self.function = noise if callable(noise) else None
        self.m, self.dtype = m, dtype
        if self.function is None:
            self.value = self._checked(noise, like).flatten()
            if len(self.value) not in (1, m):
                raise ValueError(
                    f"noise must be one variance, one for each of the {m} outputs, or a function "
                    f"of X, but has {len(self.value)} entries."
                )

    def __call__(self, X: Tensor) -> Tensor:
        """The `... x q x 1` or `... x q x m` variances of runs at `... x q x d` points."""
        if self.function is None:
            return self.value.expand(*X.shape[:-1], -1)
        rows = X.flatten(0, -2).to(self.dtype)
        n = len(rows)
        value = self._checked(self.function(rows), X)
        if value.shape not in ((), (n,), (n, 1), (n, self.m)):
            raise ValueError(
                f"For {n} points, noise(X) must have shape ({n},) or ({n}, {self.m}), "
                f"but has shape {tuple(value.shape)}."
            )
        if value.ndim == 0:
            value = value.expand(n)
        return value.reshape(*X.shape[:-1], -1)

    @staticmethod
    def _checked(value: Any, like: Tensor) -> Tensor:
        value = as_tensor(value, "noise", like)
        if (value < 0).any():
            raise ValueError(f"noise is a variance and must not be negative, but is {value.min()}.")
        return value


@dataclass(frozen=True)
class Component:
    """A criterion is the weighted sum of its values on a model's components."""

    covariance: Covariance
    mean: Callable[[Tensor], Tensor]
    """From `n x d` points to the `n x t` posterior means of its outputs. No trend changes it."""
    outputs: range
    """Which of the model's outputs it covers."""
    scale: Tensor
    """For each of them, the factor from its own units to the scale on which it is scored."""
    weight: float = 1.0
    mix: Tensor | None = None
    """Scalarizing weights, where the outputs are several and correlated."""
    user_noise: GivenNoise | None = None
    unwarp: Callable[[Tensor], Tensor] | None = None
    """If the posterior is Gaussian only on a transformed scale, the map back to the user's."""
    limits: tuple[float, float] | None = None
    """If that map clips, the values between which it does not."""
    censoring: Callable[[Tensor], Tensor] | None = None
    """At `n x d` points, a further noise that stands for how little a run on a plateau shows."""

    def noise(self, X: Tensor) -> Tensor:
        """The `... x r` noise variances of new runs at `... x q x d` points."""
        noise = self._plain_noise(X)
        if self.censoring is None:
            return noise
        return noise + self.censoring(X.flatten(0, -2)).view(X.shape[:-1])

    def _plain_noise(self, X: Tensor) -> Tensor:
        if self.user_noise is None:
            return self.covariance.noise(X)
        rows, noise = self.covariance.rows(X), self.user_noise(X)
        if noise.shape[-1] > 1:
            self._refuse_named_task(rows, "one noise for each output")
            noise = noise[..., self.outputs.start : self.outputs.stop]
        noise = noise.expand(*noise.shape[:-1], min(rows, len(self.outputs)))
        if rows > len(self.outputs):  # Gradients have other units, and keep the model's noise.
            own = self.covariance.noise(X).unflatten(-1, (-1, rows))
            noise = torch.cat([noise, own[..., len(self.outputs) :]], -1)
        return noise.flatten(-2)

    def observed(self, X: Tensor) -> Tensor:
        """The `t x p` map from the p rows that a run observes to what is scored there."""
        rows = self.covariance.rows(X)
        if self.mix is not None:
            self._refuse_named_task(rows, "a posterior_transform")
            return self.mix[None]
        if rows < len(self.outputs):  # A named task is one output, and keeps its units.
            return self.scale.new_ones(1, 1)
        return self.scale.expand(rows).diag()

    def targets(self, Z: Tensor) -> Tensor:
        """The same without gradients: the map to the quantities whose accuracy matters."""
        return self.observed(Z)[: len(self.outputs)]

    def variance(self, X: Tensor) -> Tensor:
        """The `n` variances at `n x d` points, summed over the quantities that are scored."""
        covariance = self.covariance
        if len(self.outputs) == 1:
            sites, scale = covariance.embed_targets(X), self.targets(X)[0, 0]
            return covariance.variance(sites).maximum(covariance.floor(sites)) * scale**2
        sites = covariance.embed(X.unsqueeze(1))
        return self.scored(X, covariance.gram(sites), covariance.floor(sites)).sum(-1)

    def scored(self, X: Tensor, gram: Tensor, floor: Tensor) -> Tensor:
        """The `n x t` variances of what is scored, from each run's `n x p x p` covariance."""
        readout = self.targets(X)
        return (readout @ gram * readout).sum(-1).maximum(read_out(floor, readout.square()))

    def joint(self, X: Tensor, readout: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of runs at `... x q x d` points, and its diagonal's rounding errors.

        Each run has the t rows of the `t x p` `readout`.
        """
        sites = self.covariance.embed(X)
        c = read_out(read_out(self.covariance.gram(sites), readout).mT, readout)
        return c, read_out(self.covariance.floor(sites), readout.square())

    def in_turn(self, X: Tensor, readout: Tensor) -> tuple[Tensor, Tensor]:
        """For the same rows, the variance of each given those before it, and its noise."""
        c, floor = self.joint(X, readout)
        noise = read_out(self.noise(X), readout.square()).maximum(floor * 1e-16)
        factor, _ = cholesky(c + noise.diag_embed(), floor)
        earlier = factor.tril(-1).square().sum(-1)  # What the rows before each one explain.
        return (c.diagonal(dim1=-2, dim2=-1) - earlier).maximum(floor), noise

    def given(self, X: Tensor | None) -> "Component":
        """The component once runs at `k x d` points are in."""
        if X is None or len(X) == 0:
            return self
        return replace(self, covariance=Conditioned(self.covariance, X, self.noise(X)))

    def _refuse_named_task(self, rows: int, what: str) -> None:
        if rows < len(self.outputs):
            raise ValueError(
                f"Points that name their task have one output, so {what} does not apply to them. "
                "Leave out the task column."
            )


def read_out(rows: Tensor, matrix: Tensor) -> Tensor:
    """Apply a `t x p` matrix to each run's p rows, along the last dimension of `rows`."""
    if matrix.shape[1] == 1:
        return rows * matrix[0]
    return (rows.unflatten(-1, (-1, matrix.shape[1])) @ matrix.T).flatten(-2)
