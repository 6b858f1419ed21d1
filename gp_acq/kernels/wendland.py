"""The generalized Wendland kernel, which has compact support and any smoothness.

The shape of its spectral density is

    F(z) = ₁F₂(λ; λ + μ/2, λ + (μ+1)/2; −z²/4),    λ = (d + 1)/2 + κ.

Its power series and its Hankel integral both cancel in the tails, where it falls as z^(−2λ). So we
work from its equation,

    P(θ) F + z² (θ + 2λ) F = 0,    θ = z d/dz,    P(θ) = θ (θ + 2λ + μ − 2) (θ + 2λ + μ − 1).

No other solution falls more slowly, so integrating outwards keeps the relative error small. Far
out, the asymptotic series take over: one for the power law, and one for a ripple on it.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from numpy.polynomial.polynomial import polyval
from scipy.integrate import solve_ivp
from scipy.special import poch
from torch import Tensor

from gp_acq._checks import as_number
from gp_acq.kernels.radial import RadialFunction, RadialKernel, Table
from gp_acq.kernels.spectral import register_spectral_density, unit_frequency

_LOWEST = -80  # The log r² at which 1 − φ, about μ r at most, is lost to rounding.
_TERMS = 10  # Of each asymptotic series.
_TOLERANCE = 1e-13


class WendlandKernel(RadialKernel):
    """The generalized Wendland kernel. Its lengthscale is the radius of its support.

    With r = ‖(x − x′) / ℓ‖ it is 0 for r ≥ 1, and otherwise

        φ(r) = ∫_r^1 (u² − r²)^κ (1 − u)^(μ−1) du / B(2κ + 1, μ)

    That is (1 − r)^μ for κ = 0, and (1 − r)^(μ+1) (1 + (μ+1) r) for κ = 1. It is as smooth as
    the Matérn kernel with ν = κ + 1/2. Its matrices hold exact zeros, but are stored densely.

    Args:
        kappa: The smoothness κ ≥ 0, any real number.
        mu: The shape μ. On d inputs the kernel is positive definite only for μ ≥ (d + 1)/2 + κ,
            and a smaller μ is refused as soon as d is known.
        **kwargs: Those of GPyTorch's `Kernel`, such as `ard_num_dims`, `batch_shape`,
            `active_dims` and `lengthscale_prior`.

    Example:
        >>> kernel = WendlandKernel(kappa=1, mu=3).initialize(lengthscale=0.25)
        >>> (kernel(grid[:1], grid[:5]).to_dense() > 0).tolist()  # At distances of 0 to 0.4.
        [[True, True, True, False, False]]
    """

    def __init__(self, kappa: float, mu: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kappa = as_number(kappa, "kappa")
        self.mu = as_number(mu, "mu", positive=True)
        active = 1 if self.active_dims is None else self.active_dims.numel()
        self.check_dim(self.ard_num_dims or active)

    @property
    def smoothness(self) -> float:
        """κ + 1/2, the ν of the Matérn kernel that is as smooth."""
        return self.kappa + 0.5

    def check_dim(self, dim: int) -> None:
        """Refuse a number of inputs for which the kernel is not positive definite."""
        least = (dim + 1) / 2 + self.kappa
        if self.mu < least and not math.isclose(self.mu, least, rel_tol=1e-14):
            raise ValueError(
                f"WendlandKernel with kappa={self.kappa:g} and mu={self.mu:g} is not positive "
                f"definite on {dim} input(s). Use mu ≥ (d + 1)/2 + kappa = {least:g}."
            )

    def _derivative(self, s: Tensor, order: int) -> Tensor:
        # Leibniz's rule on φ = (1 − s)^(κ+μ) G(s). Its terms share a sign, so nothing cancels.
        outside = s >= 1
        log_s, log_gap = s.log(), torch.log1p(-s.masked_fill(outside, 0))
        total = torch.zeros_like(s)
        for j in range(order + 1):
            power = self.kappa + self.mu - order + j
            weight = (-2) ** order * math.comb(order, j) * float(poch(power + 1, order - j))
            term = _log_table(self.kappa, self.mu, j)(log_s).add(log_gap, alpha=power).exp()
            total = total.add(term, alpha=weight)
        return total.masked_fill(outside, 0)

    def _derivative_at_zero(self, order: int) -> float:
        twice = (2 * (self.kappa - i) for i in range(order))
        return math.prod(-(k + self.mu) * (k + self.mu - 1) / (k - 1) for k in twice)


@register_spectral_density(WendlandKernel)
def _density(kernel: WendlandKernel, omega: Tensor) -> Tensor:
    """The kernel's integral, times a function of ‖ℓ ∘ ω‖ that falls from 1."""
    kappa, mu, dim = kernel.kappa, kernel.mu, omega.shape[-1]
    kernel.check_dim(dim)
    z2, log_volume = unit_frequency(kernel, omega)
    log_integral = (
        dim / 2 * math.log(math.pi)
        + math.lgamma(kappa + 1)
        - math.lgamma(kappa + 1 + dim / 2)
        + sum(math.log((2 * kappa + i) / (2 * kappa + mu + i)) for i in range(1, dim + 1))
    )
    shape = RadialFunction.apply(partial(_spectrum_derivative, (dim + 1) / 2 + kappa, mu), z2, 0)
    # The triangle kernel's density touches 0, and rounding could take it below.
    return torch.exp(log_integral + log_volume) * shape.clamp_min(0)


