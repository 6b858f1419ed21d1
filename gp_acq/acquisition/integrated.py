"""The gain trace[(c(X, X) + N)⁻¹ G], where G_ij = ∫ c(x_i, z) c(z, x_j) dμ(z).

`factor` is the `b x r x r` Cholesky factor of c(X, X) + N.
"""

import torch
from torch import Tensor


def gain_from_root(factor: Tensor, root: Tensor) -> Tensor:
    """The gain when G = C Cᵀ for a `b x r x M` root C. It squares residuals, so nothing cancels."""
    if factor.shape[-1] == 1:
        return (torch.linalg.vector_norm(root, dim=(-2, -1)) / factor[..., 0, 0]).square()
    return torch.linalg.vector_norm(inverse_factor(factor) @ root, dim=(-2, -1)).square()


def gain_from_gram(factor: Tensor, G: Tensor) -> Tensor:
    """The gain from `b x r x r` G itself."""
    inverse = inverse_factor(factor)
    return (inverse @ G * inverse).sum((-2, -1))


def inverse_factor(factor: Tensor) -> Tensor:
    """L⁻¹. A product with it is far faster than a batch of small solves with many columns."""
    unit = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, unit, upper=False)
