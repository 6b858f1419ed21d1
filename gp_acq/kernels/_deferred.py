"""A Gaussian likelihood in O(n s²) under BoTorch's global settings.

Importing BoTorch turns off GPyTorch's `fast_log_prob`. A likelihood then ignores all structure:
it asks for the dense covariance, takes its Cholesky factor, solves with it once and reads its
diagonal. The settings are not ours to change, so G Gᵀ + D answers with tensors that do those few
things from G and D, and that become dense only if they are asked for anything else.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from gp_acq._checks import working_dtype

_METADATA = {"shape", "size", "dim", "ndim", "ndimension", "dtype", "device", "requires_grad"}
_METADATA |= {"grad_fn", "is_leaf", "layout", "is_sparse"}


def deferred(root: Tensor, diagonal: Tensor) -> Tensor:
    """G Gᵀ + D, for a `... x n x s` root G and a positive `... x n` diagonal D."""
    return _Link.apply(_Matrix, root, diagonal)


class _Matrix(Tensor):
    """Stands for G Gᵀ + D, and has no storage."""

    G: Tensor
    D: Tensor

    @staticmethod
    def dense(G: Tensor, D: Tensor) -> Tensor:
        return G @ G.mT + D.diag_embed()

    def shortcut(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        """The result of the torch function `name` on this tensor, or None if it has to be dense."""
        if name == "linalg_cholesky_ex" and not any(options.values()):
            failed = self.G.new_zeros(self.shape[:-2], dtype=torch.int32)
            return _Link.apply(_Factor, self.G, self.D), failed
        return None

    @classmethod
    def __torch_function__(
        cls, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__  # type: ignore[attr-defined]
        if name in _METADATA:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        if args and isinstance(args[0], _Matrix):
            result = args[0].shortcut(name, args[1:], kwargs)
            if result is not None:
                return result
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        args, kwargs = tree_map_only(_Matrix, lambda M: M.dense(M.G, M.D), (args, kwargs or {}))
        return func(*args, **kwargs)


class _Factor(_Matrix):
    """Stands for the lower Cholesky factor of G Gᵀ + D.

    It is cut into blocks of s rows. Given the earlier blocks, block k has the covariance
    G_k P_k⁻¹ G_kᵀ + D_k, where P_k = I + Σ_{j<k} G_jᵀ D_j⁻¹ G_j, so all are factored at once.
    """

    @staticmethod
    def dense(G: Tensor, D: Tensor) -> Tensor:
        return torch.linalg.cholesky(_Matrix.dense(G, D))

    def shortcut(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        n = self.shape[-1]
        if name == "contiguous":
            return self
        if name == "reshape" and args == (-1, n, n):
            flat = _Link.apply(
                _Factor, self.G.reshape(-1, *self.G.shape[-2:]), self.D.reshape(-1, n)
            )
            flat.blocks = self.blocks
            return flat
        if name == "diagonal" and not args and set(options.items()) == {("dim1", -2), ("dim2", -1)}:
            pivots = self.blocks[-1].diagonal(dim1=-2, dim2=-1).flatten(-2)[:, :n]
            return (pivots.reshape(self.D.shape) * self.D.sqrt()).to(self.dtype)
        if name == "linalg_solve_triangular" and options == {"upper": False}:
            return self._solve(args[0]) if args[0].shape[:-1] == self.D.shape else None
        return None

    @cached_property
    def blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """Blocks of D^(−1/2) G, and the Cholesky factors of P_k and of the scaled covariances."""
        G = self._split(self.G)
        P = _before(G.mT @ G)
        P.diagonal(dim1=-2, dim2=-1).add_(1)
        P = psd_safe_cholesky(P)
        V = torch.linalg.solve_triangular(P, G.mT, upper=False)
        S = V.mT @ V
        S.diagonal(dim1=-2, dim2=-1).add_(1)
        return G, P, psd_safe_cholesky(S)

    def _solve(self, rhs: Tensor) -> Tensor:
        G, P, S = self.blocks
        Y = self._split(rhs)
        surprise = Y - G @ torch.cholesky_solve(_before(G.mT @ Y), P)
        solution = torch.linalg.solve_triangular(S, surprise, upper=False).flatten(1, 2)
        return solution[:, : rhs.shape[-2]].reshape(rhs.shape).to(rhs)

    def _split(self, rows: Tensor) -> Tensor:
        """D^(−1/2) times `... x n x c` rows, as `batch x blocks x s x c`."""
        n, s = self.G.shape[-2:]
        rows = rows * self.D.to(working_dtype(self.device)).rsqrt().unsqueeze(-1)
        return pad(rows, (0, 0, 0, -n % s)).reshape(-1, -(-n // s), s, rows.shape[-1])


def _before(terms: Tensor) -> Tensor:
    """The sum of the earlier blocks' terms."""
    return pad(terms[:, :-1], (0, 0, 0, 0, 1, 0)).cumsum(1)


class _Link(torch.autograd.Function):
    """Makes a stand-in, tied to G and D so that other autograd functions can take it as input."""

    @staticmethod
    def forward(ctx: Any, kind: type[_Matrix], G: Tensor, D: Tensor) -> Tensor:
        ctx.dense = kind.dense
        ctx.save_for_backward(G, D)
        shape = (*D.shape, D.shape[-1])
        matrix = Tensor._make_wrapper_subclass(kind, shape, dtype=G.dtype, device=G.device)
        matrix.G, matrix.D = G, D
        return matrix

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch.autograd.functional.vjp(ctx.dense, ctx.saved_tensors, grad)[1]