@lru_cache(maxsize=128)
def _log_table(kappa: float, mu: float, order: int) -> Table:
    """log |dⁿG/dsⁿ| against log s, for G ∝ ₂F₁(a, b; c; 1 − s) with G(0) = 1.

    Here a = (μ + 1)/2, b = μ/2 and c = κ + μ + 1. SciPy's `hyp2f1` sees only 1 − s, which rounds
    a small s away. So this takes Euler's integral G ∝ ∫ y^(b−1) (1 + y)^(a−c) (1 + sy)^(−a) dy,
    by the trapezoid rule in log y.
    """
    a, b = (mu + 1) / 2, mu / 2
    step = 0.7 / math.sqrt(kappa + mu + order + 9)
    log_y = step * np.arange(round((-4 - 40 / b) / step), round((35 - _LOWEST) / step))
    log_weight = -b * np.logaddexp(0, -log_y) - (kappa + 0.5) * np.logaddexp(0, log_y)

    def log_integral(log_s: np.ndarray, n: int) -> np.ndarray:
        terms = log_weight + n * log_y - (a + n) * np.log1p(np.outer(np.exp(log_s), np.exp(log_y)))
        top = terms.max(1, keepdims=True)
        return top[:, 0] + np.log(step * poch(a, n) * np.exp((terms - top).clip(-50)).sum(1))

    def log_derivative(log_s: np.ndarray) -> np.ndarray:
        parts = [log_integral(part, order) for part in np.array_split(log_s, 256)]
        return np.concatenate(parts) - log_integral(np.array([-np.inf]), 0)

    return Table(log_derivative, _LOWEST, 0, step=1 / 16)


def _spectrum_derivative(lam: float, mu: float, z2: Tensor, order: int) -> Tensor:
    """((1/z) d/dz)^order F at a vector of z², which is a multiple of F with λ + order for λ."""
    sums = (2 * (lam + i) + mu for i in range(order))
    factor = math.prod(-(p - mu) / (p * (p + 1)) for p in sums)
    return factor * _spectrum(lam + order, mu)(z2.sqrt())


