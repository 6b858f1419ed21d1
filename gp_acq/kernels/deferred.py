"""A Gaussian likelihood in O(n s²) under BoTorch's global settings.

Importing BoTorch turns off GPyTorch's `fast_log_prob`. A likelihood then ignores all structure:
it asks for the dense covariance, takes its Cholesky factor, solves with it once and reads its
diagonal. The settings are not ours to change, so G Gᵀ + D answers with tensors that do those few
things from G and D, and that become dense only if they are asked for anything else.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from gp_acq._checks import working_dtype
from gp_acq._linalg import BLOCK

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
    G_k P_k⁻¹ G_kᵀ + D_k, where P_k = I + Σ_{j<k} G_jᵀ D_j⁻¹ G_j, so many are factored at once.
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
            flat.groups = self.groups
            return flat
        if name == "diagonal" and not args and set(options.items()) == {("dim1", -2), ("dim2", -1)}:
            blocks = [S.diagonal(dim1=-2, dim2=-1).flatten(1) for *_, S in self.groups]
            pivots = torch.cat(blocks, 1)[:, :n]
            return (pivots.reshape(self.D.shape) * self.D.sqrt()).to(self.dtype)
        if name == "linalg_solve_triangular" and options == {"upper": False}:
            return self._solve(args[0]) if args[0].shape[:-1] == self.D.shape else None
        return None

    @cached_property
    def groups(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Blocks of D^(−1/2) G, and the Cholesky factors of P_k and of the scaled covariances."""
        s, found = self.G.shape[-1], []
        total = eye = torch.eye(s, dtype=working_dtype(self.device), device=self.device)
        for G in self._split(self.G):
            P, total = _running(total, G.mT @ G)
            P = psd_safe_cholesky(P)
            V = torch.linalg.solve_triangular(P, G.mT, upper=False)
            found.append((G, P, psd_safe_cholesky(V.mT @ V + eye)))
        return found

    def _solve(self, rhs: Tensor) -> Tensor:
        total, found = rhs.new_zeros(()), []
        for (G, P, S), Y in zip(self.groups, self._split(rhs), strict=True):
            earlier, total = _running(total, G.mT @ Y)
            surprise = Y - G @ torch.cholesky_solve(earlier, P)
            found.append(torch.linalg.solve_triangular(S, surprise, upper=False).flatten(1, 2))
        return torch.cat(found, 1)[:, : rhs.shape[-2]].reshape(rhs.shape).to(rhs)

    def _split(self, rows: Tensor) -> Iterator[Tensor]:
        """D^(−1/2) times `... x n x c` rows, in cache-sized `batch x blocks x s x c` groups."""
        (n, c), s = rows.shape[-2:], self.G.shape[-1]
        size = s * max(BLOCK // (4 * s * s), 1)
        scales = self.D.to(working_dtype(self.device)).rsqrt().reshape(-1, n, 1).split(size, 1)
        for part, scale in zip(rows.reshape(-1, n, c).split(size, 1), scales, strict=True):
            yield pad(part * scale, (0, 0, 0, -part.shape[1] % s)).unflatten(1, (-1, s))


def _running(start: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """`start` plus the earlier terms, for each block of a group and then for the next group."""
    sums = start + pad(terms, (0, 0, 0, 0, 1, 0)).cumsum(1)
    return sums[:, :-1], sums[:, -1:]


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
