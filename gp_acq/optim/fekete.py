"""Approximate Fekete points: greedy determinant maximization by pivoted Cholesky."""

import math
import warnings
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import NumericalWarning
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from gp_acq._checks import as_count, as_number, as_points, as_weights, working_dtype
from gp_acq.covariance.prior import frozen_kernel
from gp_acq.domains import among, row_labels
from gp_acq.kernels.dense import DenseKernel
from gp_acq.kernels.gradient import GradientKernel

_PART_ENTRIES = 2**19  # Kernel values computed at a time, so that they stay in the cache.
_FIRST_ENTRIES = 2**27  # A larger factor is allocated by doubling, as the rank may come early.


@torch.no_grad()
def fekete_points(
    kernel: Kernel,
    candidates: Any,
    n: int,
    *,
    gradients: bool = False,
    existing: Any = None,
    weights: Any = None,
    rtol: float = 1e-12,
) -> Tensor:
    """Choose points on which kernel interpolation is stable, before any data are seen.

    Each pick maximizes the determinant of the design's kernel matrix, which is to say the
    variance that the earlier picks leave (Narayan, Yan and Zhou, section 3.2). For M candidates
    with p rows each, it takes O(M n² p³) time and holds M n p² numbers.

    Args:
        kernel: Any unbatched GPyTorch kernel. It is applied to `candidates` as they are.
        candidates: `M x d` points.
        n: The number of points to choose.
        gradients: Whether a run also returns its gradient. The pivots are then the
            (d+1) x (d+1) blocks of `GradientKernel(kernel)`.
        existing: `k x d` points of a design to continue. They need not be candidates.
        weights: `M` factors on the candidates' variances, such as a probability density.
            A candidate of weight 0 is never chosen.
        rtol: A candidate is spent once its variance is at most this part of its prior variance.

    Returns:
        `n` row indices of `candidates`, in pivot order, so the first few are a design too. No
        point repeats. If all candidates are spent first, there are fewer, with a warning.

    Example:
        >>> fekete_points(RBFKernel(), grid, 2, existing=[[0.0]]).tolist()  # Rows of the grid.
        [10, 5]

    References:
        Narayan, Yan and Zhou (2021), https://doi.org/10.1016/j.jcp.2020.110094
    """
    candidates = as_points(candidates, "candidates")
    n, rtol = as_count(n, "n"), as_number(rtol, "rtol")
    log_weights = as_weights(weights, candidates.to(working_dtype(candidates.device))).log()
    if n > (available := int(log_weights.isfinite().sum())):
        raise ValueError(
            f"Cannot choose n={n} points from {available} candidates"
            f"{'' if weights is None else ' of positive weight'}. Lower n or add candidates."
        )
    log_weights -= log_weights.max()  # Equal weights then add no rounding to the scores.
    points = candidates.to(log_weights)
    kernel = frozen_kernel(kernel, points)
    if gradients and not any(isinstance(part, GradientKernel) for part in kernel.modules()):
        kernel = GradientKernel(kernel)
    residual = _Residual(kernel, points, log_weights, rtol)
    existing = points[:0] if existing is None else existing
    existing = as_points(existing, "existing", points.shape[1], allow_empty=True)
    M, p = residual.floor.shape
    residual.reserve(min((len(existing) + n) * p, _FIRST_ENTRIES // (M * p)))
    if len(existing) > 0:
        residual.log_weights[among(candidates, existing)] = -math.inf
        residual.start_from(existing.to(points), rtol)

    picks: list[int] = []
    while len(picks) < n:
        more = _pick_from_shortlist(residual, n - len(picks))
        if not more:
            break
        picks += more
    if len(picks) < n:
        warnings.warn(
            f"Stopped at {len(picks)} of {n} points, the numerical rank of the kernel on these "
            "candidates. For more, shorten the lengthscale, use a rougher kernel, or add "
            "candidates that differ.",
            NumericalWarning,
            stacklevel=3,
        )
    return torch.tensor(picks, dtype=torch.long, device=candidates.device)


def _pick_from_shortlist(residual: "_Residual", n: int) -> list[int]:
    """Make up to `n` picks with one pass over all the candidates.

    Scores only fall. So while the best of a shortlist beats the old score of the best outsider,
    it is the best of all, and the others' update can wait and be a single matrix product.
    """
    M, p = residual.floor.shape
    scores = _scores(residual.blocks, residual.log_weights, residual.floor)
    scores, order = scores.sort(descending=True, stable=True)
    size = math.ceil(3 * math.sqrt(M / p))  # Its covariance then costs as much as 9 rows of V.
    outsider = float(scores[size]) if size < M else -math.inf
    short = order[:size].sort().values
    points = residual.points[short]
    W = residual.V[: residual.rank, short].flatten(1)
    C = residual.kernel(points, points).addmm(W.T, W, alpha=-1)
    blocks = residual.blocks[short]
    log_weights = residual.log_weights[short]
    floor = residual.floor[short]
    labels = residual.labels[short]

    U = torch.zeros_like(C)  # The picks take Uᵀ U from C. Each fills p more of its rows.
    picks: list[int] = []
    for done in range(0, min(n, len(short)) * p, p):
        top = _scores(blocks, log_weights, floor).max(0)
        score, best = float(top.values), int(top.indices)
        if score == -math.inf or (picks and score < outsider):
            break
        picks.append(best)
        own = slice(best * p, (best + 1) * p)
        row = C[own].addmm(U[:done, own].T, U[:done], alpha=-1)
        L = torch.linalg.cholesky_ex(blocks[best]).L  # Its finite score shows that it has one.
        U[done : done + p] = _eliminate(blocks, L, row)
        U[done : done + p, own] = L.T
        # Rounding in a rough kernel can leave a copy of a chosen point with some variance.
        log_weights.masked_fill_(labels == labels[best], -math.inf)
    if picks:

        def rows_of_picks(factor: Tensor) -> Tensor:
            return factor.unflatten(1, (-1, p))[:, picks].flatten(1).T

        L = rows_of_picks(U[: len(picks) * p])
        residual.add(points[picks], rows_of_picks(W), L)
        residual.log_weights[torch.isin(residual.labels, labels[picks])] = -math.inf
    return short[picks].tolist()


def _scores(blocks: Tensor, log_weights: Tensor, floor: Tensor) -> Tensor:
    """The weighted log-determinants of `M x p x p` blocks, or −∞ for a point that is spent."""
    if blocks.shape[1] == 1:
        pivots = blocks[:, 0]
    else:
        L, failed = torch.linalg.cholesky_ex(blocks)
        pivots = L.diagonal(dim1=1, dim2=2).square() * (failed == 0).unsqueeze(1)
    return torch.where(pivots > floor, pivots.log() + log_weights.unsqueeze(1), -math.inf).sum(1)


def _eliminate(blocks: Tensor, L: Tensor, covariance: Tensor) -> Tensor:
    """Return L⁻¹ times the `k x M p` covariance, and take what that explains from the blocks."""
    # Solving from the right suits LAPACK's layout, and saves two transpositions.
    new = torch.linalg.solve_triangular(L.T, covariance.T, upper=True, left=False).T
    by_point = new.reshape(-1, *blocks.shape[:2])
    for row in range(blocks.shape[1]):
        blocks[:, row].sub_((by_point[:, :, row, None] * by_point).sum(0))
    return new


class _Residual:
    """What the design so far leaves of the covariance of M points, with p rows each.

    The first `rank` rows of the `room x M x p` tensor V are L⁻¹ k(design, points), and `blocks`
    is the `M x p x p` diagonal of the Schur complement. Variances below `floor` are rounding.
    """

    def __init__(self, kernel: Kernel, points: Tensor, log_weights: Tensor, rtol: float) -> None:
        self.kernel, self.points, self.log_weights = DenseKernel(kernel), points, log_weights
        if kernel.num_outputs_per_input(points, points) == 1:
            self.blocks = self.kernel.diagonal(points).reshape(-1, 1, 1)
        else:
            self.blocks = self.kernel(points.unsqueeze(1), points.unsqueeze(1))
        if not self.blocks.isfinite().all():
            raise ValueError("The kernel is NaN or infinite at some candidates. Check its values.")
        variances = self.blocks.diagonal(dim1=1, dim2=2)
        if variances.any():
            # The slope along an input that the kernel ignores would make every determinant 0.
            variances[:, ~variances.any(0)] = 1
        self.floor = max(rtol, torch.finfo(points.dtype).eps) * variances
        self.labels, self.rank = row_labels(points), 0
        self.V = points.new_empty(0, *variances.shape)

    def reserve(self, rank: int) -> None:
        """Make room in V for `rank` rows."""
        if rank > len(self.V):
            V = self.V.new_empty(max(rank, 2 * len(self.V)), *self.V.shape[1:])
            V[: self.rank] = self.V[: self.rank]
            self.V = V

    def start_from(self, existing: Tensor, rtol: float) -> None:
        """Begin with the `k x d` points of a design, which may repeat or be singular."""
        K = self.kernel(existing, existing).cpu()
        std = torch.where(K.diagonal() > 0, K.diagonal().sqrt(), 1.0)
        # LAPACK's pivoted Cholesky factor, of the correlations. It counts rows from 1.
        L, order, rank, _ = dpstrf((K / std.outer(std)).numpy(), tol=rtol, lower=1)
        rows = torch.from_numpy(order[:rank] - 1).long()
        L = (std[rows, None] * torch.from_numpy(L[:rank, :rank])).to(existing)
        if rank > 0:
            self.add(existing, L[:, :0], L, rows)

    def add(self, X: Tensor, W: Tensor, L: Tensor, rows: Tensor | slice = slice(None)) -> None:
        """Add these `rows` of the points X. The design's Cholesky factor gains the rows (W, L)."""
        M, p = self.floor.shape
        self.reserve(self.rank + len(L))
        old, new = self.V[: self.rank], self.V[self.rank : self.rank + len(L)]
        step = max(_PART_ENTRIES // (len(L) * p), 256)
        for start in range(0, M, step):
            part = slice(start, start + step)
            K = self.kernel(X, self.points[part])[rows].addmm_(W, old[:, part].flatten(1), alpha=-1)
            new[:, part] = _eliminate(self.blocks[part], L, K).unflatten(1, (-1, p))
        self.rank += len(L)
