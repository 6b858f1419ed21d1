"""Approximate Fekete points: greedy determinant maximization by pivoted Cholesky."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import NumericalWarning
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from gp_acq._checks import as_count, as_number, as_points, as_weights, working_dtype
from gp_acq.domains import among, row_labels
from gp_acq.kernels.gradient import GradientKernel

_SHORTLIST = 32  # One candidate in this many makes the shortlist.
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
    kernel = _prepare(kernel, points, gradients)
    rest = _Schur.of_prior(kernel, points, log_weights, rtol)
    existing = points[:0] if existing is None else existing
    existing = as_points(existing, "existing", points.shape[1], allow_empty=True)
    M, p = rest.floor.shape
    rest.reserve(min((len(existing) + n) * p, _FIRST_ENTRIES // (M * p)))
    if len(existing) > 0:
        rest.log_weights[among(candidates, existing)] = -math.inf
        rest.condition(existing.to(points), rtol)

    picks: list[int] = []
    while len(picks) < n and (more := _round(rest, n - len(picks))):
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


def _round(rest: "_Schur", n: int) -> list[int]:
    """Make up to `n` picks with one pass over all the candidates.

    Scores only fall. So while the best of a shortlist beats the old score of the best outsider,
    it is the best of all, and the others' update can wait and be a single matrix product.
    """
    M, p = rest.blocks.shape[:2]
    scores, order = rest.scores().sort(descending=True, stable=True)
    size = max(M // _SHORTLIST, 256)
    outsider = scores[size] if size < M else -math.inf
    rows = order[:size].sort().values
    n = min(n, size)
    short, start = rest.subset(rows, room=n * p), rest.rank
    picks: list[int] = []
    for _ in range(n):
        score, best = short.scores().max(0)
        if score == -math.inf or (picks and score < outsider):
            break
        picks.append(int(best))
        short.eliminate(best.unsqueeze(0), torch.linalg.cholesky(short.blocks[best]))
    if picks:
        local = torch.tensor(picks, device=rows.device)
        rest.eliminate(rows[local], short.columns(local)[start:].T)
    return rows[picks].tolist()


@dataclass
class _Schur:
    """What is left of the covariance of M points, with p rows each, given the design so far."""

    kernel: Kernel
    points: Tensor  # M x d
    labels: Tensor  # M, equal for equal points
    log_weights: Tensor  # M, −∞ for a point that must not be chosen
    floor: Tensor  # M x p, the variances that are only rounding
    blocks: Tensor  # M x p x p, the diagonal of the Schur complement
    V: Tensor  # room x M x p, whose first `rank` rows are L⁻¹ k(design, points)
    rank: int = 0

    @classmethod
    def of_prior(cls, kernel: Kernel, points: Tensor, log_weights: Tensor, rtol: float) -> "_Schur":
        if kernel.num_outputs_per_input(points, points) == 1:
            blocks = kernel(points, diag=True).to_dense().reshape(-1, 1, 1).clone()
        else:
            blocks = kernel(points.unsqueeze(1)).to_dense().clone()
        if not blocks.isfinite().all():
            raise ValueError("The kernel is NaN or infinite at some candidates. Check its values.")
        variances = blocks.diagonal(dim1=1, dim2=2)
        if variances.any():
            # The slope along an input that the kernel ignores would make every determinant 0.
            variances[:, ~variances.any(0)] = 1
        floor = max(rtol, torch.finfo(points.dtype).eps) * variances
        return cls(kernel, points, row_labels(points), log_weights, floor, blocks, floor[None][:0])

    def reserve(self, rank: int) -> None:
        """Make room in V for `rank` rows."""
        if rank > len(self.V):
            V = self.V.new_empty(max(rank, 2 * len(self.V)), *self.V.shape[1:])
            V[: self.rank] = self.V[: self.rank]
            self.V = V

    def condition(self, existing: Tensor, rtol: float) -> None:
        """Start from the `k x d` points of an existing design."""
        # The design may repeat points or be singular, so pivot among its rows as well.
        K = self.kernel(existing).to_dense().cpu()
        std = torch.where(K.diagonal() > 0, K.diagonal().sqrt(), 1.0)
        L, order, rank, _ = dpstrf((K / std / std[:, None]).numpy(), tol=rtol, lower=1)
        rows = torch.from_numpy(order[:rank] - 1).long()
        L = std[rows, None] * torch.from_numpy(L[:rank, :rank])
        self._append(
            L.to(existing), lambda part: self.kernel(existing, self.points[part]).to_dense()[rows]
        )

    def scores(self) -> Tensor:
        """The `M` weighted log-determinants of the blocks, or −∞ for a point that is spent."""
        if self.blocks.shape[1] == 1:
            pivots = self.blocks[:, 0]
        else:
            L, failed = torch.linalg.cholesky_ex(self.blocks)
            pivots = L.diagonal(dim1=1, dim2=2).square() * (failed == 0).unsqueeze(1)
        scores = (pivots.log() + self.log_weights.unsqueeze(1)).sum(1)
        return scores.masked_fill_(~(pivots > self.floor).all(1), -math.inf)

    def subset(self, rows: Tensor, room: int) -> "_Schur":
        """A copy for the points `rows` alone, with room for more rows of V."""
        V = self.V.new_empty(self.rank + room, len(rows), self.V.shape[2])
        torch.index_select(self.V[: self.rank], 1, rows, out=V[: self.rank])
        fields = (self.points, self.labels, self.log_weights, self.floor, self.blocks)
        points, labels, log_weights, floor, blocks = (field[rows] for field in fields)
        return _Schur(self.kernel, points, labels, log_weights, floor, blocks, V, self.rank)

    def columns(self, rows: Tensor) -> Tensor:
        """The columns of V that belong to the points `rows`."""
        return self.V[: self.rank, rows].flatten(1)

    def eliminate(self, rows: Tensor, L: Tensor) -> None:
        """Add the points `rows` to the design. `L` is the Cholesky factor of their block."""
        chosen, W = self.points[rows], self.columns(rows).T

        def covariance(part: slice) -> Tensor:
            K = self.kernel(chosen, self.points[part]).to_dense()
            return K.addmm(W, self.V[: self.rank, part].flatten(1), alpha=-1)

        self._append(L, covariance)
        # Rounding in a rough kernel can leave a copy of a chosen point with some variance.
        self.log_weights[torch.isin(self.labels, self.labels[rows])] = -math.inf

    def _append(self, L: Tensor, covariance: Callable[[slice], Tensor]) -> None:
        """Extend V by L⁻¹ times the new rows' covariance with the points, part by part."""
        M, p = self.floor.shape
        self.reserve(self.rank + len(L))
        step = max(_PART_ENTRIES // max(len(L) * p, 1), 256)
        for part in (slice(i, i + step) for i in range(0, M, step)):
            # Solving from the right suits LAPACK's layout, and saves two transpositions.
            new = torch.linalg.solve_triangular(L.T, covariance(part).T, upper=True, left=False)
            new = new.T.unflatten(1, (-1, p))
            self.V[self.rank : self.rank + len(L), part] = new
            for row in range(p):
                self.blocks[part, row] -= (new[:, :, row, None] * new).sum(0)
        self.rank += len(L)


def _prepare(kernel: Kernel, points: Tensor, gradients: bool) -> Kernel:
    """A copy of the kernel in the working dtype, with a row for each thing that a run returns."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}.")
    if kernel.batch_shape:
        raise ValueError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}. Pass one of them, as kernel[0]."
        )
    kernel = copy.deepcopy(kernel).to(points).eval()
    if gradients and not any(isinstance(part, GradientKernel) for part in kernel.modules()):
        return GradientKernel(kernel)
    return kernel
