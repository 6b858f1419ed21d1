"""The covariance of a gradient-enhanced GP, where a run observes a value and then its d slopes."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._linalg import blocks, whiten
from gp_acq.covariance.base import Sites
from gp_acq.covariance.exact import Design, ExactCovariance
from gp_acq.covariance.prior import MemberTransform, Prior
from gp_acq.kernels.gradient import GradientKernel
from gp_acq.models.gradient import GradientEnhancedGP


class GradientPrior(Prior):
    """The prior of values and slopes. `scale` takes a run's d + 1 rows to the user's units."""

    def __init__(self, kernel: GradientKernel, transform: MemberTransform, scale: Tensor) -> None:
        super().__init__(kernel, transform)
        self.scale = scale

    def __call__(self, a: Tensor, b: Tensor, gradients: tuple[bool, bool] = (True, True)) -> Tensor:
        """As for any prior. `gradients` says whether each side has its slopes' rows."""
        left = (self.scale if gradients[0] else self.scale[:1]).repeat(a.shape[-2])
        right = (self.scale if gradients[1] else self.scale[:1]).repeat(b.shape[-2])
        return self.kernel.forward(a, b, gradients=gradients) * left.outer(right)

    def diagonal(self, a: Tensor) -> Tensor:
        return self.kernel.forward(a, a, diag=True) * self.scale.square().repeat(a.shape[-2])

    def rows(self, X: Tensor) -> int:
        return len(self.scale)

    def basis(self, X: Tensor, trend: str, origin: Tensor) -> Tensor:
        """The slopes' rows hold the derivatives of the basis."""
        values = super().basis(X, trend, origin).unsqueeze(-2)
        slopes = torch.eye(len(self.scale), values.shape[-1], dtype=X.dtype, device=X.device)[1:]
        return torch.cat([values, slopes.expand(*X.shape[:-1], -1, -1)], -2).flatten(-3, -2)


@dataclass(frozen=True)
class _Values(Sites):
    """Sites without the rows of their slopes."""


class GradientCovariance(ExactCovariance):
    """Accuracy matters only in the value, so targets cost 1 / (d + 1) of what runs do."""

    prior: GradientPrior

    def embed_targets(self, Z: Tensor) -> Sites:
        inputs = self.prior.inputs(Z)
        p = self.rows(Z)
        parts = (
            self.prior(z, self.anchors, gradients=(False, True)) for z in blocks(inputs, self.size)
        )
        explained = whiten(self.factor, torch.cat(list(parts)))
        uncertain = None
        if self.trend is not None:
            uncertain = whiten(self.trend_factor, self.basis(Z)[::p]) - explained @ self.trend_span
        return _Values(inputs, self.prior.diagonal(inputs)[::p], explained, uncertain)

    def fitted(self, X: Tensor, coefficients: Tensor) -> Tensor:
        inputs = self.prior.inputs(X)
        return self.prior(inputs, self.anchors, gradients=(False, True)) @ coefficients

    def base_cross(self, a: Sites, b: Sites) -> Tensor:
        gradients = not isinstance(a, _Values), not isinstance(b, _Values)
        return self.prior(a.inputs, b.inputs, gradients)


def read_gradient(model: GradientEnhancedGP, X: Tensor) -> GradientCovariance:
    """The covariance of a frozen model, whose runs are the `n x d` points `X`."""
    scale = model.units()[1]
    transform = MemberTransform(getattr(model, "input_transform", None))
    prior = GradientPrior(model.covar_module, transform, scale)
    noise = model.likelihood.variances(len(X)) * scale.square()
    design = Design(X, prior.inputs(X), noise=noise.flatten(), levels=noise.mean(0))
    return GradientCovariance(prior, design)


def interpolating(kernel: Kernel, X: Tensor, nugget: float = 0.0) -> ExactCovariance:
    """A frozen kernel given `n x d` runs, whose noise is `nugget` times their prior variance."""
    rows = kernel.num_outputs_per_input(X, X)
    if isinstance(kernel, GradientKernel):
        prior: Prior = GradientPrior(kernel, MemberTransform(), X.new_ones(rows))
    elif rows == 1:
        prior = Prior(kernel, MemberTransform())
    else:
        raise ValueError(
            f"This {type(kernel).__name__} has {rows} rows for each point. For gradients, put "
            "GradientKernel around the whole kernel. For several outputs, pass a model."
        )
    design = Design(X, inputs=X, noise=nugget * prior.diagonal(X), levels=X.new_zeros(rows))
    return (ExactCovariance if rows == 1 else GradientCovariance)(prior, design)
