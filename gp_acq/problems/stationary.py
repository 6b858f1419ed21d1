"""The four functions of Zhu and Li's section 4.2, on (−1, 1)ᵈ.

Each takes `noise_std`, `negate`, `bounds` and `dtype`, as BoTorch's test functions do.
"""

import math
from typing import Any

import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._random import generator


class _Centred(SyntheticTestFunction):
    def __init__(self, dim: int = 2, **keywords: Any) -> None:
        self.dim = as_count(dim, "dim")
        self.continuous_inds = list(range(dim))
        self._bounds = [(-1.0, 1.0)] * dim
        super().__init__(**keywords)


class MaternSample(_Centred):
    """f₁: the interpolant of a Matérn 5/2 field with ℓ = 0.1, drawn at 200 d random points.

    Args:
        dim: The number of inputs.
        seed: Says which field.
    """

    def __init__(self, dim: int = 1, *, seed: int = 0, **keywords: Any) -> None:
        super().__init__(dim, **keywords)
        random = generator(seed)
        self._sites = _uniform(random, 200 * dim, dim)
        K = _matern(self._sites, self._sites)
        K.diagonal().add_(1e-10)
        # The values are L ε, so the interpolant's weights K⁻¹ L ε are L⁻ᵀ ε.
        white = K.new_empty(len(K), 1).normal_(generator=random)
        self._weights = torch.linalg.solve_triangular(torch.linalg.cholesky(K).T, white, upper=True)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        # The weights are large and cancel, so this needs float64, which some devices lack.
        return (_matern(X.cpu().double(), self._sites) @ self._weights)[..., 0].to(X)


class FourBumps(_Centred):
    """f₂: Gaussian densities of variance 0.01 at (±½, ±½), added where the signs agree."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(2, **keywords)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        odd = torch.exp(-50 * (X - 0.5).square()) - torch.exp(-50 * (X + 0.5).square())
        return 50 / math.pi * odd.prod(-1)


class RandomPeaks(_Centred):
    """f₃: the sum of 100 peaks A exp(−‖x − c‖ / s), with A, c and s uniform at random.

    Args:
        dim: The number of inputs.
        seed: Says which peaks.
    """

    def __init__(self, dim: int = 2, *, seed: int = 0, **keywords: Any) -> None:
        super().__init__(dim, **keywords)
        self._peaks = _uniform(generator(seed), 100, 2 + dim)
        self._peaks[:, 1] = 0.505 + 0.495 * self._peaks[:, 1]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        peaks = self._peaks.to(X)
        return torch.exp(-_distances(X, peaks[:, 2:]) / peaks[:, 1]) @ peaks[:, 0]


class Chirp(_Centred):
    """f₄: the sum over `dim` inputs of cos(10πx / (1 + x + 5x²)), which is fastest near 0."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return torch.cos(10 * math.pi * X / (1 + X + 5 * X.square())).sum(-1)


def _uniform(random: torch.Generator, *shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64, device="cpu").uniform_(-1, 1, generator=random)


def _distances(X: Tensor, sites: Tensor) -> Tensor:
    return torch.linalg.vector_norm(X.unsqueeze(-2) - sites, dim=-1)


def _matern(X: Tensor, sites: Tensor) -> Tensor:
    t = math.sqrt(5) * _distances(X, sites) / 0.1
    return (1 + t + t.square() / 3) * torch.exp(-t)
