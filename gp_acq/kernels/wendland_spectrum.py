"""The shape of the Wendland kernel's spectral density.

It is F(z) = ₁F₂(λ; λ + μ/2, λ + (μ+1)/2; −z²/4), with λ = (d + 1)/2 + κ. Its power series and its
Hankel integral both cancel in the tails, where it falls as z^(−2λ). So we work from its equation,

    P(θ) F + z² (θ + 2λ) F = 0,    θ = z d/dz,    P(θ) = θ (θ + 2λ + μ − 2) (θ + 2λ + μ − 1).

No other solution falls more slowly, so integrating outwards keeps the relative error small. Far
out, the asymptotic series take over: one for the power law, and one for a ripple on it.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial.polynomial import polyval
from scipy.integrate import solve_ivp
from torch import Tensor

from gp_acq.kernels.tabulated import Table

_TERMS = 10
_TOLERANCE = 1e-13


def wendland_spectrum(lam: float, mu: float, z2: Tensor, order: int) -> Tensor:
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
        P, law, ripple = self._cubic, [1.0], [0j, 1 + 0j]
        for k in range(1, _TERMS):
            law.append(law[-1] * P(2 - 2 * self.lam - 2 * k) / (2 * k))
        for k in range(1, _TERMS + 2):
            m = 1 - self.lam - self.mu - k
            ripple.append(-(1j * (P(m + 1) - P(m)) * ripple[-1] + P(m + 1) * ripple[-2]) / (2 * k))
        return np.array(law), np.array(ripple[1:])

    def _log_truncation(self, z: float) -> float:
        """The logarithm of the series' last terms, relative to the power law."""
        last = [
            np.abs(series * x ** np.arange(len(series)))[-2:].max() + 1e-300
            for series, x in ((self.law, z**-2), (self.ripple, 1 / z))
        ]
        log_share = self.log_ripple - self.log_law + (self.lam - self.mu) * math.log(z)
        return max(math.log(last[0]), math.log(last[1]) + log_share)

    def _integrate(self, z: np.ndarray) -> np.ndarray:
        """F by its power series up to z = 1, and from there by its equation."""
        lam, p, k = self.lam, self.p, np.arange(16)
        series = np.cumprod([1.0, *(-2 * (lam + i) / self._cubic(2 * i + 2) for i in k[:-1])])

        def slope(z: float, y: np.ndarray) -> list[float]:
            f, g, h = y.tolist()  # F, θF and (θ + p − 2) θF: the factors of P, one at a time.
            return [g / z, (h - (p - 2) * g) / z, (1 - p) * h / z - z * (g + 2 * lam * f)]

        start = [series.sum(), series @ (2 * k), series @ (2 * k * (2 * k + p - 2))]
        outer = solve_ivp(
            slope, (1, z[-1]), start, "DOP853", z[z > 1], rtol=_TOLERANCE, atol=1e-300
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
