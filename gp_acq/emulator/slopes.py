"""The gradient of an emulator's prediction."""

from collections.abc import Sequence
from typing import NoReturn

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from gp_acq._linalg import blocks
from gp_acq.emulator.fit import Fit


def gradient(fit: Fit, X: Tensor, outputs: Sequence[int]) -> Tensor:
    """The `n x m x d` slopes at `n x d` points. Those in a category are 0."""
    # Outputs that share their GPs take one pass together, and others one each.
    groups = [[j] for j in outputs] if fit.data.basis is None else [list(outputs)]
    found = []
    for group in groups:
        parts = blocks(X, len(group) * (fit.size * X.shape[1] + len(group)))
        found.append(torch.cat([_of_group(fit, part, group) for part in parts]))
    slopes = torch.cat(found, 1)
    slopes[..., list(fit.data.domain.categories)] = 0
    return slopes


def _of_group(fit: Fit, X: Tensor, outputs: list[int]) -> Tensor:
    """Each output has its own copy of each point, so that one sum gives all the slopes."""
    n, m = len(X), len(outputs)
    if n == 0:
        return X.new_zeros(0, m, X.shape[1])
    with torch.inference_mode(False), torch.enable_grad():
        copies = X.repeat_interleave(m, 0).requires_grad_()
        medians = fit.quantiles(copies, (0,), False, outputs)[0]
        own = medians.view(n, m, m).diagonal(dim1=1, dim2=2)
        return torch.autograd.grad(own.sum(), copies)[0].view(n, m, -1)


class FirstOrder(torch.autograd.Function):
    """The identity. It refuses second derivatives, which the quick kernels would give as 0."""

    @staticmethod
    def forward(ctx: FunctionCtx, X: Tensor) -> Tensor:
        ctx.save_for_backward(X)
        return X.clone()

    @staticmethod
    def backward(ctx: FunctionCtx, slopes: Tensor) -> Tensor:
        (X,) = ctx.saved_tensors  # type: ignore[attr-defined]
        return _Final.apply(slopes, X)


class _Final(torch.autograd.Function):
    """Slopes that depend on X, in a way that is not known."""

    @staticmethod
    def forward(ctx: FunctionCtx, slopes: Tensor, X: Tensor) -> Tensor:
        return slopes.clone()

    @staticmethod
    def backward(ctx: FunctionCtx, _: Tensor) -> NoReturn:
        raise RuntimeError(
            "An emulator has first derivatives only. For second ones, take finite differences of "
            "emulator.gradient."
        )
