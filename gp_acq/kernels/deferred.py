"""A Gaussian likelihood in O(n s²) under BoTorch's global settings.

Importing BoTorch turns off GPyTorch's `fast_log_prob`. A likelihood then ignores all structure:
it asks for the dense covariance, takes its Cholesky factor, solves with it once and reads its
diagonal. Under a `ScaleKernel`, that `to_dense()` is the only call that reaches our operator. So
it answers with a tensor subclass that does those few things from G and D. Any other use, such as
one that a later torch might make, builds the dense matrix once and works on that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gp_acq._checks import working_dtype
from gp_acq._linalg import BLOCK, safe_cholesky

_METADATA = {"shape", "size", "dim", "ndim", "ndimension", "dtype", "device", "requires_grad"}


@dataclass
class _Entries:
    """A dense matrix that is computed once, so that writes to it last."""

    formula: Callable[[Tensor, Tensor], Tensor]
    G: Tensor
    D: Tensor

    @cached_property
    def dense(self) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():  # Later uses may want the graph.
            return self.formula(self.G, self.D)


class DeferredMatrix(Tensor):
    """G Gᵀ + D as a tensor whose entries are computed when they are first read or written."""

    G: Tensor
    D: Tensor
    entries: _Entries

    @classmethod
    def of(cls, G: Tensor, D: Tensor) -> Tensor:
        """From a `... x n x s` root G and a positive `... x n` diagonal D."""
        G, D = G.view_as(G), D.view_as(D)  # Two ends of the graph, though D may depend on G.
        entries = _Entries(cls._formula, G, D)
        try:
            matrix = _Placeholder.apply(entries, G, D).as_subclass(cls)
        except RuntimeError:  # Torch 2.4 refuses while a dispatch mode is on.
            return entries.dense
        matrix.G, matrix.D, matrix.entries = G, D, entries
        return matrix

    @staticmethod
    def _formula(G: Tensor, D: Tensor) -> Tensor:
        return G @ G.mT + D.diag_embed()

    def _shortcut(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        """The result of the torch function `name` on this tensor, or None if it needs entries."""
        if name == "linalg_cholesky_ex" and not args and not any(options.values()):
            failed = self.G.new_zeros(self.shape[:-2], dtype=torch.int32)
            return _DeferredCholesky.of(self.G, self.D), failed
        return None

    @classmethod
    def __torch_function__(
        cls, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name == "__get__":  # A property, such as `shape`.
            name = getattr(func.__self__, "__name__", "")  # type: ignore[attr-defined]
        still_deferred = args and isinstance(args[0], cls) and "dense" not in vars(args[0].entries)
        if still_deferred:
            if name in _METADATA:
                return super().__torch_function__(func, types, args, kwargs)
            if (result := args[0]._shortcut(name, args[1:], kwargs)) is not None:
                return result
        return func(*_filled(args), **_filled(kwargs))

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        # A few functions, such as `torch.tensor`, pass by `__torch_function__`.
        return func(*_filled(args), **_filled(kwargs or {}))


class _DeferredCholesky(DeferredMatrix):
    """The lower Cholesky factor of G Gᵀ + D.

    It is cut into blocks of s rows. Given the earlier blocks, block k has the covariance
    G_k P_k⁻¹ G_kᵀ + D_k, where P_k = I + Σ_{j<k} G_jᵀ D_j⁻¹ G_j, so many are factored at once.
    """

    @staticmethod
    def _formula(G: Tensor, D: Tensor) -> Tensor:
        return safe_cholesky(DeferredMatrix._formula(G, D))

    def _shortcut(self, name: str, args: tuple, options: dict[str, Any]) -> Any:
        n = self.shape[-1]
        if name == "contiguous":
            return self
        if name == "reshape" and args == (-1, n, n):
            flat = self.of(self.G.reshape(-1, *self.G.shape[-2:]), self.D.reshape(-1, n))
            vars(flat)["_groups"] = self._groups
            return flat
        if name == "diagonal" and not args and options == {"dim1": -2, "dim2": -1}:
            blocks = [S.diagonal(dim1=-2, dim2=-1).flatten(1) for *_, S in self._groups]
            pivots = torch.cat(blocks, 1)[:, :n]
            return (pivots.reshape(self.D.shape) * self.D.sqrt()).to(self.dtype)
        if name == "linalg_solve_triangular" and args and options == {"upper": False}:
            return self._solve(args[0]) if args[0].shape[:-1] == self.D.shape else None
        return None

    @cached_property
    def _groups(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Blocks of D^(−1/2) G, and the Cholesky factors of P_k and of the scaled covariances."""
        s, found = self.G.shape[-1], []
        total = eye = torch.eye(s, dtype=working_dtype(self.device), device=self.device)
        for G in self._split(self.G):
            P, total = _running(total, G.mT @ G)
            P = safe_cholesky(P)
            V = torch.linalg.solve_triangular(P, G.mT, upper=False)
            found.append((G, P, safe_cholesky(V.mT @ V + eye)))
        return found

    def _solve(self, rhs: Tensor) -> Tensor:
        total, found = rhs.new_zeros(()), []
        for (G, P, S), Y in zip(self._groups, self._split(rhs), strict=True):
            earlier, total = _running(total, G.mT @ Y)
            surprise = Y - G @ torch.cholesky_solve(earlier, P)
            found.append(torch.linalg.solve_triangular(S, surprise, upper=False).flatten(1, 2))
        return torch.cat(found, 1)[:, : rhs.shape[-2]].reshape(rhs.shape).to(rhs)

    def _split(self, rows: Tensor) -> Iterator[Tensor]:
        """D^(−1/2) times `... x n x c` rows, in cache-sized `batch x blocks x s x c` groups."""
        n, c = rows.shape[-2:]
        s = self.G.shape[-1]
        size = s * max(BLOCK // (4 * s * s), 1)
        scales = self.D.to(working_dtype(self.device)).rsqrt().reshape(-1, n, 1).split(size, 1)
        for part, scale in zip(rows.reshape(-1, n, c).split(size, 1), scales, strict=True):
            missing = -part.shape[1] % s  # Rows of zeros fill up the last block.
            yield pad(part * scale, (0, 0, 0, missing)).unflatten(1, (-1, s))


class _Placeholder(torch.autograd.Function):
    """One NaN in the matrix's shape. Other autograd functions reach G and D through it."""

    @staticmethod
    def forward(ctx: Any, entries: _Entries, G: Tensor, D: Tensor) -> Tensor:
        ctx.entries = entries
        return G.new_full((), torch.nan).expand(*D.shape, D.shape[-1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        ends = ctx.entries.G, ctx.entries.D
        twice = torch.is_grad_enabled()  # Within `backward`, that asks for a second derivative.
        wanted = [end for end in ends if end.requires_grad]
        dense = ctx.entries.dense
        found = iter(
            torch.autograd.grad(dense, wanted, grad, retain_graph=True, create_graph=twice)
        )
        return None, *(next(found) if end.requires_grad else None for end in ends)


def _filled(value: Any) -> Any:
    """A function's arguments, with each deferred matrix replaced by its entries."""
    if isinstance(value, dict):
        return {key: _filled(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_filled, value))
    return value.entries.dense if isinstance(value, DeferredMatrix) else value


def _running(start: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """`start` plus the earlier terms, for each block of a group and then for the next group."""
    sums = start + pad(terms, (0, 0, 0, 0, 1, 0)).cumsum(1)
    return sums[:, :-1], sums[:, -1:]
