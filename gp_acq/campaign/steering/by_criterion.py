"""Placing each run where a criterion says."""

import math
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from gp_acq._threads import threads_for
from gp_acq.acquisition.contour import as_thresholds
from gp_acq.campaign.steering.pilot import Pilot, Plan
from gp_acq.campaign.steering.repeat import noise_test
from gp_acq.campaign.steering.settings import SequentialSettings
from gp_acq.covariance import Snapshot
from gp_acq.domains import Domain, Pool, distinct
from gp_acq.domains.restricted import without
from gp_acq.emulator.probability import crossing_error
from gp_acq.optim.options import INTEGRATING
from gp_acq.optim.suggest import suggest

_PLANS_FROM = 300  # With more results than this, points are chosen ahead in batches.
_STEPS = 3  # More steps of the search cost time, and give no better emulator.


class _Ahead(NamedTuple):
    """Points that were chosen ahead. They hold while there are so many `runs`, and `lost` ones."""

    runs: int
    lost: int
    X: Tensor


class ByCriterion(Pilot[SequentialSettings]):
    """The pilot of a `Campaign`."""

    _ahead: _Ahead | None = None

    def error(self) -> float:
        levels = self._levels()
        if levels is None:
            return super().error()
        fit = self.learner.current()
        measure = self.failures.working(self.measure) or self.settings.domain
        sought = [(j, level) for j, level in enumerate(levels) if not math.isnan(level)]
        with threads_for(len(fit.data.X)):
            return max(crossing_error(fit, measure, j, level) for j, level in sought)

    def try_out(self) -> None:
        super().try_out()
        settings = self.settings
        if settings.options or settings.criterion != "imse" or settings.kernel is not None:
            threshold = settings.options.get("threshold")
            levels = None if threshold is None else as_thresholds(threshold)
            self._suggest(self._trial_model(levels), settings.domain, self.measure, 1, seed=0)

    def _levels(self) -> list[float] | None:
        """The threshold of each output, if it seeks their contours and knows how many they are."""
        options, m = self.settings.options, self.ledger.num_outputs
        if self.settings.criterion != "contour" or "posterior_transform" in options or m is None:
            return None
        return as_thresholds(options["threshold"], m)

    def _choose(self, q: int, start: Tensor, seed: int) -> Plan:
        self._levels()  # Refuses a wrong number of them now, and not after the start.
        if len(start) == q:
            return Plan(start)
        runs, lost = len(self.ledger.runs), len(self.ledger.having("failed", "cancelled"))
        ahead = self._ahead
        if ahead is not None and (ahead.runs, ahead.lost) == (runs, lost) and len(ahead.X) >= q:
            X = ahead.X
        else:
            count = max(q - len(start), self._worth_choosing_ahead())
            X = torch.cat([start, self._place(count, start, seed)])
        self._ahead = _Ahead(runs + q, lost, X[q:])
        return Plan(X[:q])

    def _worth_choosing_ahead(self) -> int:
        """Results do not move the next points until hyperparameters change.

        That is slow with many runs, and a batch costs little more than one point.
        """
        n = len(self.ledger.having("done"))
        return n // 100 if n > _PLANS_FROM and not self.settings.domain.uses_up else 0

    def _place(self, q: int, start: Tensor, seed: int) -> Tensor:
        """`q` points, given those of the `start` that are in the same batch."""
        repeat = start[:0]
        if self._may_test_noise():
            repeat = noise_test(self.learner.current(), self.ledger.taken).to(start)
        if len(repeat) == q:
            return repeat
        return torch.cat([repeat, self._search(q - len(repeat), torch.cat([start, repeat]), seed)])

    def _may_test_noise(self) -> bool:
        """Whether a run may go to a repeat. A pool forbids it, and so does a user's spacing."""
        settings, options = self.settings, self.settings.options
        by_default = settings.recipe.structure is not None and settings.criterion == "imse"
        allowed = options.get("repeat", True) and options.get("gamma") is None
        past_start = len(self.ledger.having("done")) >= 2 * settings.n_init
        return by_default and allowed and past_start and not settings.domain.uses_up

    def _search(self, q: int, start: Tensor, seed: int) -> Tensor:
        ledger, failures, fit = self.ledger, self.failures, self.learner.current()
        domain = without(failures.safe(q), ledger.points(failures.shunned()))
        measure = failures.working(self.measure)
        keywords = {"X_pending": torch.cat([ledger.points(self._waiting()), start]), "seed": seed}
        if fit.data.basis is not None:  # Components count by their sizes, and are not standardized.
            sizes = fit.data.X.new_ones(len(fit.processes))
            keywords["posterior_transform"] = ScalarizedPosteriorTransform(sizes)

        X = self._suggest(fit.snapshot, domain, measure, q, **keywords)
        # A point that failed can look worth running again.
        if not failures.are_clear(X).all() and (others := self._clear_points(domain, q, seed)):
            X = self._suggest(fit.snapshot, others, measure or ledger.domain, q, **keywords)
        return X.to(start)

    def _clear_points(self, domain: Domain, q: int, seed: int) -> Pool | None:
        """Points that are clear of the failures, if there are enough."""
        points = domain.candidates(max(1024, 8 * q), seed)
        points = distinct(points[self.failures.are_clear(points)])
        if len(points) == 0:
            return None
        pool = Pool(points)
        return pool if self.settings.repeats or pool.room(self.ledger.taken) >= q else None

    def _suggest(
        self, model: Model | Snapshot, domain: Domain, measure: Domain | None, q: int, **more: Any
    ) -> Tensor:
        criterion = self.settings.criterion
        return suggest(
            model,
            domain,
            q,
            criterion=criterion(Snapshot.of(model).model) if callable(criterion) else criterion,
            # Any other criterion refuses the user's measure, and has no use for ours.
            measure=measure if criterion in INTEGRATING else self.measure,
            **more | self._defaults(domain) | dict(self.settings.options),
        )

    def _defaults(self, domain: Domain) -> dict[str, Any]:
        """Where a campaign's options differ from those of `suggest`."""
        settings, criterion = self.settings, self.settings.criterion
        defaults: dict[str, Any] = {"repeat": settings.repeats}
        if settings.options.get("sequential") is not False:
            defaults["max_steps"] = _STEPS
        if criterion == "contour" or callable(criterion):  # A contour's runs belong close together.
            return defaults
        if settings.recipe.structure and criterion in INTEGRATING:
            return defaults | {"importance": "error"}
        if settings.measure is None and domain.bounded and not domain.uses_up:
            # A model that overrates the smoothness pairs up its runs, and never learns better.
            return defaults | {"gamma": 0.5}
        return defaults
