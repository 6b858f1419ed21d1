"""The moments of an ordinary fit, in as few operations as can be. Samplers ask point by point."""

import math
from collections.abc import Callable
from functools import partial

import torch
from botorch.models.transforms.input import Normalize
from torch import Tensor

from gp_acq._linalg import roundoff, whiten
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.mean import KrigingMean
from gp_acq.kernels.dense import DenseKernel

_HARMLESS = 1e-11  # A smaller rounding error leaves finite differences within 0.1%.
_WIDEST_CELL = 2.0**-14


class Direct:
    """What `KrigingMean.moments` gives for a constant prior mean, on the standardized scale.

    Args:
        mean: That of an exact GP without gradients.
        level: Its standardized prior mean.
        std: Its own scale, over the standardized one.

    Attributes:
        cell: A step across which the mean changes far more than it jitters, or 0 if it does not.
            The mean of a very smooth function is a sum of huge terms that nearly cancel.
    """

    def __init__(self, mean: KrigingMean, level: float, std: float) -> None:
        covariance, prior = mean.covariance, mean.prior
        assert isinstance(covariance, ExactCovariance)
        anchors = covariance.anchors
        self.kernel = DenseKernel(prior.kernel, prior.variance / std**2)
        self.with_runs, self.inputs = self.kernel.against(anchors), _scaling(prior.transform.module)
        self.factor = covariance.factor if std == 1 else covariance.factor / std
        self.whitened = whiten(covariance.factor, mean.centred[None])[0]
        self.coefficients, self.level = mean.coefficients * std, anchors.new_tensor(level)

        variances = self.kernel.diagonal(anchors)
        self.floor = float(roundoff(variances.min()))

        jitter = torch.finfo(anchors.dtype).eps * float((self.coefficients * variances).norm())
        self.cell = 0.0
        if jitter > _HARMLESS:
            self.cell = min(2.0 ** round(math.log2(1e4 * jitter)), _WIDEST_CELL)
        d = anchors.shape[1]
        self.corners = self.cell * torch.cat([anchors.new_zeros(1, d), anchors.new_ones(d).diag()])

    def mean(self, X: Tensor) -> Tensor:
        """The `n` means alone, which cost less."""
        return torch.addmv(self.level, self.with_runs(self.inputs(X)), self.coefficients)

    def moments(self, X: Tensor, smooth: bool) -> tuple[Tensor, Tensor]:
        """The `n` means and variances. A `smooth` mean is free of jitter from rounding."""
        U = self.inputs(X)
        if smooth and self.cell:
            mean, k = self._on_a_lattice(U)
            explained = self._whitened(k)
        else:
            explained = self._whitened(self.with_runs(U))
            mean = torch.addmv(self.level, explained.T, self.whitened)
        prior = self.kernel.diagonal(U) if self.kernel.variance is None else self.kernel.variance
        variance = prior - torch.linalg.vecdot(explained, explained, dim=0)
        return mean, variance.clamp_min(self.floor)

    def _whitened(self, k: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, k.T, upper=False)

    def _on_a_lattice(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The plane through the nearest point of a fine lattice and its next neighbours.

        The kernel at the points themselves comes from the same call.
        """
        n, steps = U.shape[0], U / self.cell
        nearest = steps.round()
        corners = torch.add(self.corners, nearest[:, None], alpha=self.cell)
        k = self.with_runs(torch.cat([U, corners.flatten(0, 1)]))
        values = torch.addmv(self.level, k[n:], self.coefficients).view(n, -1)
        rise = torch.linalg.vecdot(values[:, 1:] - values[:, :1], steps - nearest)
        return values[:, 0] + rise, k[:n]


def _scaling(transform: torch.nn.Module | None) -> Callable[[Tensor], Tensor]:
    """A fitted model's input transform, without the checks that take longer than it does."""
    if type(transform) is Normalize:
        return partial(_normalized, transform.offset, transform.coefficient)
    return transform.transform  # type: ignore[union-attr, return-value]


def _normalized(offset: Tensor, width: Tensor, X: Tensor) -> Tensor:
    return (X - offset) / width
