"""The SOR and FITC approximations of any kernel, from a few inducing points."""

from copy import deepcopy
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DiagLinearOperator, LinearOperator, MatmulLinearOperator
from torch import Tensor

from gp_acq._checks import as_points, working_dtype
from gp_acq._linalg import BLOCK, safe_cholesky
from gp_acq.kernels.composition import evaluate
from gp_acq.kernels.low_rank import LowRank, LowRankPlusDiagonal, LowRankStrategy


class SORKernel(Kernel):
    """The subset of regressors kernel, k(x, U) k(U, U)⁻¹ k(U, x′), for s inducing points U.

    A likelihood or a posterior from n runs costs O(n s²). Far from the inducing points the
    variance goes to 0; `FITCKernel` keeps it. See Sagnol, Hege and Weiser, section 3.

    Args:
        base_kernel: The kernel k to approximate. It may have a batch shape.
        inducing_points: `s x d` points, as the kernel sees its inputs: after the model's input
            transform. `select_inducing_points` picks them.
        learn_inducing_points: Whether fitting moves them.
        active_dims: The columns of the inputs to use. The inducing points have only those.

    Example:
        >>> kernel = SORKernel(RBFKernel(), select_inducing_points(X, 3))
        >>> int(torch.linalg.matrix_rank(kernel(grid).to_dense()))
        3

    References:
        Sagnol, Hege and Weiser (2016), https://nbn-resolving.org/urn:nbn:de:0297-zib-59605
    """

    def __init__(
        self,
        base_kernel: Kernel,
        inducing_points: Tensor,
        *,
        learn_inducing_points: bool = False,
        active_dims: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(active_dims=active_dims)
        points = as_points(inducing_points, "inducing_points").clone()
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {base_kernel!r}.")
        if base_kernel.num_outputs_per_input(points, points) != 1:
            raise ValueError(
                f"base_kernel must have one output for each input, and {type(base_kernel).__name__}"
                " has several. Approximate the kernel inside it instead."
            )
        self.base_kernel = base_kernel
        if learn_inducing_points:
            self.inducing_points = torch.nn.Parameter(points)
        else:
            self.register_buffer("inducing_points", points)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        """The covariance of `... x n x d` and `... x m x d` points, in low-rank form."""
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("A sparse kernel does not support last_dim_is_batch.")
        shift = _shift(x1, x2)
        if shift == 0 and x1.shape == x2.shape:
            G, diagonal = (part.to(x1) for part in self._decompose(x1))
            if diag:
                return G.square().sum(-1) + diagonal
            return self._matrix(G, diagonal)
        n, m = x1.shape[-2], x2.shape[-2]
        if shift == m and not diag and not params.get("now"):
            # GPyTorch evaluates the test-train block for each prediction. Ours never reads it.
            return LazyEvaluatedKernelTensor(x1, x2, kernel=self, now=True)
        G1, diagonal = self._decompose(x1)
        G2, _ = self._decompose(x2)
        batch = torch.broadcast_shapes(G1.shape[:-2], G2.shape[:-2])
        G1, G2 = G1.to(x1).expand(*batch, n, -1), G2.to(x1).expand(*batch, m, -1)
        if diag:
            return (G1 * G2).sum(-1)
        if shift is not None and -n < shift < m and diagonal.any():  # Slices that overlap.
            rows, columns = torch.arange(n, device=x1.device), torch.arange(m, device=x1.device)
            same_run = rows[:, None] + shift == columns
            return G1 @ G2.mT + diagonal.to(x1).unsqueeze(-1) * same_run
        return MatmulLinearOperator(G1, G2.mT)

    def prediction_strategy(self, *args: Any) -> LowRankStrategy:
        """How an `ExactGP` with this kernel predicts."""
        return LowRankStrategy(*args)

    def __getitem__(self, index: Any) -> Self:
        # The parent would index the inducing points too, and they have no batch dimension.
        return self._around(self.base_kernel[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Self:
        """A copy whose base kernel has the given batch shape."""
        return self._around(self.base_kernel.expand_batch(*sizes))

    def _around(self, base_kernel: Kernel) -> Self:
        """A copy with another base kernel, which `deepcopy`'s memo puts in the old one's place."""
        return deepcopy(self, {id(self.base_kernel): base_kernel})

    def _matrix(self, G: Tensor, diagonal: Tensor) -> LinearOperator:
        return LowRank(G)

    def _decompose(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x n x s` features g(X), and the `... x n` variance that each run has alone."""
        if X.shape[-1] != self.inducing_points.shape[-1]:
            raise ValueError(
                f"The inputs have {X.shape[-1]} columns, but the inducing points have "
                f"{self.inducing_points.shape[-1]}. Give them as the kernel sees its inputs."
            )
        dtype = working_dtype(X.device)  # k(U, U) is too ill-conditioned for float32.
        base = _cast(self.base_kernel, dtype)
        X, U = X.to(dtype), self.inducing_points.to(dtype)
        L = safe_cholesky(jittered(evaluate(base, U, U)))
        rows = X.flatten(0, -2) if L.ndim == 2 else X  # One wide solve beats many thin ones.
        parts = rows.split(max(BLOCK // (4 * len(U)), 32), dim=-2)
        columns = (evaluate(base, part, U).mT for part in parts)
        G = torch.cat([torch.linalg.solve_triangular(L, K, upper=False).mT for K in columns], -2)
        G = G.unflatten(0, X.shape[:-1]) if L.ndim == 2 else G
        return G, self._remainder(base, X, G)

    def _remainder(self, base: Kernel, X: Tensor, G: Tensor) -> Tensor:
        return G.new_zeros(G.shape[:-1])


class _KeepsRuns(Kernel):
    """A kernel whose `kernel(X)` still knows which rows are one run after it is indexed."""

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        if x2 is None or (_shift(x1, x2) == 0 and x1.shape == x2.shape):
            matrix = super().__call__(x1, None, *args, **params)  # Survives `active_dims`.
            if isinstance(matrix, LazyEvaluatedKernelTensor):
                x = matrix.x1
                return _LazyRuns(x, x, self, matrix.last_dim_is_batch, **matrix.params)
            return matrix
        return super().__call__(x1, x2, *args, **params)


class FITCKernel(_KeepsRuns, SORKernel):
    """The SOR kernel, plus the variance that it misses, which is independent for each run.

    So `kernel(X)` has the diagonal of the base kernel, and two runs at the same point share only
    the SOR part. Rows are the same run only if they are the same row of the same tensor:
    `kernel(X, X.clone())` is a cross-covariance. See Sagnol, Hege and Weiser, equations 7 and 8.
    The arguments are those of `SORKernel`.

    Example:
        >>> kernel = FITCKernel(RBFKernel(), select_inducing_points(X, 3))
        >>> round(kernel(grid, diag=True).min().item(), 6)  # The base kernel's variance.
        1.0

    References:
        Sagnol, Hege and Weiser (2016), https://nbn-resolving.org/urn:nbn:de:0297-zib-59605
    """

    def _matrix(self, G: Tensor, diagonal: Tensor) -> LinearOperator:
        return LowRankPlusDiagonal(LowRank(G), DiagLinearOperator(diagonal))

    def _remainder(self, base: Kernel, X: Tensor, G: Tensor) -> Tensor:
        return (evaluate(base, X, X, diag=True) - torch.linalg.vecdot(G, G)).clamp_min(0)


class _ScaledFITCKernel(_KeepsRuns, ScaleKernel):
    same_formula_as = ScaleKernel


def scaled(kernel: Kernel) -> ScaleKernel:
    """`ScaleKernel(kernel)`, of a subclass that keeps FITC's diagonal if `kernel` has one."""
    has_diagonal = any(isinstance(part, FITCKernel) for part in kernel.modules())
    return (_ScaledFITCKernel if has_diagonal else ScaleKernel)(kernel)


class _LazyRuns(LazyEvaluatedKernelTensor):
    """Evaluates before an operation that would copy the inputs, and so lose their identity."""

    def _getitem(self, *index: Any) -> LinearOperator:
        if all(isinstance(part, slice) and part.step is None for part in index):
            return super()._getitem(*index)
        return self.evaluate_kernel()._getitem(*index)

    def repeat(self, *sizes: Any) -> LinearOperator:
        return self.evaluate_kernel().repeat(*sizes)


def jittered(K: Tensor) -> Tensor:
    """k(U, U) with a little more variance, which lets inducing points coincide.

    It is added whether needed or not, so that the likelihood is smooth in the hyperparameters.
    """
    jitter = 1e-10 if K.dtype == torch.float64 else 1e-5
    variance = K.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
    return K + (jitter * variance).expand(K.shape[:-1]).diag_embed()


def _cast(kernel: Kernel, dtype: torch.dtype) -> Kernel:
    """`kernel` in `dtype`: itself, or a copy whose gradients flow back to it."""
    tensors = (*kernel.parameters(), *kernel.buffers())
    cast = {id(t): t.to(dtype) for t in tensors if t.is_floating_point() and t.dtype != dtype}
    if not cast:
        return kernel
    shared = {id(t): t for t in tensors}
    return deepcopy(kernel, memo=shared | cast)  # It takes what the memo holds as already copied.


def _shift(x1: Tensor, x2: Tensor) -> int | None:
    """How many rows after `x2` the rows of `x1` start, if both are slices of one tensor."""
    if x1 is x2:
        return 0
    layouts = [(X.untyped_storage().data_ptr(), X.stride(), X.shape[:-2]) for X in (x1, x2)]
    if layouts[0] != layouts[1] or x1.ndim < 2 or x1.stride(-2) == 0:
        return None
    rows, rest = divmod(int(x1.storage_offset() - x2.storage_offset()), x1.stride(-2))
    return None if rest else rows
