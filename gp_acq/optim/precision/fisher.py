"""Minus the log-determinant of the Fisher information about the hyperparameters (section 4).

The information is M_ij = ½ trace(S E_i S E_j), where K is the prior covariance of the runs, old
and new, E_i is its derivative in θ_i, and S = (K + P⁻¹)⁻¹. With a = (I − S K) e_x and θ scaled so
that M = I, log det M rises with the precision at x at the rate Σ_i (E_i a)ᵀ S (E_i a).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from gp_acq._linalg import factor_identity_plus_
from gp_acq.covariance.prior import Prior
from gp_acq.covariance.sensitivity import Sensitivity
from gp_acq.covariance.sparse import Features, is_sparse

Operator = Callable[[Tensor], Tensor]


class Fisher(ABC):
    """The rows are the runs made, whose precisions are `made`, and then the n candidates."""

    made: Tensor

    @abstractmethod
    def _information(self, p: Tensor) -> tuple[Tensor, Operator]:
        """M for the precisions of all rows, and a map from a root of M⁻¹ to the `n` rates."""

    @abstractmethod
    def _operators(self, p: Tensor) -> tuple[Operator, Operator]:
        """Products with K, E_1, …, E_p, stacked, and products with S."""

    def __call__(self, p: Tensor) -> tuple[Tensor, Tensor]:
        M, rates = self._information(torch.cat([self.made, p]))
        root = _inverse_root(M)
        if root is None:
            return p.new_full((), math.inf), torch.zeros_like(p)
        return 2 * root.diagonal().log().sum(), rates(root)

    def hessian(self, p: Tensor) -> Tensor:
        first, everything = len(self.made), torch.cat([self.made, p])
        root = _inverse_root(self._information(everything)[0])
        times, S = self._operators(everything)
        unit = torch.cat([p.new_zeros(first, len(p)), torch.ones_like(p).diag()])
        a = unit - S(times(unit)[0])
        products = times(a)
        U = torch.tensordot(root, products[1:], 1)
        SU = S(U)
        shares = torch.einsum("inx,jnx->ijx", U, SU).flatten(0, 1)
        coupling = 2 * products[0, first:] * (U.mT @ SU).sum(0)
        return coupling - (a.T @ U).square().sum(0) + shares.T @ shares


class SparseFisher(Fisher):
    """K = G Gᵀ + Λ and E_i = G_i Gᵀ + G G_iᵀ + Λ_i. It costs O(n s²) for each hyperparameter.

    `G` is `(p + 1) x rows x s` and `remainder` is `(p + 1) x rows`: values, then derivatives.
    """

    def __init__(self, G: Tensor, remainder: Tensor, made: Tensor) -> None:
        self.G, self.remainder, self.made = G, remainder, made

    def restrict(self, rows: Tensor) -> "SparseFisher":
        rows = _with_made(rows, self.made)
        return SparseFisher(self.G[:, rows], self.remainder[:, rows], self.made)

    def variance(self, p: Tensor) -> Tensor:
        first = len(self.made)
        D, Q = self._woodbury(torch.cat([self.made, p]))
        g = self.G[0, first:]
        kept = 1 - (self.remainder[0] * D)[first:]
        return (g @ Q * g).sum(-1) * kept.square() + self.remainder[0, first:] * kept

    def _woodbury(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """D and Q of the paper's (10): S = D − D G Q Gᵀ D."""
        D = p / (1 + self.remainder[0] * p)
        run = p.nonzero()[:, 0]
        B = self.G[0, run].T * D[run] @ self.G[0, run]
        return D, torch.cholesky_inverse(factor_identity_plus_(B))

    def _operators(self, p: Tensor) -> tuple[Operator, Operator]:
        D, Q = self._woodbury(p)
        G = self.G

        def times(V: Tensor) -> Tensor:
            inner = G.mT @ V
            outer = G @ inner[0] + self.remainder[..., None] * V
            outer[1:] += G[0] @ inner[1:]
            return outer

        def S(V: Tensor) -> Tensor:
            return D[:, None] * (V - G[0] @ (Q @ (G[0].T * D @ V)))

        return times, S

    def _information(self, p: Tensor) -> tuple[Tensor, Operator]:
        everywhere, Q = self._woodbury(p)
        # Only the rows that are run count in M. For those: G, D, and the derivatives of Λ.
        run = p.nonzero()[:, 0]
        G = self.G[:, run]
        D = everywhere[run, None]
        delta = self.remainder[1:, run]
        A = Q @ ((D * G[0]).T @ G)  # The paper's A_0k, and S G_k = D P_k.
        SG = D * (G - G[0] @ A)
        M = A[1:].flatten(1) @ A[1:].mT.flatten(1).T
        M += (G[1:] @ A[0]).flatten(1) @ SG[1:].flatten(1).T
        if delta.any():
            mixed = delta @ (SG[1:] * SG[0]).sum(-1).T
            B = Q @ ((D * G[0]).T * delta[:, None] @ (D * G[0]))
            own = D[:, 0] * (D[:, 0] - 2 * D[:, 0] * (SG[0] * G[0]).sum(-1))
            M += mixed + mixed.T + (delta * own @ delta.T + B.flatten(1) @ B.mT.flatten(1).T) / 2

        def rates(root: Tensor) -> Tensor:
            first = len(self.made)
            total = everywhere.new_zeros(len(everywhere) - first)
            g, d = self.G[0, first:], everywhere[first:]
            P0 = g @ Q
            for mix in root:
                # Up to FITC's factor, E_i a = F z + δ e_x, with F of rank 2 s.
                Gi, di = torch.tensordot(mix, self.G[1:], 1), mix @ self.remainder[1:]
                z = torch.cat([P0, Gi[first:] - g @ torch.tensordot(mix, A[1:], 1)], -1)
                F = torch.cat([Gi - (di * everywhere)[:, None] * self.G[0], self.G[0]], -1)
                explained = Q @ ((D * G[0]).T @ F[run])
                total += (z @ (F[run].T @ (D * (F[run] - G[0] @ explained))) * z).sum(-1)
                if di.any():
                    cross = ((F[first:] - g @ explained) * z).sum(-1)
                    total += d * di[first:] * (2 * cross + di[first:] * (1 - d * (P0 * g).sum(-1)))
            return total / (1 + self.remainder[0] * p)[first:].square()

        return M, rates