class _Spectrum:
    """F: from a table up to `far`, and from its asymptotic series beyond."""

    def __init__(self, lam: float, mu: float) -> None:
        self.lam, self.mu, self.p = lam, mu, 2 * lam + mu
        self.log_law = math.lgamma(self.p) - math.lgamma(mu)
        self.log_ripple = math.lgamma(self.p) - math.lgamma(lam) - (lam - 1) * math.log(2)
        self.law, self.ripple = self._asymptotic_series()
        self.far = 32.0
        while self._log_truncation(self.far) > math.log(_TOLERANCE):
            self.far *= 1.25
        self.table = Table(self._integrate, 0, self.far, step=1 / 16)

    def __call__(self, z: Tensor) -> Tensor:
        far = z.clamp(self.far, torch.finfo(z.dtype).max)
        u, log_z = far.pow(-2), far.log()
        law = torch.exp(self.log_law - 2 * self.lam * log_z) * _polynomial(self.law, u)
        phase = far - math.pi / 2 * (self.lam + self.mu)
        wave = phase.cos() * _polynomial(self.ripple[::2].real, u)
        wave = wave - phase.sin() * _polynomial(self.ripple[1::2].imag, u) / far
        ripple = torch.exp(self.log_ripple - (self.lam + self.mu) * log_z) * wave
        return torch.where(z < self.far, self.table(z), law + ripple)

    def _cubic(self, theta: float) -> float:
        """P(θ)."""
        return theta * (theta + self.p - 2) * (theta + self.p - 1)

    def _asymptotic_series(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients that make Σ z^(−2λ−2k) and Σ exp(iz) z^(−λ−μ−k) solve the equation."""
        P = self._cubic
        law = [1.0]
        ripple = [0j, 1 + 0j]  # The zero only starts the recurrence.
        for k in range(1, _TERMS):
            law.append(law[-1] * P(2 - 2 * self.lam - 2 * k) / (2 * k))
        for k in range(1, _TERMS + 2):
            m = 1 - self.lam - self.mu - k
            ripple.append(-(1j * (P(m + 1) - P(m)) * ripple[-1] + P(m + 1) * ripple[-2]) / (2 * k))
        return np.array(law), np.array(ripple[1:])

    def _log_truncation(self, z: float) -> float:
        """The logarithm of the series' last terms, relative to the power law."""

        def last_terms(series: np.ndarray, x: float) -> float:
            terms = series * x ** np.arange(len(series))
            return np.abs(terms)[-2:].max() + 1e-300

        of_law = math.log(last_terms(self.law, z**-2))
        of_ripple = math.log(last_terms(self.ripple, 1 / z))
        log_share = self.log_ripple - self.log_law + (self.lam - self.mu) * math.log(z)
        return max(of_law, of_ripple + log_share)

    def _integrate(self, z: np.ndarray) -> np.ndarray:
        """F by its power series up to z = 1, and from there by its equation."""
        lam, p, k = self.lam, self.p, np.arange(16)
        series = np.cumprod([1.0, *(-2 * (lam + i) / self._cubic(2 * i + 2) for i in k[:-1])])

        def slope(z: float, y: np.ndarray) -> list[float]:
            f, g, h = y.tolist()  # F, θF and (θ + p − 2) θF: the factors of P, one at a time.
            return [g / z, (h - (p - 2) * g) / z, (1 - p) * h / z - z * (g + 2 * lam * f)]

        start = [series.sum(), series @ (2 * k), series @ (2 * k * (2 * k + p - 2))]
        outer = solve_ivp(
            slope, (1, z[-1]), start, method="DOP853", t_eval=z[z > 1], rtol=_TOLERANCE, atol=1e-300
        )
        if not outer.success:
            raise NotImplementedError(
                f"WendlandKernel's spectral density is out of reach at mu={self.mu:g}. Use "
                "GeneralMaternKernel, which is its limit for a large mu, or use IMSE."
            )
        return np.concatenate([polyval(z[z <= 1] ** 2, series), outer.y[0]])


_spectrum = lru_cache(maxsize=128)(_Spectrum)


def _polynomial(coefficients: np.ndarray, x: Tensor) -> Tensor:
    """Σ c_k x^k, by Horner's rule."""
    value = torch.zeros_like(x)
    for coefficient in coefficients[::-1].tolist():
        value.mul_(x).add_(coefficient)
    return value
