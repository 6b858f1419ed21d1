"""Sharing a budget of time among runs, by the scheme of Sagnol, Hege and Weiser."""

import math
from collections.abc import Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from gp_acq.campaign.steering.pilot import Pilot, Plan
from gp_acq.campaign.steering.settings import PrecisionSettings
from gp_acq.campaign.steering.start import check_room
from gp_acq.domains import Domain
from gp_acq.optim.allocate import allocate

_START_SHARE = 0.25  # Of the budget.


class ByAllocation(Pilot[PrecisionSettings]):
    """The pilot of a `PrecisionCampaign`."""

    def time_of(self, *statuses: str) -> float:
        """That of the runs with these statuses."""
        return math.fsum(run.time or 0 for run in self.ledger.having(*statuses))

    @property
    def remaining(self) -> float:
        """The part of the budget that is not spent or given to a pending run."""
        budget = self.settings.budget
        left = budget - self.time_of("done", "failed", "pending")
        return left if left > 1e-6 * budget else 0.0  # Times may have been through float32.

    def try_out(self) -> None:
        super().try_out()
        settings = self.settings
        if settings.options or settings.information or settings.kernel is not None:
            candidates = settings.domain.sample(2, seed=0)
            self._allocate(self._trial_model(), self.measure, candidates, settings.budget, seed=0)

    def _choose(self, q: int, start: Tensor, seed: int) -> Plan:
        settings, ledger = self.settings, self.ledger
        purse = _Purse(self.remaining, least=settings.min_time or settings.budget / 1000)
        even_share = _START_SHARE * settings.budget / max(settings.n_init, 2)
        purse.grant([settings.init_time or even_share] * len(start))
        if len(start) == q or purse.left == 0:
            return Plan(start[: len(purse.times)], purse.times)

        model, waiting = self.learner.current().model, self._waiting()
        pending = None
        if waiting or purse.times:
            X = torch.cat([ledger.points(waiting), start])
            pending = X, ledger.tensor([*(run.time for run in waiting), *purse.times])
        domain, taken = self.failures.safe(q), torch.cat([ledger.taken, start])
        check_room(domain, taken, 1)
        # Each point that is struck off makes room for the next of the same sequence.
        candidates = domain.unused(settings.n_candidates, taken, settings.seed)
        measure = self.failures.working(self.measure)
        shares = self._allocate(model, measure, candidates, purse.left, seed, pending)

        shares, order = shares.sort(descending=True)
        purse.grant(shares[: q - len(start)].tolist())
        X = torch.cat([start, candidates[order.to(start.device)]])
        return Plan(X[: len(purse.times)], purse.times)

    def _allocate(
        self,
        model: Model,
        measure: Domain | None,
        candidates: Tensor,
        budget: float,
        seed: int,
        pending: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        X_pending, pending_times = pending or (None, None)
        return allocate(
            model,
            candidates,
            budget,
            domain=measure or self.settings.domain,
            unit_noise=self.settings.unit_noise,
            information=self.settings.information,
            X_pending=X_pending,
            pending_times=pending_times,
            seed=seed,
            **self.settings.options,
        ).times


class _Purse:
    """What is `left` of the budget, and the `times` that it has given to new runs."""

    def __init__(self, left: float, least: float) -> None:
        self.left, self.least, self.times = left, least, list[float]()

    def grant(self, wanted: Sequence[float]) -> None:
        for time in wanted:
            if self.left > 0 and time > 0:
                time = max(time, self.least)
                # What would be too little for a run of its own goes to this one.
                self.times.append(self.left if self.left - time < self.least else time)
                self.left -= self.times[-1]