class ExactFisher(Fisher):
    """Any kernel. With k runs, old and new, it costs O(n k²) for each hyperparameter.

    `block(i, j)` stacks K and the E_i between the rows i and j. `diagonal` is that of K.
    """

    def __init__(
        self, block: Callable[[Tensor, Tensor], Tensor], diagonal: Tensor, made: Tensor
    ) -> None:
        self.block, self.diagonal, self.made = block, diagonal, made
        self.rows = torch.arange(len(diagonal), device=made.device)
        self.candidates = self.rows[len(made) :]

    def restrict(self, rows: Tensor) -> "ExactFisher":
        rows = _with_made(rows, self.made)
        kept = self.block(rows, rows)
        return ExactFisher(lambda i, j: kept[:, i[:, None], j], self.diagonal[rows], self.made)

    def variance(self, p: Tensor) -> Tensor:
        run, _, S = self._precision(torch.cat([self.made, p]))
        K = self.block(run, self.candidates)[0]
        return (self.diagonal[self.candidates] - (K * (S @ K)).sum(0)).clamp_min(0)

    def _precision(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows that are run, and between those the stacked E_i, and S."""
        run = p.nonzero()[:, 0]
        stack = self.block(run, run)
        scale = torch.outer(p[run].sqrt(), p[run].sqrt())
        S = torch.cholesky_inverse(factor_identity_plus_(stack[0] * scale)) * scale
        return run, stack[1:], S

    def _operators(self, p: Tensor) -> tuple[Operator, Operator]:
        run, _, S = self._precision(p)
        everywhere = S.new_zeros(len(p), len(p)).index_put_((run[:, None], run), S)
        return self.block(self.rows, self.rows).matmul, everywhere.matmul

    def _information(self, p: Tensor) -> tuple[Tensor, Operator]:
        run, E, S = self._precision(p)
        SE = S @ E

        def rates(root: Tensor) -> Tensor:
            stack = self.block(run, self.candidates)
            U = torch.tensordot(root, stack[1:] - SE.mT @ stack[0], 1)
            return (U * (S @ U)).sum((0, 1))

        return SE.flatten(1) @ SE.mT.flatten(1).T / 2, rates


def fisher_loss(prior: Prior, inputs: Tensor, noise: Tensor) -> SparseFisher | ExactFisher:
    """The loss when the first of the kernel's `inputs` have been run, with these noises."""
    if is_sparse(prior):
        stack = Sensitivity(prior, Features)(lambda g: torch.column_stack(g(inputs)))
        return SparseFisher(stack[..., :-1], stack[..., -1], 1 / noise)
    sensitivity = Sensitivity(prior, lambda moved: moved)
    diagonals = sensitivity(lambda k: k.diagonal(inputs))

    def block(i: Tensor, j: Tensor) -> Tensor:
        cross = sensitivity(lambda k: k(inputs[i], inputs[j]))
        return torch.where(i[:, None] == j, diagonals[:, None, j], cross)  # For a FITC part.

    return ExactFisher(block, diagonals[0], 1 / noise)


def _with_made(rows: Tensor, made: Tensor) -> Tensor:
    return torch.cat([torch.arange(len(made), device=rows.device), rows + len(made)])


def _inverse_root(M: Tensor) -> Tensor | None:
    """L⁻¹, where M = L Lᵀ, or None if M is singular to the accuracy of its derivatives."""
    L, failed = torch.linalg.cholesky_ex(M)
    least = max(1e-11, 16 * torch.finfo(M.dtype).eps) * M.diagonal()
    if not ((failed == 0) & (L.diagonal().square() > least)).all():
        return None
    return torch.linalg.solve_triangular(L, torch.ones_like(M[0]).diag(), upper=False)
