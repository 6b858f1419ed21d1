"""The posterior covariance of an exact GP: one Cholesky factor, and one solve for each point."""

import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gp_acq._linalg import blocks, cholesky, roundoff, unwhiten, whiten
from gp_acq.covariance.base import Covariance, Sites
from gp_acq.covariance.prior import Prior


@dataclass(frozen=True)
class Design:
    """The runs that a GP has seen, without their results. Noises are in the outcome's units."""

    X: Tensor
    """`n x d`, in the user's units."""
    inputs: Tensor
    """The same runs as the kernel takes them."""
    noise: Tensor
    """The noise variance of each observed row."""
    levels: Tensor
    """The noise variance of a new row, for each of `Prior.groups`."""
    shape: Callable[[Tensor], Tensor] | None = None
    """A factor on that, as a function of the kernel's inputs."""

    def new_noise(self, prior: Prior, X: Tensor) -> Tensor:
        """The `... x r` noise variances of new runs at `... x q x d` points."""
        if self.shape is not None:
            return self.levels * self.shape(prior.inputs(X))
        if len(self.levels) == 1:
            return self.levels.expand(X.shape[:-1])
        return self.levels[prior.groups(X)]


class ExactCovariance(Covariance):
    """c(x, x′) = k(x, x′) − k(x, X) K⁻¹ k(X, x′), where K = k(X, X) + N = L Lᵀ.

    A trend with basis h adds u(x)ᵀ (Hᵀ K⁻¹ H)⁻¹ u(x′), where u(x) = h(x) − Hᵀ K⁻¹ k(X, x)
    (Beck and Guillas, 2.5).
    """

    prior: Prior
    trend: str | None = None
    origin: Tensor
    trend_span: Tensor
    trend_factor: Tensor

    def __init__(self, prior: Prior, design: Design) -> None:
        self.prior, self.design = prior, design
        self._with_runs = prior.against(design.inputs)
        # In blocks, since each term of a sum of kernels takes as much memory as the result.
        K = torch.cat([self._with_runs(x) for x in blocks(design.inputs, len(design.inputs))])
        # From `diagonal`, which alone is sure to hold the variance that FITC gives each run.
        K.diagonal().copy_(prior.diagonal(design.inputs) + design.noise)
        self.size = len(K)
        self.factor, multiple = cholesky(K, roundoff(K.diagonal()))
        self.jitter = float(multiple * roundoff(K.new_ones(())))

    def warn_of_jitter(self) -> None:
        if self.jitter > 0:
            warnings.warn(
                "The covariance of the runs is singular to rounding, so a noise of "
                f"{self.jitter:.0e} times the prior variance was added. "
                "Give the model a larger noise to avoid this.",
                NumericalWarning,
                stacklevel=2,
            )

    def coefficients(self, centred: Tensor) -> Tensor:
        return self.precision_times(centred[None])[0]

    def fitted(self, X: Tensor, coefficients: Tensor) -> Tensor:
        return self._with_runs(self.prior.inputs(X)) @ coefficients

    def with_trend(self, trend: str) -> "ExactCovariance":
        new = copy(self)
        new.trend, new.origin = trend, self.design.X.mean(0)
        H = whiten(self.factor, new.basis(self.design.X).T).T
        new.trend_span, new.trend_factor = factor_trend(H, trend)
        return new

    def basis(self, X: Tensor) -> Tensor:
        """The trend's `... x r x k` basis h at `... x q x d` points."""
        assert self.trend is not None
        return self.prior.basis(X, self.trend, self.origin)

    def embed(self, X: Tensor) -> Sites:
        inputs = self.prior.inputs(X)
        explained = whiten(self.factor, self._with_runs(inputs))
        uncertain = None
        if self.trend is not None:
            uncertain = whiten(self.trend_factor, self.basis(X)) - explained @ self.trend_span
        return Sites(inputs, self.prior.diagonal(inputs), explained, uncertain)

    def embed_targets(self, Z: Tensor) -> Sites:
        sites = self.embed(Z)
        return replace(sites, columns=self.prior.against(sites.inputs))

    def noise(self, X: Tensor) -> Tensor:
        return self.design.new_noise(self.prior, X)

    def rows(self, X: Tensor) -> int:
        return self.prior.rows(X)

    def base_cross(self, a: Sites, b: Sites) -> Tensor:
        return self.prior(a.inputs, b.inputs) if b.columns is None else b.columns(a.inputs)

    def base_gram(self, a: Sites) -> Tensor:
        return self.base_cross(a, a).diagonal_scatter(a.diagonal, dim1=-2, dim2=-1)

    @property
    def anchors(self) -> Tensor:
        return self.design.inputs

    def expand(self, a: Sites) -> tuple[Tensor, Tensor | None]:
        if a.uncertain is None:
            return unwhiten(self.factor, a.explained), None
        alpha = unwhiten(self.factor, a.explained + a.uncertain @ self.trend_span.T)
        return alpha, unwhiten(self.trend_factor, a.uncertain)

    def precision_times(self, rows: Tensor) -> Tensor:
        """P y for each of the `... x n` rows y. P is K⁻¹, less the part that the trend explains."""
        white = whiten(self.factor, rows)
        if self.trend is not None:
            white = white - white @ self.trend_span @ self.trend_span.T
        return unwhiten(self.factor, white)

    def precision_blocks(self) -> Tensor:
        """The `n x p x p` diagonal blocks of P, one for each run of p rows.

        The inverse of a block is the covariance of that run's results given all the others.
        """
        p = self.rows(self.design.X)
        step = 256 * p
        found = []
        for start in range(0, self.size, step):
            corner = self.factor[start:, start:]  # L⁻¹ is lower triangular, so skip its zeros.
            unit = torch.eye(step, len(corner), dtype=corner.dtype, device=corner.device)
            columns = whiten(corner, unit[: len(corner)]).unflatten(0, (-1, p))
            found.append(columns @ columns.mT)
        precision = torch.cat(found) if found else self.factor.new_zeros(0, p, p)
        if self.trend is None:
            return precision
        explained = unwhiten(self.factor, self.trend_span.T).T.unflatten(0, (-1, p))
        return precision - explained @ explained.mT


def factor_trend(H: Tensor, trend: str) -> tuple[Tensor, Tensor]:
    """Write a whitened `n x k` basis as Q Rᵀ, with R lower triangular, or refuse its rank."""
    n, k = H.shape
    if n >= k:
        Q, R = torch.linalg.qr(H)
        if (R.diagonal().abs() > torch.finfo(H.dtype).eps ** 0.6 * H.norm(dim=0)).all():
            return Q, R.T
    raise ValueError(
        f"The runs cannot determine the {k} coefficients of a {trend} trend: they are too few, or "
        "do not vary in every input. Add runs (pending ones do not count), or use a simpler trend "
        "or trend=None."
    )
