"""Kernels that are a function of the scaled distance, with exact derivatives at distance 0.

Torch lacks their special functions, so those are tabulated once with SciPy and evaluated in torch.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count, working_dtype
from gp_acq.kernels.composition import kernel_options

_BLOCK = 2**17  # Entries computed at a time. Large temporaries cost more than the arithmetic.
_NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2  # Chebyshev's, on (0, 1).
_CHUNK = 2**15  # The temporaries of this many values stay in the processor's cache.


class RadialKernel(Kernel):
    """k(x, x′) = φ(r) with r = ‖(x − x′) / ℓ‖ and φ(0) = 1. A subclass gives φ's derivatives."""

    has_lengthscale = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kernel_options(self, kwargs))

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


class Table:
    """A smooth function on [lower, upper], as a polynomial of degree 5 in each of many cells.

    The error is step⁶ / 1.5e6 times the sixth derivative. Beyond either end it is constant.

    Args:
        function: Maps an increasing array of arguments to their values.
        lower: Where the first cell starts.
        upper: The last cell is the one that reaches it.
        step: The width of a cell, a power of two.
    """

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], lower: int, upper: float, step: float
    ) -> None:
        self.step = step
        self.first = round(lower / step)  # Cell i runs from i to i + 1 steps.
        self.end = math.ceil(upper / step)
        points = (np.arange(self.first, self.end)[:, None] + _NODES) * step
        values = function(points.ravel()).reshape(points.shape).T
        self.coefficients = np.linalg.solve(np.vander(_NODES), values)

    def __call__(self, t: Tensor) -> Tensor:
        """The values at a vector of arguments."""
        position = (t / self.step).clamp(self.first, self.end)
        cell = position.nan_to_num().floor().clamp(self.first, self.end - 1)
        offset = position - cell
        index = (cell - self.first).int()
        leading, *rest = torch.as_tensor(self.coefficients, dtype=t.dtype, device=t.device)
        value = leading.index_select(0, index)
        for row in rest:
            value = torch.addcmul(row.index_select(0, index), value, offset)
        return value


class RadialFunction(torch.autograd.Function):
    """`apply(family, s, order)` is ((1/r) d/dr)^order f at r² = s, differentiable to any order.

    `family(s, order)` computes it for a vector, without a graph. Each derivative comes from its
    own formula, because that of a table is inaccurate where the function is flat.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(family: Callable[[Tensor, int], Tensor], s: Tensor, order: int) -> Tensor:
        dtype = working_dtype(s.device)
        parts = [family(part.to(dtype), order).to(s.dtype) for part in s.reshape(-1).split(_CHUNK)]
        return torch.cat(parts).reshape(s.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.family, s, ctx.order = inputs
        ctx.save_for_backward(s)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        (s,) = ctx.saved_tensors
        return None, grad / 2 * RadialFunction.apply(ctx.family, s, ctx.order + 1), None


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
