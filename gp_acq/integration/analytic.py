"""Means of k(x, z) k(z, y) over z, for kernels and measures that factor by axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from math import comb, factorial

import numpy as np
import torch
from torch import Tensor


class AxisIntegral(ABC):
    """The integrals of a product of 1-D kernels over `k` of the inputs.

    Attributes:
        dims: The `k` inputs.
    """

    dims: list[int]

    def rounding(self, x: Tensor) -> Tensor | float:
        """How many times `pair` magnifies rounding errors at each of the `... x q x k` points."""
        return 1.0

    def embed(self, x: Tensor) -> Tensor:
        """What `pair` needs to know about each of the `... x q x k` points."""
        return x

    @abstractmethod
    def pair(self, x: Tensor, y: Tensor) -> Tensor:
        """The `... x q x r` means of k(x, z) k(z, y), from two results of `embed`."""

    @abstractmethod
    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For a trend: each axis's `... x q x k` means of k(x, z) and of (z − mean z) k(x, z)."""


class GaussianOnBox(AxisIntegral):
    """RBF kernels under the uniform measure on `centre` ± `half`."""

    def __init__(self, dims: list[int], lengthscale: Tensor, centre: Tensor, half: Tensor) -> None:
        self.dims, self.lengthscale, self.centre = dims, lengthscale, centre
        self.edge = half / lengthscale
        self.height = (math.sqrt(math.pi) / (4 * self.edge)).prod()

    def rounding(self, x: Tensor) -> Tensor:
        # Outside a narrow box the two error functions nearly cancel.
        return (1 + (2 * self.embed(x).abs()).clamp_max(1) / self.edge).sum(-1)

    def embed(self, x: Tensor) -> Tensor:
        return (x - self.centre) / (2 * self.lengthscale)

    def pair(self, x: Tensor, y: Tensor) -> Tensor:
        x, y, edge = x.unsqueeze(-1), y.mT.unsqueeze(-3), self.edge.unsqueeze(-1)
        middle = x + y
        mass = torch.erf(edge - middle) + torch.erf(edge + middle)
        return self.height * mass.prod(-2) * torch.exp(-(x - y).square().sum(-2))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = (x - self.centre) / self.lengthscale
        upper, lower = (self.edge - u) / math.sqrt(2), (self.edge + u) / math.sqrt(2)
        mean = math.sqrt(math.pi / 8) * (upper.erf() + lower.erf()) / self.edge
        tilt = (torch.expm1(-lower.square()) - torch.expm1(-upper.square())) / (2 * self.edge)
        return mean, self.lengthscale * (u * mean + tilt)


