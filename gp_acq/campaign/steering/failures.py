"""What a campaign's failed runs mean for the next ones."""

import math

import numpy as np
from torch import Tensor

from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.matching import NEAR, distances
from gp_acq.campaign.keeping.runs import Run
from gp_acq.campaign.steering.learning import ALWAYS_REFIT
from gp_acq.domains import Domain
from gp_acq.emulator.failures import Hazard


class Failures:
    """The failures in a ledger, and any pattern in them."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._hazard: Hazard | None = None
        self._learned_from: tuple[list[Run], int] | None = None

    def hazard(self) -> Hazard | None:
        """The chance of failure, once there are enough failures to go by."""
        ledger = self._ledger
        worked, failed = ledger.having("done"), ledger.having("failed")
        evidence = failed, _coarse_count(len(worked))
        if evidence != self._learned_from:
            good, bad = (ledger.tensor([run.x for run in runs]) for runs in (worked, failed))
            self._hazard, self._learned_from = Hazard.learned(good, bad, ledger.domain), evidence
        return self._hazard

    def chance(self, X: Tensor) -> Tensor:
        """That a run fails at each of `n x d` points."""
        if hazard := self.hazard():
            return hazard.chance(X)
        failed, ended = self._ledger.having("failed"), self._ledger.having("done", "failed")
        return X.new_full(X.shape[:1], len(failed) / max(len(ended), 1))

    def safe(self, q: int) -> Domain:
        """Where runs are worth the risk, or the whole domain if that has no room for `q`."""
        domain, hazard = self._ledger.domain, self.hazard()
        if hazard is None or not hazard.patterned:
            return domain
        safe = hazard.safe(domain)
        room = int(safe.contains(safe.unused(64, self._ledger.taken, seed=0)).sum())
        return safe if room >= min(q, 64) else domain

    def working(self, measure: Domain | None) -> Domain | None:
        """A measure less what is known to fail. `None` is the domain's own."""
        hazard = self.hazard()
        if hazard is None or not hazard.patterned:
            return measure
        return hazard.working(measure or self._ledger.domain)

    def explored(self) -> list[Run]:
        """The failures that count as if they had results, lest their variance draw runs back.

        That is all of them, until more is known. If they seem random, it is those whose nearest
        run has failed too, since they may yet be a region.
        """
        hazard, failed = self.hazard(), self._ledger.having("failed")
        if hazard is None:
            return failed
        if hazard.patterned:
            return []
        others = failed + self._ledger.having("done")
        gaps = distances(self._ledger.domain, [run.x for run in failed], others)
        np.fill_diagonal(gaps, math.inf)
        nearest = gaps.argmin(1)
        return [run for run, other in zip(failed, nearest, strict=True) if other < len(failed)]

    def shunned(self) -> list[Run]:
        """The failures at points where no run has worked."""
        worked = {run.x for run in self._ledger.having("done")}
        return [run for run in self._ledger.having("failed") if run.x not in worked]

    def are_clear(self, X: Tensor) -> np.ndarray:
        """Whether each of `n x d` points is too far from those to be taken for one."""
        domain = self._ledger.domain
        is_far = (distances(domain, X.tolist(), self.shunned()) > NEAR).all(1)
        return is_far | domain.lists(X).cpu().numpy()


def _coarse_count(n: int) -> int:
    """A number that changes with n at first, and later with each twentieth more."""
    if n <= ALWAYS_REFIT:
        return n
    return ALWAYS_REFIT + math.ceil(20 * math.log(n / ALWAYS_REFIT))
