"""Choosing the inducing points of a sparse kernel."""

from copy import deepcopy

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count, as_points, working_dtype
from gp_acq._random import generator
from gp_acq.domains import distinct
from gp_acq.kernels.composition import evaluate


@torch.no_grad()
def select_inducing_points(
    X: Tensor, s: int, *, kernel: Kernel | None = None, seed: int | None = None
) -> Tensor:
    """Pick `s` distinct rows of `X` as inducing points.

    Each pick most lowers the mean, over `X`, of the variance that the SOR kernel misses. So the
    points follow the data and avoid its outer edge. A large `X` is subsampled first.

    Args:
        X: `n x d` points, as the kernel sees them: the training inputs, or a sample of the domain.
        s: How many to pick. Fewer are returned only if `X` has fewer distinct rows.
        kernel: The base kernel, without a batch shape. The default suits unknown lengthscales: it
            is a rough kernel on the scale of the data.
        seed: Fixes the subsample.

    Returns:
        `s x d` points, best first.

    Example:
        >>> select_inducing_points(grid, 1).tolist()
        [[0.5]]
    """
    X, s = as_points(X, "X"), as_count(s, "s")
    X = distinct(X)
    most = max(1024, 4 * s)
    if len(X) > most:
        order = torch.randperm(len(X), generator=generator(seed), device="cpu")
        X = X[order[:most].to(X.device)]
    points = X.to(working_dtype(X.device))
    unit = (points - points.mean(0)) / points.std(0, correction=0).clamp_min(1e-30)
    distance = torch.cdist(unit, unit) / X.shape[1] ** 0.5
    rough = (1 + distance) * (-distance).exp()
    if kernel is None:
        return X[_greedy(rough, s, picks=[])]
    if kernel.batch_shape:
        raise ValueError("kernel must have no batch shape. Pass one member, such as kernel[0].")
    K = evaluate(deepcopy(kernel).to(points), points, points).clone()
    picks = _greedy(K, s, picks=[], floor=1e-9)
    if len(picks) < s:  # A smooth kernel can run out of rank, and a fit may yet make it rougher.
        picks = _greedy(rough, s, picks)
    return X[picks]


def _greedy(K: Tensor, s: int, picks: list[int], floor: float | None = None) -> list[int]:
    """Extend `picks` to `s` pivots, or until no variance is above `floor` times the largest."""
    free = torch.ones(len(K), dtype=torch.bool, device=K.device)
    least = (floor or 1e-12) * K.diagonal().max()
    for step in range(min(s, len(K))):
        variance = K.diagonal()
        if step == len(picks):
            usable = free if floor is None else free & (variance > least)
            fall = torch.linalg.vector_norm(K, dim=1).square() / variance.clamp_min(least)
            top = fall.masked_fill(~usable, -1).max(0)
            best = int(top.indices.masked_fill(top.values < 0, -1))  # -1 if none is usable.
            if best < 0:
                break
            picks = [*picks, best]
        free[picks[step]] = False
        column = K[picks[step]] / variance[picks[step]].clamp_min(least).sqrt()
        K.addr_(column, column, alpha=-1)
    return picks
