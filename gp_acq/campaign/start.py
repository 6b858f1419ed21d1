"""The space-filling runs that come before there is a model."""

import torch
from torch import Tensor

from gp_acq.domains import Domain, among


def space_filling(
    domain: Domain, k: int, taken: Tensor, size: int, seed: int, again: bool = False
) -> Tensor:
    """`k x d` more points of a design of `size` points, each the farthest from those `taken`.

    With nothing else taken, the design is the domain's own sample. Existing data displaces the
    points nearest to it. A pool that runs out starts over if points may be run `again`.
    """
    if k == 0:
        return taken[:0]
    candidates = domain.sample(max(size, len(taken) + k), seed)
    if domain.points is not None:
        candidates = candidates[~among(candidates, taken)].unique(dim=0)
        if len(candidates) < k:  # A pool's sample may repeat rows.
            candidates = unused_rows(domain, taken, 0 if again else k)
        if len(candidates) < k:
            return torch.cat([candidates, domain.sample(k - len(candidates), seed + len(taken))])
    unit = domain.features(domain.to_unit(candidates))
    gap = unit.new_full((len(unit),), torch.inf)
    for point in domain.features(domain.to_unit(taken)):
        gap = gap.minimum((unit - point).norm(dim=1))
    picks = []
    for _ in range(k):
        picks.append(int(gap.argmax()))
        gap = gap.minimum((unit - unit[picks[-1]]).norm(dim=1))
    return candidates[picks]


def unused_rows(pool: Domain, taken: Tensor, needed: int) -> Tensor:
    """The pool's distinct points that are not `taken`, of which there must be `needed`."""
    assert pool.points is not None
    rows = pool.points[~among(pool.points, taken)].unique(dim=0)
    if len(rows) < needed:
        raise ValueError(
            f"The Pool has {len(rows)} points left that are not done, pending or failed, "
            f"but {needed} are needed. Ask for fewer."
        )
    return rows
