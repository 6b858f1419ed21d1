"""The linear system of a GP's runs, dense or sparse: what the diagnostics examine."""

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from gp_acq._linalg import ridge_qr
from gp_acq.covariance.base import Covariance
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.gradient import GradientPrior
from gp_acq.covariance.sparse import SparseCovariance


class Kriging:
    """The system K = k(X, X) + N of an exact GP, whose n runs have p rows each.

    P is K⁻¹, less the part that a trend explains.
    """

    def __init__(self, covariance: ExactCovariance) -> None:
        self.covariance, self.design, prior = covariance, covariance.design, covariance.prior
        # The size of each row's unit, when the kernel's unit of value is 1.
        self.units = torch.ones_like(self.design.noise)
        if isinstance(prior, GradientPrior):
            self.units = (prior.scale / prior.scale[0]).abs().repeat(len(self.design.X))

    def matrix(self) -> Tensor:
        """K, with gradients in the kernel's units."""
        K = self.covariance.prior(self.design.inputs, self.design.inputs)
        return (K + self.design.noise.diag()) / self.units.outer(self.units)

    def weights(self, X: Tensor) -> Tensor:
        """The `t x q x n p` kriging weights of the t outputs at `q x d` points."""
        weights = self.covariance.expand(self.covariance.embed_targets(X))[0]
        return weights.unflatten(0, (len(X), -1)).transpose(0, 1)

    def held_out(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        """The `m x n` residuals of `m x n p` data and their `n` variances, given the others."""
        inverse = torch.linalg.inv(self.covariance.precision_blocks())[:, 0]
        weighted = self.covariance.precision_times(centred).unflatten(-1, inverse.shape)
        return (inverse * weighted).sum(-1), inverse[:, 0]


class SparseKriging:
    """The same for K = G Gᵀ + D, in O(n s²) for all but `matrix`.

    With the features H (G and any trend), [D^(-1/2) H; I 0] = Q R. If A is the top of Q, then
    P = D^(-1/2) (I − A Aᵀ) D^(-1/2).
    """

    def __init__(self, covariance: SparseCovariance) -> None:
        self.covariance, self.design = covariance, covariance.design
        self.units = torch.ones_like(self.design.noise)
        H, remainder = covariance.features_at(self.design.X, self.design.inputs)
        s = len(covariance.features.points)
        self.G = H[:, :s]
        self.std = covariance.noise_stds(remainder, self.design.noise)
        prior = torch.eye(s, H.shape[1], dtype=H.dtype, device=H.device)
        Q, self.R = ridge_qr(H, self.std, prior)
        self.A = Q[: len(H)]

    def matrix(self) -> Tensor:
        """K."""
        return self.G @ self.G.T + self.std.square().diag()

    def weights(self, X: Tensor) -> Tensor:
        """The `1 x q x n` kriging weights at `q x d` points."""
        h = self.covariance.features_at(X, self.covariance.prior.inputs(X))[0]
        white = torch.linalg.solve_triangular(self.R, h, upper=True, left=False)
        return (white @ self.A.T / self.std).unsqueeze(0)

    def held_out(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        """The `m x n` residuals of `m x n` data, and their `n` variances, given the other runs."""
        white = centred / self.std
        left = (1 - self.A.square().sum(1)).clamp_min(torch.finfo(white.dtype).eps)
        residuals = (white - white @ self.A @ self.A.T) * self.std / left
        return residuals, self.std.square() / left


def kriging(covariance: Covariance) -> Kriging | SparseKriging:
    """The system behind a covariance, if the model exposes it."""
    if isinstance(covariance, ExactCovariance):
        return Kriging(covariance)
    if isinstance(covariance, SparseCovariance):
        return SparseKriging(covariance)
    raise UnsupportedError(
        "This needs the covariance of the runs, which the model does not expose. Use an exact GP, "
        "such as SingleTaskGP or what fit_model returns."
    )
