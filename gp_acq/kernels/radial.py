"""Kernels that are a function of the scaled distance, with exact derivatives at distance 0."""

from abc import abstractmethod
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq.kernels.tabulated import RadialFunction

_BLOCK = 2**17  # Entries computed at a time. Large temporaries cost more than the arithmetic.


class RadialKernel(Kernel):
    """k(x, x′) = φ(r) with r = ‖(x − x′) / ℓ‖ and φ(0) = 1. A subclass gives φ's derivatives."""

    has_lengthscale = True

    @property
    @abstractmethod
    def smoothness(self) -> float:
        """The ν of the Matérn kernel that is as smooth. Paths have fewer than ν derivatives."""

    @abstractmethod
    def _derivative(self, s: Tensor, order: int) -> Tensor:
        """`profile` for a vector of positive s, without a graph."""

    @abstractmethod
    def _derivative_at_zero(self, order: int) -> float:
        """`profile` at s = 0, for an order below `smoothness`."""

    def check_dim(self, dim: int) -> None:
        """Refuse a number of inputs for which the kernel is not positive definite."""

    def profile(self, s: Tensor, order: int = 0) -> Tensor:
        """((1/r) d/dr)^order φ at r² = s: that is φ, then φ′/r, then (φ′/r)′/r, and so on.

        At s = 0 it is the limit. Where that is infinite it is 0, which gives a rough kernel a
        zero gradient at coincident points.
        """
        return RadialFunction.apply(self._family, s, as_count(order, "order", minimum=0))

    def _family(self, s: Tensor, order: int) -> Tensor:
        limit = self._derivative_at_zero(order) if order < self.smoothness else 0.0
        return self._derivative(s, order).masked_fill(s == 0, limit)

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor:
        """The `... x n x m` covariances, or with `diag` the `... x n` of matching rows."""
        dtype = torch.promote_types(x1.dtype, self.lengthscale.dtype)
        x1, x2, weights = x1.to(dtype), x2.to(dtype), self.lengthscale.to(dtype).pow(-2)
        weights = weights.expand(*weights.shape[:-1], x1.shape[-1])
        if last_dim_is_batch:
            x1, x2, weights = (part.mT.unsqueeze(-1) for part in (x1, x2, weights))
        self.check_dim(x1.shape[-1])
        if diag:
            return self.profile(((x1 - x2).square() * weights).sum(-1))
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], weights.shape[:-2])
        rows = max(1, _BLOCK // max(1, batch.numel() * x2.shape[-2]))
        blocks = (_SquaredDistance.apply(block, x2, weights) for block in x1.split(rows, -2))
        return torch.cat([self.profile(block) for block in blocks], -2)


class _SquaredDistance(torch.autograd.Function):
    """Σ_j w_j (x_j − x′_j)² for all pairs, without keeping the `n x m x d` differences.

    GPyTorch expands the square, which puts coincident points 1e-8 apart. That lowers a Matérn
    kernel with ν = 0.1 by 2%. `torch.cdist` can be exact, but has no second derivative.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x1: Tensor, x2: Tensor, weights: Tensor) -> Tensor:
        total = x1.new_zeros(())
        for a, b, w in _columns(x1, x2, weights):
            total = torch.addcmul(total, (a - b).square(), w)
        return total

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        x1, x2, weights = ctx.saved_tensors
        rows, columns, totals = [], [], []
        for a, b, _ in _columns(x1, x2, weights):
            difference = a - b
            slope = grad * difference
            rows.append(slope.sum(-1))
            columns.append(slope.sum(-2))
            totals.append((slope * difference).sum((-2, -1)))
        # Autograd sums each over the batch dimensions along which its input was broadcast.
        return (
            2 * weights * torch.stack(rows, -1),
            -2 * weights * torch.stack(columns, -1),
            torch.stack(totals, -1).unsqueeze(-2),
        )


def _columns(x1: Tensor, x2: Tensor, weights: Tensor) -> list[tuple[Tensor, ...]]:
    """For each input: its `... x n x 1` and `... x 1 x m` coordinates, and its weight."""
    parts = x1.split(1, -1), x2.mT.contiguous().split(1, -2), weights.split(1, -1)
    return list(zip(*parts, strict=True))
