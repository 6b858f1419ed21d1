"""A kernel that learns which inputs act together."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import logsigmoid

from gp_acq._checks import as_tensor, check_choice
from gp_acq.kernels.composition import add_parameter, kernel_options
from gp_acq.kernels.profiles import MaternProfile

SHARE_SPREAD = 3.0
"""The prior standard deviation of the logit of a share."""
_BLOCK = 2**16  # Each axis passes over a block several times, so it must stay in the cache.
_FEW = 2**14


class InteractionKernel(Kernel):
    """k(x, x′) = ∏ᵢ (1 − aᵢ + aᵢ kᵢ(xᵢ, xᵢ′)), with one-dimensional RBF or Matérn factors kᵢ.

    With small shares aᵢ the function is nearly a sum of effects of single inputs, which takes far
    fewer runs to learn. With aᵢ = 1 all inputs act together.

    Args:
        nu: The factors' smoothness: 1.5, 2.5, or `math.inf` for RBF.
        **kwargs: Those of GPyTorch's `Kernel`. Give `ard_num_dims`, so that each input has a
            lengthscale and a share of its own.

    Example:
        >>> kernel = InteractionKernel(nu=2.5, ard_num_dims=3)
        >>> kernel.share = [0.9, 0.9, 0.01]  # The third input acts alone.
    """

    has_lengthscale = True
    raw_share: Tensor

    def __init__(self, nu: float = math.inf, **kwargs: Any) -> None:
        check_choice(nu, "nu", (1.5, 2.5, math.inf))
        super().__init__(**kernel_options(self, kwargs))
        self.nu = nu
        add_parameter(self, "raw_share", (1, self.ard_num_dims or 1), SHARE_SPREAD)

    @property
    def share(self) -> Tensor:
        """The aᵢ, between 0 and 1, in the shape of `lengthscale`."""
        return self.raw_share.sigmoid()

    @share.setter
    def share(self, value: Any) -> None:
        value = as_tensor(value, "share", self.raw_share)
        if ((value <= 0) | (value >= 1)).any():
            raise ValueError(f"share must lie strictly between 0 and 1, not {value.tolist()}.")
        self.initialize(raw_share=value.logit())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The `... x n x m` covariances, or with `diag` the `... x n` of matching rows."""
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("InteractionKernel does not support last_dim_is_batch.")
        profile = MaternProfile(self.nu)
        z1, z2 = x1 / self.lengthscale, x2 / self.lengthscale
        logits = self.raw_share.to(z1).expand(*self.raw_share.shape[:-1], z1.shape[-1])
        graph = torch.is_grad_enabled() and any(t.requires_grad for t in (z1, z2, logits))
        if not (diag or graph) and z1.ndim == z2.ndim == 2:
            return interactions(z1 * profile.rate, z2 * profile.rate, logits[0], profile)
        if not diag:
            z1, z2, logits = z1.unsqueeze(-2), z2.unsqueeze(-3), logits.unsqueeze(-2)
        squares = (z1 - z2).square()
        k = (-squares / 2).exp() if self.nu == math.inf else profile.derivatives(squares)[0]
        return torch.addcmul(logits.neg().sigmoid(), logits.sigmoid(), k).prod(-1)


def interactions(z1: Tensor, z2: Tensor, logits: Tensor, profile: MaternProfile) -> Tensor:
    """The `n x m` matrix between points that are scaled for the `profile`. It has no graph."""
    if z1.numel() * z2.shape[0] <= _FEW:  # Then the number of operations counts, not their size.
        squares = (z1[:, None] - z2).square_().clamp_max_(profile.far)
        k = profile.evaluate_(squares, slope=False)[0]
        return torch.addcmul(logits.neg().sigmoid(), logits.sigmoid(), k).prod(-1)
    # Each factor is (1 − a) (1 + odds · k), so one multiply-add takes it in.
    K = logsigmoid(-logits).sum().exp().expand(len(z1), len(z2)).clone()
    odds = logits.exp().tolist()
    rows = max(_BLOCK // max(len(z2), 1), 1)
    columns = z2.T.contiguous()
    room = K.new_empty(min(rows, len(z1)), len(z2))  # One buffer serves every block and axis.
    for block, z in zip(K.split(rows), z1.split(rows), strict=True):
        for left, right, scale in zip(z.T[..., None], columns, odds, strict=True):
            squares = torch.sub(left, right, out=room[: len(z)]).square_().clamp_max_(profile.far)
            block.addcmul_(block, profile.evaluate_(squares, slope=False)[0], value=scale)
    return K
