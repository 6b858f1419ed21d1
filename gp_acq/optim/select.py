"""Greedy picks from a finite set of candidates."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from torch import Tensor

from gp_acq._checks import as_count, as_points
from gp_acq.acquisition.base import Criterion
from gp_acq.covariance.pool import Greedy
from gp_acq.domains import among, row_labels


def select(acqf: AcquisitionFunction, candidates: Tensor, q: int, *, exclude: Any = None) -> Tensor:
    """Pick q candidates one after another, each the best given those before it.

    For `IMSE`, `ALC`, `ALM` and `MICE` each pick is a rank-one update, so a hundred picks cost a
    few scoring passes. Any other acquisition is scored again with the picks as pending points.

    Args:
        acqf: The criterion. Its pending points count, and are left as they were.
        candidates: `N x d` points. Of equal rows, at most one is picked.
        q: How many to pick.
        exclude: Rows not to pick, such as those already measured: `k x d` points, row indices,
            or `N` booleans.

    Returns:
        `q` distinct row indices, in the order picked.

    Example:
        >>> select(IMSE(model, domain=box), grid, q=1, exclude=X).tolist()  # Rows of the grid.
        [6]
    """
    if not isinstance(acqf, AcquisitionFunction):
        raise TypeError(f"acqf must be an AcquisitionFunction, not a {type(acqf).__name__}.")
    candidates = as_points(candidates, "candidates")
    labels = row_labels(candidates)
    excluded = labels[_excluded(exclude, candidates)]
    rows = (~torch.isin(labels, excluded)).nonzero()[:, 0]
    labels = labels[rows]
    if as_count(q, "q") > (available := len(labels.unique())):
        raise ValueError(
            f"Cannot pick {q} rows: the {len(candidates)} candidates hold {available} that are "
            "distinct and not excluded. Lower q or add candidates."
        )
    return rows[pick_greedily(acqf, candidates[rows], q, lambda i: labels != labels[i])]


@torch.no_grad()
def pick_greedily(
    acqf: AcquisitionFunction, candidates: Tensor, q: int, leaves: Callable[[int], Tensor]
) -> list[int]:
    """Up to q picks. `leaves(i)` says which candidates are still open once `i` is picked."""
    picks: list[int] = []
    available = torch.ones(len(candidates), dtype=torch.bool, device=candidates.device)
    with closing(_scores(acqf, candidates, q)) as scores:
        while len(picks) < min(q, len(candidates)):
            values = scores.send(picks[-1]) if picks else next(scores)
            values = values.to(available.device)
            lowest = torch.finfo(values.dtype).min  # An open candidate must beat any closed one.
            best, pick = values.clamp_min(lowest).where(available, -torch.inf).max(0)
            if not best > -torch.inf:
                if best.isnan():
                    raise ValueError(f"{type(acqf).__name__} is NaN at some of the candidates.")
                break
            picks.append(int(pick))
            available &= leaves(picks[-1])
    return picks


def unwrapped(acqf: Any, X: Tensor | None = None) -> tuple[Any, Any]:
    """The acquisition function inside BoTorch's wrappers, and `k x d` points as it sees them.

    The wrappers differ in whether they show its model and pass pending points on to it.
    """
    while (inner := getattr(acqf, "acq_func", getattr(acqf, "raw_acqf", None))) is not None:
        if X is not None and isinstance(acqf, FixedFeatureAcquisitionFunction):
            X = acqf._construct_X_full(X)
        acqf = inner
    return acqf, X


@contextmanager
def extra_pending(acqf: AcquisitionFunction) -> Iterator[Callable[[Tensor], None]]:
    """Gives a function that adds pending points to `acqf`, and takes them away afterwards."""
    inner = unwrapped(acqf)[0]
    original, changed = getattr(inner, "X_pending", None), False

    def add(X: Tensor) -> None:
        nonlocal changed
        X, before = unwrapped(acqf, X)[1], getattr(inner, "X_pending", None)
        if before is not None and isinstance(inner, Criterion):
            before = inner.snapshot.taken(X.shape[1], before.to(inner.snapshot.like), made=False)
        inner.set_X_pending(X if before is None else torch.cat([before.to(X), X]))
        changed = True

    try:
        yield add
    finally:
        if changed:
            inner.set_X_pending(original)


def objective_at(acqf: AcquisitionFunction, X: Tensor) -> Tensor:
    """Score `b x q x d` points: by our criteria's logarithms in full precision, or else as is."""
    if isinstance(acqf, Criterion):
        return acqf.objective(X)
    return torch.cat([acqf(block) for block in X.split(512)])


def _scores(acqf: AcquisitionFunction, candidates: Tensor, q: int) -> Greedy:
    """By rank-one updates if there are any, and otherwise with each pick as a pending run."""
    if isinstance(acqf, Criterion):
        candidates = acqf.snapshot.points(candidates, "candidates")
        if q > 1 and (updates := acqf.greedy(candidates)) is not None:
            yield from updates
    with extra_pending(acqf) as add:
        while True:
            pick = yield objective_at(acqf, candidates.unsqueeze(1))
            add(candidates[pick, None])


def _excluded(exclude: Any, candidates: Tensor) -> Tensor:
    n = len(candidates)
    mask = torch.zeros(n, dtype=torch.bool, device=candidates.device)
    if exclude is None or len(exclude) == 0:
        return mask
    exclude = list(exclude) if isinstance(exclude, set) else exclude
    given = torch.as_tensor(exclude, device=candidates.device)
    if given.ndim == 2:
        return among(candidates, as_points(exclude, "exclude", candidates.shape[1]))
    if given.dtype == torch.bool and given.shape == (n,):
        return given
    if given.ndim == 1 and not given.is_floating_point() and given.dtype != torch.bool:
        if ((given < -n) | (given >= n)).any():
            raise ValueError(f"exclude holds a row index beyond the {n} candidates.")
        if len(given) == n > 2 and ((given == 0) | (given == 1)).all():
            raise ValueError("exclude looks like a mask of 0s and 1s. Give it as booleans.")
        return mask.index_fill(0, given.long(), True)
    raise ValueError(
        f"exclude must be k x d points, row indices or {n} booleans, "
        f"but is {given.dtype} of shape {tuple(given.shape)}."
    )
