"""The space-filling runs that come before there is a model."""

import torch
from torch import Tensor

from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.domains import Domain


def start_size(ledger: Ledger, q: int, n_init: int) -> int:
    """How many of `q` new runs should fill the space."""
    done = ledger.having("done")
    outputs = zip(*(run.y or () for run in done), strict=True)
    is_scarce = any(len(values) - values.count(None) < 2 for values in outputs)
    all_equal = len({run.y for run in done}) < 2
    # A model of a few results, or of equal ones, knows no better than a space-filling design.
    if len(done) < n_init / 2 or is_scarce or all_equal:
        return q
    missing = n_init - len(done) - len(ledger.having("pending"))
    return min(q, max(missing, 0))


def space_filling(
    domain: Domain, k: int, taken: Tensor, size: int, seed: int, again: bool = False
) -> Tensor:
    """`k x d` more points of a design of `size` points, each the farthest from those `taken`.

    With nothing else taken, the design is the domain's own sample. Existing data displaces the
    points nearest to it. A pool that runs out starts over if points may be run `again`.
    """
    if k == 0:
        return taken[:0]
    if not again:
        check_room(domain, taken, k)
    candidates = domain.start_points(max(size, len(taken) + k), k, taken, seed)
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


def check_room(domain: Domain, taken: Tensor, needed: int) -> None:
    """Refuse to go on if a pool has too few points left."""
    if (room := domain.room(taken)) < needed:
        raise ValueError(
            f"The Pool has {room} points left that are not done, pending or failed, but {needed} "
            "are needed. Ask for fewer."
        )
