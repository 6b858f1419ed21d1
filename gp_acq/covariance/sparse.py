"""The posterior covariance of a SOR or FITC model: O(n s²) to factor, and O(s²) for each point."""

from collections.abc import Iterator
from copy import copy

import torch
from torch import Tensor

from gp_acq._linalg import blocks, ridge_qr, roundoff, safe_cholesky, unwhiten, whiten
from gp_acq.covariance.base import Covariance, Sites
from gp_acq.covariance.exact import Design, factor_trend
from gp_acq.covariance.prior import Prior
from gp_acq.kernels.composition import unscaled
from gp_acq.kernels.sparse import FITCKernel, SORKernel, jittered


def is_sparse(prior: Prior) -> bool:
    """Whether the prior is a SOR or FITC kernel, scaled or not."""
    return type(prior) is Prior and type(unscaled(prior.kernel)[0]) in (SORKernel, FITCKernel)


class Features:
    """A sparse prior as k(x, x′) = g(x)·g(x′), plus a variance λ(x) that each run has alone."""

    def __init__(self, prior: Prior) -> None:
        kernel, scale = unscaled(prior.kernel)
        self.columns, self.fitc = prior.kernel.active_dims, isinstance(kernel, FITCKernel)
        self.base = Prior(kernel.base_kernel, prior.transform, prior.variance * float(scale))
        self.points = kernel.inducing_points.detach()
        K = jittered(self.base(self.points, self.points))
        self.factor = safe_cholesky(K)

    def __call__(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """g, `... x n x s`, and λ, `... x n`, at the kernel's `... x n x d` inputs."""
        if self.columns is not None:
            inputs = inputs[..., self.columns.to(inputs.device)]
        g = whiten(self.factor, self.base(inputs, self.points))
        if not self.fitc:
            return g, g.new_zeros(g.shape[:-1])
        return g, (self.base.diagonal(inputs) - g.square().sum(-1)).clamp_min(0)


class SparseCovariance(Covariance):
    """c(x, x′) = h(x)ᵀ M⁻¹ h(x′), plus λ(x) where x and x′ are the same run.

    h is g followed by the trend's basis, and M = diag(I, 0) + Σ h hᵀ / (λ + N) over the runs
    (Sagnol, Hege and Weiser, 4 and 8). With M = L Lᵀ, a site's `uncertain` is L⁻¹h.
    """

    prior: Prior

    def __init__(self, prior: Prior, design: Design, trend: str | None = None) -> None:
        self.prior, self.design, self.trend = prior, design, trend
        self.features, self.origin = Features(prior), design.X.mean(0)
        s = len(self.features.points)
        k = self.features_at(design.X[:0], design.inputs[:0])[0].shape[-1]
        self.size = k
        # Before any run M is diag(I, 0), since nothing is known of the trend's coefficients.
        self.factor = torch.eye(k, s, dtype=design.X.dtype, device=design.X.device)
        for part in self._runs_in_blocks():
            self.factor = self._updated(*part)
        if trend is not None:  # Refuses a trend that the runs cannot determine.
            factor_trend(prior.basis(design.X, trend, self.origin), trend)

    def with_trend(self, trend: str) -> "SparseCovariance":
        return SparseCovariance(self.prior, self.design, trend)

    def after(self, X: Tensor, noise: Tensor) -> "SparseCovariance":
        """The covariance once runs at `k x d` points, with these `k` noise variances, are in."""
        new = copy(self)
        new.factor = self._updated(X, self.prior.inputs(X), noise)
        return new

    def embed(self, X: Tensor) -> Sites:
        inputs = self.prior.inputs(X)
        h, remainder = self.features_at(X, inputs)
        explained = h.new_zeros(*remainder.shape, 0)
        return Sites(inputs, remainder, explained, uncertain=whiten(self.factor, h))

    def noise(self, X: Tensor) -> Tensor:
        return self.design.new_noise(self.prior, X)

    def rows(self, X: Tensor) -> int:
        return 1

    def base_cross(self, a: Sites, b: Sites) -> Tensor:
        return a.diagonal.new_zeros(*a.diagonal.shape, len(b.diagonal))

    def base_gram(self, a: Sites) -> Tensor:
        return a.diagonal.diag_embed()

    def features_at(self, X: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """h and λ at the points X, which the kernel sees as `inputs`."""
        g, remainder = self.features(inputs)
        if self.trend is None:
            return g, remainder
        return torch.cat([g, self.prior.basis(X, self.trend, self.origin)], -1), remainder

    def noise_stds(self, remainder: Tensor, noise: Tensor) -> Tensor:
        """The standard deviation of all that a run shares with no other."""
        return (remainder + noise).maximum(roundoff(self.features.factor[0, 0] ** 2)).sqrt()

    def coefficients(self, centred: Tensor) -> Tensor:
        # Least squares by QR, block by block, with the results as one more column.
        k = self.size
        R = torch.eye(k, k + 1, dtype=centred.dtype, device=centred.device)
        for X, inputs, noise, y in self._runs_in_blocks(centred):
            h, remainder = self.features_at(X, inputs)
            rows = torch.column_stack([h, y])
            R = ridge_qr(rows, self.noise_stds(remainder, noise), R, with_q=False)[1]
        return unwhiten(R[:k, :k].T, R[None, :k, k])[0]

    def fitted(self, X: Tensor, coefficients: Tensor) -> Tensor:
        return self.features(self.prior.inputs(X))[0] @ coefficients

    def _runs_in_blocks(self, *more: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The points, inputs and noises of some runs at a time, with their rows of `more`."""
        whole = self.design.X, self.design.inputs, self.design.noise, *more
        return zip(*(blocks(rows, self.size) for rows in whole), strict=True)

    def _updated(self, X: Tensor, inputs: Tensor, noise: Tensor) -> Tensor:
        """L with more runs."""
        h, remainder = self.features_at(X, inputs)
        return ridge_qr(h, self.noise_stds(remainder, noise), self.factor.T, with_q=False)[1].T