class GaussianOnNormal(AxisIntegral):
    """RBF kernels under independent Gaussian inputs. A `std` of zero fixes an input."""

    def __init__(self, dims: list[int], lengthscale: Tensor, mean: Tensor, std: Tensor) -> None:
        self.dims, self.lengthscale, self.mean = dims, lengthscale, mean
        self.ratio = (std / lengthscale).square()

    def embed(self, x: Tensor) -> Tensor:
        return (x - self.mean) / (2 * self.lengthscale)

    def pair(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = x.unsqueeze(-1), y.mT.unsqueeze(-3)
        spread = 1 + 2 * self.ratio.unsqueeze(-1)
        exponent = (x - y).square() + (x + y).square() / spread
        return spread.prod().rsqrt() * torch.exp(-exponent.sum(-2))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        offset, spread = x - self.mean, 1 + self.ratio
        mean = spread.rsqrt() * torch.exp(-(offset / self.lengthscale).square() / (2 * spread))
        return mean, mean * offset * self.ratio / spread


class MehlerOnNormal(AxisIntegral):
    """Mehler kernels √(1 + a) exp(b x z − a (x² + z²) / 2) under any Gaussian inputs.

    For the decay t, a = t² / (1 − t²) and b = t / (1 − t²).
    """

    def __init__(self, dims: list[int], decay: Tensor, mean: Tensor, std: Tensor) -> None:
        self.dims, self.mean, self.variance = dims, mean, std.square()
        self.b = decay / (1 - decay.square())
        self.a = decay * self.b

    def rounding(self, x: Tensor) -> Tensor:
        return (1 + self.a * (x.square() + self.mean.square())).sum(-1)  # The exponent's terms.

    def pair(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = x.unsqueeze(-2), y.unsqueeze(-3)
        own = torch.log1p(self.a) - self.a * (x.square() + y.square()) / 2
        return torch.exp((own + self._log_mean(2 * self.a, self.b * (x + y))).sum(-1))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        own = (torch.log1p(self.a) - self.a * x.square()) / 2
        mean = torch.exp(own + self._log_mean(self.a, self.b * x))
        shift = self.variance * (self.b * x - self.a * self.mean) / (1 + self.a * self.variance)
        return mean, mean * shift

    def _log_mean(self, a: Tensor, b: Tensor) -> Tensor:
        """The logarithm of the mean of exp(b z − a z² / 2)."""
        spread = 1 + a * self.variance
        square = b * (self.variance * b + 2 * self.mean) - a * self.mean.square()
        return (square / spread - spread.log()) / 2


class MaternOnBox(AxisIntegral):
    """A Matérn kernel of half-integer ν on one axis, under the uniform measure on an interval.

    In units of ℓ / √(2ν) the kernel is p(t) e⁻ᵗ for a polynomial p. The integral of
    k(x, z) k(z, y) up to an edge is then bilinear in the functions tʲ e⁻ᵗ of each point's distance
    t from that edge, plus the integral over the whole line if both points lie before the edge.
    So a pair costs one polynomial and one short dot product, inside the box or outside.
    """

    def __init__(
        self, dims: list[int], nu: float, lengthscale: Tensor, centre: Tensor, half: Tensor
    ) -> None:
        self.dims, self.centre, self.rate = dims, centre, math.sqrt(2 * nu) / lengthscale
        self.edge = half * self.rate
        self.p, self.line, table = _matern_coefficients(round(nu - 0.5))
        ends = centre.new_tensor(table)
        self.ends = torch.block_diag(ends, -ends)

    def rounding(self, x: Tensor) -> Tensor:
        return 1 + self.line[0] / self.edge[0]  # A narrow box is a small part of the whole line.

    def embed(self, x: Tensor) -> Tensor:
        """The position u, whether it is in the box, and then for each edge the tʲ e⁻ᵗ.

        Those come twice: for a point after that edge, and for one before. The other set is 0.
        """
        u = (x - self.centre) * self.rate
        after_upper, after_lower = u > self.edge, u >= -self.edge
        columns = [u, (after_lower & ~after_upper).to(u)]
        for offset, after in ((u - self.edge, after_upper), (u + self.edge, after_lower)):
            t = torch.where(after, offset, -offset)  # abs would lose the gradient on the edge.
            powers = [torch.exp(-t)]
            while len(powers) < 2 * len(self.p):
                powers.append(powers[-1] * t)
            terms = torch.cat(powers, -1)
            columns += [terms * after, terms * ~after]
        return torch.cat(columns, -1)

    def pair(self, x: Tensor, y: Tensor) -> Tensor:
        u, v = x[..., :1], y[..., :1].mT
        t = (u - v).abs()
        # Both are before the upper edge, and at least one is not before the lower.
        counted = (u <= self.edge) & (v <= self.edge) & (x[..., 1:2] + y[..., 1:2].mT > 0)
        line = _horner(self.line, t) * torch.exp(-t) * counted
        return (line + x[..., 2:] @ self.ends @ y[..., 2:].mT) / (2 * self.edge)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = (x - self.centre) * self.rate
        tail, weighted_tail = _tail(self.p), _tail([0.0, *self.p])
        mean, tilt = torch.zeros_like(u), torch.zeros_like(u)
        for side, offset in ((1, self.edge - u), (-1, -self.edge - u)):
            sign = torch.where(offset >= 0, 1, -1)
            t = sign * offset
            mean = mean + side * sign * (tail[0] - _horner(tail, t) * torch.exp(-t))
            tilt = tilt - side * _horner(weighted_tail, t) * torch.exp(-t)
        return mean / (2 * self.edge), (u * mean + tilt) / (2 * self.edge * self.rate)


class FeatureIntegral(AxisIntegral):
    """One axis on which means over z are dot products.

    Args:
        dims: The input.
        features: Maps `... x q x 1` points x to the `... x q x r` coordinates of k(x, ·).
        monomials: The `r x 2` coordinates of the functions 1 and z − mean z.
    """

    def __init__(
        self, dims: list[int], features: Callable[[Tensor], Tensor], monomials: Tensor
    ) -> None:
        self.dims, self.features, self.monomials = dims, features, monomials

    def embed(self, x: Tensor) -> Tensor:
        return self.features(x)

    def pair(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ y.mT

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        both = self.features(x) @ self.monomials
        return both[..., :1], both[..., 1:]


@cache
def _matern_coefficients(order: int) -> tuple[list[float], list[float], np.ndarray]:
    """For ν = order + ½: p, the polynomial of the whole line, and the bilinear form of an edge."""
    terms = range(order + 1)
    size = 2 * order + 2
    p = [2**j * comb(order, j) / (comb(2 * order, j) * factorial(j)) for j in terms]
    # p(t + s) = Σ shift[i, j] tⁱ sʲ, and gram[i, j] = ∫ sⁱ⁺ʲ e⁻²ˢ ds over s > 0.
    shift = np.zeros((size, order + 1))
    gram = np.array([[factorial(i + j) / 2 ** (i + j + 1) for j in terms] for i in terms])
    # ∫ sⁱ e⁻ˢ k(t − s) ds over s > 0 is Σ across[i, j] tʲ e⁻ᵗ.
    across = np.zeros((order + 1, size))
    for i in terms:
        for j in terms:
            across[i, i + j + 1] += p[j] / ((i + j + 1) * comb(i + j, i))
            if j <= i:
                across[i, j] += comb(i, j) * gram[i - j] @ p
                shift[j, i - j] = comb(i, j) * p[i]
    same, opposite = shift @ gram @ shift.T, shift @ across
    return p, (same + opposite)[0].tolist(), np.block([[same, opposite], [opposite.T, -same]])


def _tail(p: list[float]) -> list[float]:
    """The polynomial P with ∫ p(s) e⁻ˢ ds = P(t) e⁻ᵗ over s > t."""
    terms = range(len(p))
    return [sum(p[j] * factorial(j) / factorial(i) for j in terms[i:]) for i in terms]


def _horner(p: list[float], t: Tensor) -> Tensor:
    value = torch.full_like(t, p[-1])
    for coefficient in reversed(p[:-1]):
        value = value * t + coefficient
    return value
