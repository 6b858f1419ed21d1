"""What a campaign's spending means for where its next runs may go."""

import math

from torch import Tensor

from gp_acq.acquisition.imse import IMSE
from gp_acq.campaign.keeping.costs import ByPoint
from gp_acq.covariance import Snapshot
from gp_acq.domains import Domain
from gp_acq.domains.restricted import restricted

_PROBES = 256
_WORTHWHILE = 0.01  # Of the best gain for the cost. What is left is not spent on less.
_TRIALS = 8  # Runs of the last level. Fewer can agree with a useless cheap one by chance.
_TRUST = 0.5  # Until then, the cheap levels may cost this much beside the last.


def trials_due(costs: ByPoint) -> int:
    """How many runs the last level should have, for what the cheaper ones have cost."""
    ledger = costs.ledger
    if ledger.domain.fidelity is None:
        return 0
    runs = ledger.having("done", "pending")
    prices = ledger.tensor(costs.of(runs))
    is_last = ledger.domain.at_last_level(ledger.points(runs))
    if is_last.all() or not prices[is_last].any():
        return 0
    spent_on_cheap = prices[~is_last].sum()
    earned_by_a_trial = _TRUST * prices[is_last].mean()
    return min(math.ceil(spent_on_cheap / earned_by_a_trial), _TRIALS)


def affordable(
    domain: Domain, costs: ByPoint, left: float, model: Snapshot, measure: Domain, seed: int
) -> Domain | None:
    """The part of `domain` that can be paid for, or `None` if no run there is worth making."""
    if left == math.inf:
        return domain
    probes = domain.scan(_PROBES, seed) if domain.uses_up else domain.candidates(_PROBES, seed)
    prices = costs.expected(probes)
    if left >= 2 * prices.max():  # Other points may cost somewhat more than the probes.
        return domain
    within = costs.fits(prices, left)
    if not within.any():
        return None
    if not within.all() and domain.fidelity is not None:
        gains = IMSE(model, domain=measure, cost=costs.expected, seed=seed)(probes[:, None])
        if gains[within].max() < gains.max() + math.log(_WORTHWHILE):
            return None
    part = restricted(domain, lambda X: costs.fits(costs.expected(X), left))
    return part if part.room(costs.ledger.taken) >= 1 else None


def paid_for(X: Tensor, costs: ByPoint, left: float) -> Tensor:
    """The first of `k x d` points, as many as can be paid for."""
    if left == math.inf or len(X) == 0:
        return X
    return X[costs.fits(costs.expected(X).double().cumsum(0), left)]
