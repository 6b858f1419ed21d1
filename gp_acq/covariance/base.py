"""The posterior covariance c(x, x′), as a base term with low-rank corrections."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gp_acq._linalg import cholesky, roundoff, unwhiten, whiten
from gp_acq.covariance.prior import Prior


@dataclass(frozen=True)
class Sites:
    """`... x q` runs, made ready for covariances. They observe r rows, run after run.

    c(a, b) = base(a, b) − a.explained b.explainedᵀ + a.uncertain b.uncertainᵀ.
    """

    inputs: Tensor
    """What the base term takes."""
    diagonal: Tensor
    """`... x r`: the base term's variances."""
    explained: Tensor
    """`... x r x n`: what the runs made and pending explain."""
    uncertain: Tensor | None = None
    """`... x r x k`: what uncertain coefficients add, such as those of a trend."""
    columns: Callable[[Tensor], Tensor] | None = None
    """For sites that are used many times, a faster base term as a function of others' inputs."""


class Covariance(ABC):
    """The posterior covariance of one output, or of several correlated ones, in their units.

    A run observes one row for each output, and then any rows that are not outputs (gradients).
    """

    prior: Prior | None = None
    """The prior, where the model exposes one."""
    size: int = 0
    """How many features a row has. For an exact GP it is the number of observations."""

    @abstractmethod
    def embed(self, X: Tensor) -> Sites:
        """Prepare `... x q x d` runs."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The model's `... x r` noise variances for new runs at `... x q x d` points."""

    @abstractmethod
    def rows(self, X: Tensor) -> int:
        """How many rows each run at `... x d` points observes."""

    @abstractmethod
    def base_cross(self, a: Sites, b: Sites) -> Tensor:
        """The base term of `cross`."""

    def embed_targets(self, Z: Tensor) -> Sites:
        """Prepare `M x d` points where accuracy matters. Their gradients may be left out."""
        return self.embed(Z)

    def base_gram(self, a: Sites) -> Tensor:
        """The base term of `gram`."""
        return self.base_cross(a, a)

    def cross(self, a: Sites, b: Sites) -> Tensor:
        """The `... x r x r′` covariance of the runs `a` with other, unbatched runs `b`."""
        base = self.base_cross(a, b)
        c = torch.addmm(base.flatten(0, -2), a.explained.flatten(0, -2), b.explained.T, alpha=-1)
        if a.uncertain is not None and b.uncertain is not None:
            c = c.addmm_(a.uncertain.flatten(0, -2), b.uncertain.T)
        return c.reshape(base.shape)

    def gram(self, a: Sites) -> Tensor:
        """The `... x r x r` covariance of runs with themselves."""
        if a.diagonal.shape[-1] == 1:
            return self.variance(a).unsqueeze(-1)
        c = self.base_gram(a) - a.explained @ a.explained.mT
        return c if a.uncertain is None else c + a.uncertain @ a.uncertain.mT

    def variance(self, a: Sites) -> Tensor:
        """The `... x r` variances. Rounding can take them a little below zero."""
        c = a.diagonal - torch.linalg.vecdot(a.explained, a.explained)
        return c if a.uncertain is None else c + a.uncertain.square().sum(-1)

    def floor(self, a: Sites) -> Tensor:
        """The `... x r` rounding errors of the variances."""
        return roundoff(
            a.diagonal if a.uncertain is None else a.diagonal + a.uncertain.square().sum(-1)
        )

    def noisy_factor(self, a: Sites, noise: Tensor) -> Tensor:
        """The `... x r x r` Cholesky factor of c(a, a) + N, for `... x r` noise variances."""
        if noise.shape[-1] == 1:
            return (self.variance(a) + noise).maximum(self.floor(a)).sqrt().unsqueeze(-1)
        return cholesky(self.gram(a) + torch.diag_embed(noise), self.floor(a))[0]

    def update(self, a: Sites) -> Sites:
        """Bring sites up to date that were embedded before any run was pending."""
        return a

    def warn_of_jitter(self) -> None:  # noqa: B027
        """Say so if the runs could be factored only with more noise than they were given."""

    def coefficients(self, centred: Tensor) -> Tensor:
        """What `fitted` needs to know of the observed rows, less their prior means."""
        raise NotImplementedError

    def fitted(self, X: Tensor, coefficients: Tensor) -> Tensor:
        """By how much the results move the means of the outputs at `n x d` points."""
        raise NotImplementedError

    def with_trend(self, trend: str) -> "Covariance":
        """The covariance when the mean has unknown coefficients, as in universal kriging."""
        raise NotImplementedError

    @property
    def anchors(self) -> Tensor:
        """The kernel's inputs at the runs made and then at those pending. Exact GPs only."""
        raise NotImplementedError

    def expand(self, a: Sites) -> tuple[Tensor, Tensor | None]:
        """α and β of c(x, z) = k(x, z) − α·k(anchors, z) + β·h(z). Exact GPs only.

        α holds the kriging weights, and h is the trend's basis. Without a trend β is `None`.
        """
        raise NotImplementedError


class Conditioned(Covariance):
    """A covariance once the `k x d` runs X are in, whatever they return. A rank-k update."""

    def __init__(self, parent: Covariance, X: Tensor, noise: Tensor) -> None:
        self.parent, self.prior = parent, parent.prior
        self.pending = parent.embed(X)
        self.factor = parent.noisy_factor(self.pending, noise)
        self.size = parent.size + len(self.factor)

    def embed(self, X: Tensor) -> Sites:
        return self._extend(self.parent.embed(X))

    def update(self, a: Sites) -> Sites:
        return self._extend(self.parent.update(a))

    def noise(self, X: Tensor) -> Tensor:
        return self.parent.noise(X)

    def rows(self, X: Tensor) -> int:
        return self.parent.rows(X)

    def base_cross(self, a: Sites, b: Sites) -> Tensor:
        return self.parent.base_cross(a, b)

    def base_gram(self, a: Sites) -> Tensor:
        return self.parent.base_gram(a)

    def floor(self, a: Sites) -> Tensor:
        return self.parent.floor(a)

    @property
    def anchors(self) -> Tensor:
        return torch.cat([self.parent.anchors, self.pending.inputs])

    def expand(self, a: Sites) -> tuple[Tensor, Tensor | None]:
        old, new = a.explained.tensor_split([self.pending.explained.shape[-1]], dim=-1)
        gamma = unwhiten(self.factor, new)
        # c(x, ·) − γ c(pending, ·), and the parent's expansion is linear in the features.
        uncertain = a.uncertain
        if uncertain is not None and self.pending.uncertain is not None:
            uncertain = uncertain - gamma @ self.pending.uncertain
        combined = replace(a, explained=old - gamma @ self.pending.explained, uncertain=uncertain)
        alpha, beta = self.parent.expand(combined)
        return torch.cat([alpha, gamma], -1), beta

    def _extend(self, a: Sites) -> Sites:
        new = whiten(self.factor, self.parent.cross(a, self.pending))
        return replace(a, explained=torch.cat([a.explained, new], -1))
