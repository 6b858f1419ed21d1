"""The IMSE that remains, as a function of the candidates' precisions.

With c the covariance after the runs, the IMSE falls with p_i at the rate G_ii = ∫ c(x_i, z)² dμ(z),
and its Hessian is 2 c(x_i, x_j) G_ij.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gp_acq._linalg import BLOCK, blocks, factor_identity_plus_, unwhiten, whiten
from gp_acq.covariance.component import Component
from gp_acq.covariance.sparse import SparseCovariance
from gp_acq.covariance.targets import Targets
from gp_acq.optim.precision.problem import Loss

_KEPT = 2**27  # Entries of c(x, z) that are kept: 1 GiB. Rows beyond that are computed again.


@dataclass(frozen=True)
class SparseLoss:
    """trace(M⁻¹ K Kᵀ) + `rest`, where M = I + Σ h_i h_iᵀ p_i / (1 + λ_i p_i). It costs O(n s²).

    These are the paper's (5) and (8), in coordinates where the runs made give M = I.
    """

    H: Tensor
    remainder: Tensor
    K: Tensor
    rest: float

    def __call__(self, p: Tensor) -> tuple[Tensor, Tensor]:
        L = self._factor(p)
        T = whiten(L, self.K.T)
        W = unwhiten(L, T).T
        G = torch.cat([_squares(H @ W) for H in blocks(self.H, 8 * len(W))])
        return T.square().sum() + self.rest, G / (1 + self.remainder * p).square()

    def hessian(self, p: Tensor) -> Tensor:
        L, kept = self._factor(p), 1 / (1 + self.remainder * p)
        V = whiten(L, self.H) * kept[:, None]
        R = V @ whiten(L, self.K.T).T
        return 2 * (V @ V.T + (self.remainder * kept).diag()) * (R @ R.T)

    def variance(self, p: Tensor) -> Tensor:
        kept = 1 / (1 + self.remainder * p)
        return _squares(whiten(self._factor(p), self.H)) * kept.square() + self.remainder * kept

    def restrict(self, rows: Tensor) -> "SparseLoss":
        return replace(self, H=self.H[rows], remainder=self.remainder[rows])

    def _factor(self, p: Tensor) -> Tensor:
        run = p.nonzero()[:, 0]
        V = self.H[run] * (p / (1 + self.remainder * p))[run].sqrt()[:, None]
        return factor_identity_plus_(V.T @ V)


@dataclass(frozen=True)
class DenseLoss:
    """`initial` − trace[(C + P⁻¹)⁻¹ R Rᵀ] over the k candidates that are run. It costs O(n k m).

    `C(i)` gives rows of the covariance between candidates, whose `diagonal` is known, and `R(i)`
    gives rows of their weighted covariance with the m points of the measure.
    """

    C: Callable[[Tensor], Tensor]
    R: Callable[[Tensor], Tensor]
    diagonal: Tensor
    initial: float

    def __call__(self, p: Tensor) -> tuple[Tensor, Tensor]:
        run, root, L, V = self._factor(p)
        T = whiten(L, self.R(run).T * root)
        G = torch.empty_like(p)
        # At a precise run the residual would cancel, and it has this closed form.
        G[run] = _squares((unwhiten(L, T) / root).T)
        idle = (p == 0).byte().argsort(stable=True)[len(run) :]  # `nonzero` would wait for a GPU.
        for rows in blocks(idle, len(T)):
            G[rows] = _squares(self.R(rows).addmm_(V[rows], T.T, alpha=-1))
        return self.initial - T.square().sum(), G

    def hessian(self, p: Tensor) -> Tensor:
        run, root, L, V = self._factor(p)
        rows = torch.arange(len(p), device=p.device)
        R = self.R(rows) - V @ whiten(L, self.R(run).T * root).T
        return 2 * (self.C(rows) - V @ V.T) * (R @ R.T)

    def variance(self, p: Tensor) -> Tensor:
        return (self.diagonal - _squares(self._factor(p)[-1])).clamp_min(0)

    def restrict(self, rows: Tensor) -> "DenseLoss":
        C = torch.cat([self.C(part)[:, rows] for part in blocks(rows, len(self.diagonal))])
        R = torch.linalg.qr(self.R(rows).T, mode="r").R.T.contiguous()  # Only R Rᵀ matters.
        return DenseLoss(C.__getitem__, R.__getitem__, C.diagonal(), self.initial)

    def _factor(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For the k candidates that are run: their indices, √p, L and the `n x k` matrix V.

        Here L Lᵀ = I + √P C √P, and the runs take V Vᵀ from C.
        """
        run = p.nonzero()[:, 0]
        root = p[run].sqrt()
        C = self.C(run).T * root if len(run) else p.new_zeros(len(p), 0)
        L = factor_identity_plus_(C[run] * root[:, None])
        return run, root, L, whiten(L, C)


def imse_loss(component: Component, X: Tensor, points: Tensor, weights: Tensor) -> Loss:
    """The loss of candidates at `n x d` points X, under a measure of weighted `points`."""
    covariance, targets = component.covariance, Targets(component, points, weights)
    sites = covariance.embed(X)
    if isinstance(covariance, SparseCovariance):
        assert sites.uncertain is not None and targets.sites.uncertain is not None
        K = torch.linalg.qr(targets.sites.uncertain * targets.roots[:, None], mode="r").R.T
        rest = (targets.sites.diagonal @ targets.roots.square()).item()
        return SparseLoss(sites.uncertain, sites.diagonal, K, rest)

    kept = X.new_empty(min(len(X), _KEPT // targets.size), targets.size)
    for rows in torch.arange(len(kept), device=X.device).split(max(BLOCK // targets.size, 1)):
        kept[rows] = targets(covariance.embed(X[rows]))

    def R(rows: Tensor) -> Tensor:
        known = len(kept) == len(X) or (rows < len(kept)).all()
        return kept[rows] if known else targets(covariance.embed(X[rows]))

    def C(rows: Tensor) -> Tensor:
        # A model with a FITC part has variance that a run shares with no other.
        cross = covariance.cross(covariance.embed(X[rows]), sites)
        return cross.scatter_(1, rows[:, None], diagonal[rows, None])

    diagonal = covariance.variance(sites)
    variances = torch.cat([component.variance(z) for z in blocks(points, covariance.size)])
    return DenseLoss(C, R, diagonal, (weights @ variances).item())


def _squares(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1).square()
