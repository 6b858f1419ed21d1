"""The profiles of GPyTorch's stationary kernels, with their derivatives and spectral densities.

A profile is the φ of k(x, x′) = φ(‖(x − x′) / ℓ‖). Our own kernels hold theirs: see `RadialKernel`.
"""

import math
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel
from scipy.special import betaln
from torch import Tensor

from gp_acq.kernels.composition import has_formula_of
from gp_acq.kernels.spectral import register_spectral_density, unit_frequency


class MaternProfile(NamedTuple):
    """The profile for ν = 1/2, 3/2 or 5/2, or that of the RBF kernel for ν = ∞.

    Example:
        >>> profile, lengthscale = MaternProfile(2.5), 0.3
        >>> z = torch.linspace(0, 1, 5) * profile.rate / lengthscale
        >>> value, slope = profile.evaluate_((z[:, None] - z).square())
    """

    nu: float

    @property
    def rate(self) -> float:
        """The factor in t = rate ‖(x − x′) / ℓ‖. On the points it costs less than on the pairs."""
        return 1.0 if self.nu == math.inf else math.sqrt(2 * self.nu)

    @property
    def far(self) -> float:
        """A t² where φ is negligible. A clamp to it avoids subnormal numbers, which are slow."""
        return 120.0 if self.nu == math.inf else 3600.0

    def evaluate_(
        self, squared: Tensor, scale: float = 1.0, *, slope: bool = True
    ) -> tuple[Tensor, Tensor]:
        """`scale` times φ and −(dφ/dt) / t, at t² ≥ 0 of any shape, which it overwrites.

        It is not differentiable, and the two results may be one tensor. The slope is 0 where it
        has no limit, and is meaningless if `slope` is false.
        """
        if self.nu == math.inf:
            value = _scale_(squared.mul_(-0.5).exp_(), scale)
            return value, value
        if self.nu == 0.5:
            return exponential_(squared.sqrt_(), scale, slope=slope)
        t = squared.sqrt_() if self.nu == 1.5 else squared.sqrt()
        decay = _scale_(t.neg().exp_(), scale)
        linear = torch.addcmul(decay, decay, t, out=t)
        if self.nu == 1.5:
            return linear, decay
        third = linear / 3 if slope else decay
        return linear.addcmul_(decay, squared, value=1 / 3), third

    def derivatives(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ, a = φ′/r and b = a′/r at s = r² = ‖(x − x′) / ℓ‖², differentiably, for ν > 1.

        Where b has no limit at r = 0 it is left finite, since it is only used times r².
        """
        if self.nu == math.inf:
            k = torch.exp(-s / 2)
            return k, -k, k
        apart = s > 0
        s = torch.where(apart, s, 1.0)  # The square root's slope at 0 would put NaN in gradients.
        t = self.rate * torch.where(apart, s.sqrt(), 0.0)
        decay = torch.exp(-t)
        if self.nu == 1.5:
            return (1 + t) * decay, -3 * decay, 3 * t * decay / s
        return (1 + t + t**2 / 3) * decay, -5 / 3 * (1 + t) * decay, 25 / 3 * decay


def exponential_(t: Tensor, scale: float, *, slope: bool) -> tuple[Tensor, Tensor]:
    """`MaternProfile.evaluate_` for ν = 1/2, from t itself."""
    value = _scale_(t.neg().exp_(), scale)
    if not slope:
        return value, t
    return value, torch.div(value, t, out=t).nan_to_num_(posinf=0.0)


def matern_profile(kernel: Kernel) -> MaternProfile | None:
    """The profile of an `RBFKernel` or a `MaternKernel`, and None for any other formula."""
    if has_formula_of(kernel, RBFKernel):
        return MaternProfile(math.inf)
    return MaternProfile(kernel.nu) if has_formula_of(kernel, MaternKernel) else None


@register_spectral_density(RBFKernel)
def _rbf_density(kernel: RBFKernel, omega: Tensor) -> Tensor:
    z2, log_volume = unit_frequency(kernel, omega)
    return torch.exp(omega.shape[-1] / 2 * math.log(2 * math.pi) + log_volume - z2 / 2)


@register_spectral_density(MaternKernel)
def matern_density(kernel: Kernel, omega: Tensor) -> Tensor:
    """Πℓ (2π/ν)^(d/2) Γ(ν + d/2) / Γ(ν) · (1 + ‖ℓ ∘ ω‖² / 2ν)^−(ν + d/2)."""
    z2, log_volume = unit_frequency(kernel, omega)
    nu, half = kernel.nu, omega.shape[-1] / 2
    log_peak = half * math.log(2 * math.pi / nu) + math.lgamma(half) - float(betaln(nu, half))
    return torch.exp(log_peak + log_volume - (nu + half) * torch.log1p(z2 / (2 * nu)))


def rq_derivatives(kernel: RQKernel, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `MaternProfile.derivatives`, for the rational quadratic kernel at `... x n x m x 1` s."""
    alpha = kernel.alpha.to(s)[..., None, None]
    base = 1 + s / (2 * alpha)
    k = base**-alpha
    return k, -k / base, (1 + 1 / alpha) * k / base**2


def _scale_(values: Tensor, scale: float) -> Tensor:
    return values if scale == 1 else values.mul_(scale)
