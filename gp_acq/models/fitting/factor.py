"""Factorizations of C = R + diag(ν), with the derivatives that the likelihood needs.

The derivative of log det C + rᵀC⁻¹r in C is C⁻¹ − aaᵀ, where a = C⁻¹r.
"""

import torch
from torch import Tensor

from gp_acq._linalg import ridge_qr


class DenseFactor:
    """The Cholesky factor of an `n x n` matrix plus a diagonal. Costs O(n³)."""

    def __init__(self, matrix: Tensor, diagonal: Tensor) -> None:
        C = matrix.clone()
        C.diagonal().add_(diagonal)
        self.L = torch.linalg.cholesky(C.T)  # LAPACK's layout, which saves a transposition.
        self.log_det = 2 * float(self.L.diagonal().log().sum())

    def pivots(self) -> Tensor:
        """The variance of each row given the rows before it."""
        return self.L.diagonal().square()

    def whiten(self, B: Tensor) -> Tensor:
        """A linear map of the `n x k` columns whose inner products are BᵀC⁻¹B."""
        return torch.linalg.solve_triangular(self.L, B, upper=False)

    def derivatives(self, whitened: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """a, and the derivatives in the matrix and in the diagonal, for the whitened r."""
        a = torch.linalg.solve_triangular(self.L.T, whitened[:, None], upper=True)[:, 0]
        W = torch.cholesky_inverse(self.L).T.addr_(a, a, alpha=-1)
        return a, W, W.diagonal().clone()


class LowRankFactor:
    """ΦΦᵀ plus a diagonal D, for an `n x m` root Φ. Costs O(nm²) and forms no `n x n` matrix.

    With [D^(-1/2) Φ; I] = QT, whitening is a least-squares residual. Woodbury's formula would
    square the condition number, and lose everything at a tiny nugget.
    """

    def __init__(self, root: Tensor, diagonal: Tensor) -> None:
        self.n, m = root.shape
        self.std = diagonal.sqrt()[:, None]
        identity = torch.eye(m, dtype=root.dtype, device=root.device)
        self.Q, T = ridge_qr(root, self.std[:, 0], identity)
        self.log_det = float(2 * T.diagonal().abs().log().sum() + diagonal.log().sum())

    def pivots(self) -> Tensor:
        """The variance of each row given many others, which leave only its diagonal part."""
        return self.std[:, 0].square()

    def whiten(self, B: Tensor) -> Tensor:
        """A linear map of the `n x k` columns whose inner products are BᵀC⁻¹B."""
        B = B / self.std
        residual = -self.Q @ (self.Q[: self.n].T @ B)
        residual[: self.n] += B
        return residual

    def derivatives(self, whitened: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """a, and the derivatives in the root and in the diagonal, for the whitened r."""
        top, bottom = self.Q[: self.n] / self.std, self.Q[self.n :]  # The bottom is T⁻¹.
        a, root_a = whitened[: self.n] / self.std[:, 0], -whitened[self.n :]
        inverse_diagonal = self.std[:, 0] ** -2 - top.square().sum(1)
        return a, 2 * (top @ bottom.T - a.outer(root_a)), inverse_diagonal - a.square()
