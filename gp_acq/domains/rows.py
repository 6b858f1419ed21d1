"""Comparing sets of points."""

import torch
from torch import Tensor

from gp_acq._checks import working_dtype
from gp_acq._linalg import nearest


def among(X: Tensor, others: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Whether each of `n x d` points is a row of `others`, but for rounding to `dtype`."""
    if len(X) == 0 or len(others) == 0:
        return X.new_zeros(len(X), dtype=torch.bool)
    eps = max(torch.finfo(kind).eps for kind in (X.dtype, others.dtype, dtype or X.dtype))
    X = X.detach().to(working_dtype(X.device))
    others = others.to(X)
    both = torch.cat([X, others])
    spread = both.amax(0) - both.amin(0)
    scale = torch.where(spread > 0, spread, 1.0)
    match = others[nearest(X / scale, others / scale)[1]]
    return ((X - match).abs() <= eps * match.abs() + max(4 * eps, 1e-12) * spread).all(-1)


def distinct(X: Tensor) -> Tensor:
    """The `n x d` rows without repeats, in the order in which they first appear."""
    return X[first_rows(X)]


def first_rows(X: Tensor) -> Tensor:
    """The indices of those rows."""
    return first_by_label(row_labels(X)).sort().values


def first_by_label(labels: Tensor) -> Tensor:
    """For each label in ascending order, the index at which it first appears."""
    labels, order = labels.sort(stable=True)
    return order[labels.diff(prepend=labels[:1] - 1) > 0]


def row_labels(X: Tensor) -> Tensor:
    """Number the `n x d` rows so that equal rows, and only those, share a number."""
    X = X.detach()
    labels = torch.zeros(len(X), dtype=torch.long, device=X.device)
    for j, column in enumerate(X.T):  # Far faster than unique(dim=0), which compares rows singly.
        labels = _ranks(labels * len(X) + _ranks(column)) if j else _ranks(column)
        one_for_each_label = torch.empty_like(X).index_copy_(0, labels, X)
        if one_for_each_label[labels].equal(X):
            break  # The other columns part no more rows.
    return labels


def _ranks(values: Tensor) -> Tensor:
    return values.unique(return_inverse=True)[1]
