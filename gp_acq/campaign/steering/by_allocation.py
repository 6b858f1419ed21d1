"""Sharing a budget of time among runs, by the scheme of Sagnol, Hege and Weiser."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from gp_acq.campaign.keeping.costs import Allotted
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.steering.pilot import Pilot, Plan
from gp_acq.campaign.steering.settings import PrecisionSettings
from gp_acq.campaign.steering.start import check_room
from gp_acq.domains import Domain
from gp_acq.optim.allocate import allocate
from gp_acq.optim.precision.problem import Problem, as_information
from gp_acq.optim.precision.search import ROUGH

_START_SHARE = 0.25  # Of the budget.


class ByAllocation(Pilot[PrecisionSettings]):
    """The pilot of a `PrecisionCampaign`."""

    def __init__(self, settings: PrecisionSettings, ledger: Ledger) -> None:
        super().__init__(settings, ledger)
        self.costs = Allotted(ledger)

    def try_out(self) -> None:
        super().try_out()
        settings = self.settings
        if settings.options or settings.information or settings.kernel is not None:
            candidates = settings.domain.sample(2, seed=0)
            self._allocate(self._trial_model(), self.measure, candidates, settings.budget, seed=0)

    def _choose(self, q: int, start: Tensor, seed: int, left: float) -> Plan:
        settings, ledger = self.settings, self.ledger
        purse = _Purse(left, least=settings.min_time or settings.budget / 1000)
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
            **self._defaults(candidates, budget) | dict(self.settings.options),
        ).times

    def _defaults(self, candidates: Tensor, budget: float) -> dict[str, Any]:
        """A plan is made again after its first runs, so a local optimum need not be the best."""
        w, X = as_information(self.settings.information), self.ledger.tensor(candidates.tolist())
        is_concave, _ = Problem([], X, w, budget, relative=True).survey()
        return {} if is_concave else {"restarts": 1, "tol": ROUGH}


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
