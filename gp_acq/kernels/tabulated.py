"""Special functions that torch lacks: tabulated once with SciPy, then evaluated in torch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gp_acq._checks import working_dtype

_NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2  # Chebyshev's, on (0, 1).
_CHUNK = 2**15  # The temporaries of this many values stay in the processor's cache.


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
        self.step, self.first, self.end = step, round(lower / step), math.ceil(upper / step)
        points = (np.arange(self.first, self.end)[:, None] + _NODES) * step
        values = function(points.ravel()).reshape(points.shape).T
        self.coefficients = np.linalg.solve(np.vander(_NODES), values)

    def __call__(self, t: Tensor) -> Tensor:
        """The values at a vector of arguments."""
        position = (t / self.step).clamp(self.first, self.end)
        cell = position.nan_to_num().floor().clamp(self.first, self.end - 1)
        offset, index = position - cell, (cell - self.first).int()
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
