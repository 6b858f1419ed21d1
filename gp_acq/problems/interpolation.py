"""Test functions of Narayan, Yan and Zhou, "Optimal design for kernel interpolation"."""

import math
from typing import Any

import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from gp_acq._checks import as_count, as_tensor


class Franke(SyntheticTestFunction):
    """Franke's function on [0, 1]²: two peaks and a dip on a slope.

    Args:
        squared: Square the (9 x₂ + 1) of the second term, as equation (13) of Narayan, Yan and
            Zhou does. The default is the usual form.
        **kwargs: `noise_std`, `negate`, `bounds` and `dtype`, as for any BoTorch test function.
    """

    dim = 2

    def __init__(self, *, squared: bool = False, **kwargs: Any) -> None:
        self._bounds, self.continuous_inds = [(0.0, 1.0)] * 2, [0, 1]
        super().__init__(**kwargs)
        self.squared = squared

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x, y = (9 * X).unbind(-1)
        return (
            0.75 * torch.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
            + 0.75 * torch.exp(-((x + 1) ** 2) / 49 - (y + 1) ** (2 if self.squared else 1) / 10)
            + 0.5 * torch.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
            - 0.2 * torch.exp(-((x - 4) ** 2) - (y - 7) ** 2)
        )


class GenzCornerPeak(SyntheticTestFunction):
    """Genz's corner peak on the unit cube, (1 + Σ wᵢ xᵢ)^−(d+1).

    Args:
        dim: The number of inputs, d.
        weights: The `d` weights w, none negative. The default is wᵢ = 1/i².
        **kwargs: `noise_std`, `negate`, `bounds` and `dtype`, as for any BoTorch test function.
    """

    bounds: Tensor
    weights: Tensor

    def __init__(self, dim: int = 2, *, weights: Any = None, **kwargs: Any) -> None:
        self.dim = as_count(dim, "dim")
        self._bounds, self.continuous_inds = [(0.0, 1.0)] * dim, list(range(dim))
        super().__init__(**kwargs)
        if weights is None:
            weights = [i**-2 for i in range(1, dim + 1)]
        weights = as_tensor(weights, "weights", like=self.bounds)
        if weights.shape != (dim,) or (weights < 0).any():
            raise ValueError(f"weights must be {dim} non-negative numbers, not {weights.tolist()}.")
        self.register_buffer("weights", weights.detach().clone())

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (1 + X @ self.weights.to(X)) ** -(self.dim + 1)


class Friedman(SyntheticTestFunction):
    """Friedman's function on [0, 1]⁵, 10 sin(π x₁ x₂) + 20 (x₃ − ½)² + 10 x₄ + 5 x₅.

    Args:
        **kwargs: `noise_std`, `negate`, `bounds` and `dtype`, as for any BoTorch test function.
    """

    dim = 5

    def __init__(self, **kwargs: Any) -> None:
        self._bounds, self.continuous_inds = [(0.0, 1.0)] * 5, list(range(5))
        super().__init__(**kwargs)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x1, x2, x3, x4, x5 = X.unbind(-1)
        return 10 * torch.sin(math.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5
