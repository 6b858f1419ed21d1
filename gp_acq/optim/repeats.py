"""Running a point again, where that gains nearly as much as a new one."""

import math

import torch
from torch import Tensor

from gp_acq.acquisition.base import Criterion
from gp_acq.domains import among
from gp_acq.optim.feasible import Feasible

_LOSS = 0.03  # The share of a point's gain that a repeat may give up.
_NEIGHBOURS = 8  # In a batch, a point is tried at so many of the nearest runs.


def with_repeats(acqf: Criterion, X: Tensor, feasible: Feasible) -> Tensor:
    """The `q x d` batch, with points moved on to runs or on to each other. γ does not apply.

    Replicates cost the model nothing, and show it the noise.
    """
    domain, q = feasible.domain, len(X)
    runs = feasible.runs.to(X)
    runs = runs[domain.contains(runs)]
    X = X.clone()
    value = acqf.objective(X[None])
    for i in range(q):
        sites = torch.cat([runs, X[:i]])
        if q > 1:
            gaps = (domain.to_unit(sites) - domain.to_unit(X[i])).norm(dim=-1)
            sites = sites[gaps.argsort()[:_NEIGHBOURS]]
        if len(sites):
            trials = X.repeat(len(sites), 1, 1)
            trials[:, i] = sites
            best, index = acqf.objective(trials).max(0)
            if best >= value + math.log1p(-_LOSS / q):
                X, value = trials[index], best
    return X


def best_row(acqf: Criterion, rows: Tensor, feasible: Feasible) -> Tensor:
    """The best of `N x d` rows, as a batch of one. Those that are taken count too."""
    rows = rows.to(feasible.taken.device, feasible.dtype)
    U = feasible.domain.to_unit(rows.to(feasible.taken))
    rows = rows[feasible.apart(U) | among(rows, feasible.runs)]
    if len(rows) == 0:
        raise feasible.no_room()
    return rows[acqf.objective(rows[:, None]).argmax(), None]
