"""A kernel's matrix at one θ, with the derivatives that the likelihood needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gp_acq.kernels.profiles import MaternProfile


class WarpedResults(NamedTuple):
    """The warped results, the log Jacobian and any scatter, with derivatives in the last of θ."""

    y: Tensor
    y_slope: Tensor
    log_jacobian: float
    jacobian_slope: float
    scatter: float
    scatter_slope: float


class Pull(NamedTuple):
    """The derivatives of a loss in a `Gram`'s matrix, diagonal and log scale, and a = C⁻¹r.

    Any `factors` multiply that matrix entry by entry, before the loss sees it.
    """

    matrix: Tensor
    diagonal: Tensor
    log_scale: Tensor
    a: Tensor
    factors: Tensor | None = None

    def through(self, derivative: Tensor) -> Tensor:
        """A derivative of the matrix, as the loss sees it."""
        return derivative if self.factors is None else derivative * self.factors


class Slopes(NamedTuple):
    """The loss's gradient in θ, and if they are cheap, the `n x p` columns (∂R/∂θᵢ) a."""

    gradient: np.ndarray
    tangents: Tensor | None


class Gram(NamedTuple):
    """R = `matrix` + diag(`diagonal`), where a `low_rank` matrix is given by its root.

    `scale` is the typical prior variance of each row, to which the nugget is relative.
    `results` take the place of the data's, if θ warps those too.
    """

    matrix: Tensor
    scale: Tensor
    differentiate: Callable[[Pull], Slopes]
    diagonal: Tensor | float = 0.0
    low_rank: bool = False
    results: WarpedResults | None = None


def fixed_gram(matrix: Tensor) -> Gram:
    """That of a kernel with no parameters."""
    slopes = Slopes(np.zeros(0), matrix.new_zeros(len(matrix), 0))
    return Gram(matrix, matrix.new_ones(len(matrix)), lambda pull: slopes)


def stationary_gram(U: Tensor, log_lengths: np.ndarray, profile: MaternProfile) -> Gram:
    """That of an RBF or Matérn kernel on `n x d` points, with one lengthscale or d of them."""
    Z = (U - U.mean(0)) * U.new_tensor(profile.rate * np.exp(-log_lengths))
    squares, ones = Z.square(), U.new_ones(len(U))
    norms = squares.sum(1)
    distances = torch.addmm(norms, Z, Z.T, alpha=-2).add_(norms[:, None]).fill_diagonal_(0)
    R, slope = profile.evaluate_(distances.clamp_(0, profile.far))

    def differentiate(pull: Pull) -> Slopes:
        # Both are sums of slope_ij (z_ik − z_jk)², with the square expanded.
        seen = pull.through(slope)
        M = (pull.matrix * seen).fill_diagonal_(0)
        gradient = 2 * (M.sum(1) @ squares - (Z * (M @ Z)).sum(0))
        d = Z.shape[1]
        sums = seen @ (torch.cat([ones[:, None], Z, squares], 1) * pull.a[:, None])
        plain, first, second = sums.split_with_sizes([1, d, d], 1)
        tangents = second.addcmul_(squares, plain).addcmul_(Z, first, value=-2)
        if len(log_lengths) == 1:
            gradient, tangents = gradient.sum(0, keepdim=True), tangents.sum(1, keepdim=True)
        return Slopes(gradient.cpu().numpy(), tangents)

    return Gram(R, ones, differentiate)
