"""Placing each run where a criterion says."""

import math
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from gp_acq._threads import threads_for
from gp_acq.acquisition.contour import as_thresholds
from gp_acq.acquisition.cost import Cost
from gp_acq.campaign.keeping.costs import ByPoint, Clocked, Stated
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.steering.affording import affordable, paid_for, trials_due
from gp_acq.campaign.steering.pilot import Pilot, Plan
from gp_acq.campaign.steering.repeat import noise_test
from gp_acq.campaign.steering.settings import SequentialSettings
from gp_acq.campaign.steering.start import Start
from gp_acq.covariance import Snapshot
from gp_acq.domains import Domain, Pool, distinct
from gp_acq.domains.restricted import without
from gp_acq.emulator.events import Event, Side, within
from gp_acq.emulator.probability import crossing_error
from gp_acq.optim.options import INTEGRATING
from gp_acq.optim.suggest import suggest
from gp_acq.reading.limits import Limits, read_limits

_PLANS_FROM = 300  # With more results than this, points are chosen ahead in batches.
_STEPS = 3  # More steps of the search cost time, and give no better emulator.


class _Ahead(NamedTuple):
    """Points that were chosen ahead. They hold while there are so many `runs`, and `lost` ones."""

    runs: int
    lost: int
    X: Tensor


class ByCriterion(Pilot[SequentialSettings]):
    """The pilot of a `Campaign`."""

    costs: ByPoint
    _ahead: _Ahead | None = None

    def __init__(self, settings: SequentialSettings, ledger: Ledger) -> None:
        super().__init__(settings, ledger)
        self.costs = Clocked(ledger)
        if settings.cost is not None:
            self.costs = Stated(ledger, Cost(settings.cost, ledger.tensor([]).dtype))

    @property
    def start(self) -> Start:
        untimed = self.costs.unknown_levels() if self.ledger.rules.clocked else []
        return super().start._replace(untimed=untimed, trials=trials_due(self.costs))

    def check_budget(self, budget: float) -> None:
        """Refuse one that is known to be too small for the start, or for the pending runs."""
        costs, domain = self.costs, self.settings.domain
        if not isinstance(costs, Stated):
            return
        first = self.start._replace(trials=0)
        start = first.points(domain, int(min(first.missing(), self.room())))
        needed = costs.spent + (float(costs.expected(start).sum()) if len(start) else 0.0)
        if needed <= budget * (1 + costs.rounding):
            return
        if len(start):
            raise ValueError(
                f"The budget of {budget:g} is below the {needed:g} that the campaign will have "
                f"spent after the {len(start)} runs of its start. Raise it, or lower n_init."
            )
        if self.ledger.having("pending"):
            raise ValueError(
                f"With its pending runs the campaign has spent {needed:g}, which is above the "
                f"budget of {budget:g}. Raise it, or cancel some of those."
            )

    def error(self) -> float:
        if not (events := self._sought()):
            return super().error()
        fit = self.learner.current()
        measure = self.failures.working(self.measure) or self.settings.domain
        with threads_for(len(fit.data.X)):
            return max(crossing_error(fit, measure, event) for event in events)

    def try_out(self) -> None:
        super().try_out()
        settings, levels, limits = self.settings, None, None
        if isinstance(threshold := settings.options.get("threshold"), dict):
            # The outputs have no names yet, and the trial's need only reach one level.
            levels, limits = [0.0], {0: (0.0, math.inf)}
        elif threshold is not None:
            levels = as_thresholds(threshold)
        if settings.options or settings.criterion != "imse" or settings.kernel is not None:
            model = self._trial_model(levels)
            self._suggest(model, settings.domain, self.measure, 1, limits, seed=0)

    def _sought(self) -> list[Event]:
        """The events whose contours it seeks, once it knows how many outputs there are."""
        options, m = self.settings.options, self.ledger.num_outputs
        if self.settings.criterion != "contour" or "posterior_transform" in options or m is None:
            return []
        if limits := self._limits():
            return [within(limits)]
        levels = enumerate(as_thresholds(options["threshold"], m))
        return [Event([Side(j, level, 1)]) for j, level in levels if not math.isnan(level)]

    def _limits(self) -> Limits | None:
        """A threshold that is a dict, by the outputs' numbers."""
        threshold, m = self.settings.options.get("threshold"), self.ledger.num_outputs or 1
        if not isinstance(threshold, dict):
            return None
        return read_limits(threshold, self.ledger.names.of_outputs(m))

    def _choose(self, q: int, start: Tensor, seed: int, left: float) -> Plan:
        self._sought()  # Refuses a threshold that suits no output now, and not after the start.
        if len(start) == q:
            return Plan(paid_for(start, self.costs, left))
        X = paid_for(self._still_ahead(), self.costs, left)
        if len(X) < q:
            count = max(q - len(start), self._worth_choosing_ahead())
            X = torch.cat([start, self._place(count, start, seed, left)])
            X = paid_for(X, self.costs, left)
        runs, lost = self._tally()
        self._ahead = _Ahead(runs + q, lost, self._can_wait(X, q))
        return Plan(X[:q])

    def _tally(self) -> tuple[int, int]:
        """The number of runs, and of those that are lost."""
        return len(self.ledger.runs), len(self.ledger.having("failed", "cancelled"))

    def _still_ahead(self) -> Tensor:
        """The points that were chosen ahead, unless a run has been added or lost since."""
        ahead = self._ahead
        if ahead is None or (ahead.runs, ahead.lost) != self._tally():
            return self.ledger.points([])
        return ahead.X

    def _worth_choosing_ahead(self) -> int:
        """Results do not move the next points until hyperparameters change.

        That is slow with many runs, and with cheap ones. A batch costs little more than one point.
        """
        n, domain = len(self.ledger.having("done")), self.settings.domain
        if domain.fidelity is not None:
            return n // 10
        return n // 100 if n > _PLANS_FROM and not domain.uses_up else 0

    def _can_wait(self, X: Tensor, q: int) -> Tensor:
        """The points after the first q, up to a costly run. Its result may change the rest."""
        domain = self.settings.domain
        if domain.fidelity is None:
            return X[q:]
        is_costly = domain.at_last_level(X).tolist()
        end = is_costly.index(True) + 1 if any(is_costly) else len(X)
        return X[q:end]

    def _place(self, q: int, start: Tensor, seed: int, left: float) -> Tensor:
        """`q` points, given those of the `start` that are in the same batch.

        There are fewer if what is `left` of a budget pays for none that is worth running.
        """
        repeat = start[:0]
        if self._may_test_noise():
            repeat = noise_test(self.learner.current(), self.ledger.taken).to(start)
            repeat = paid_for(repeat, self.costs, left)
        if len(repeat) == q:
            return repeat
        found = self._search(q - len(repeat), torch.cat([start, repeat]), seed, left)
        return torch.cat([repeat, found])

    def _may_test_noise(self) -> bool:
        """Whether a run may go to a repeat. A pool forbids it, and so does a user's spacing."""
        settings, options = self.settings, self.settings.options
        by_default = settings.recipe.structure is not None and settings.criterion == "imse"
        allowed = options.get("repeat", True) and options.get("gamma") is None
        past_start = len(self.ledger.having("done")) >= 2 * settings.n_init
        return by_default and allowed and past_start and not settings.domain.uses_up

    def _search(self, q: int, start: Tensor, seed: int, left: float) -> Tensor:
        ledger, failures, fit = self.ledger, self.failures, self.learner.current()
        domain = without(failures.safe(q), ledger.points(failures.shunned()))
        measure, limits = failures.working(self.measure), self._limits()
        part = affordable(domain, self.costs, left, fit.snapshot, measure or ledger.domain, seed)
        if part is None:
            return start[:0]
        if part is not domain:
            domain, measure = part, measure or ledger.domain
            q = q if self.settings.repeats else int(min(q, part.room(ledger.taken)))
        keywords = {"X_pending": torch.cat([ledger.points(self._waiting()), start]), "seed": seed}
        if fit.data.basis is not None:  # Components count by their sizes, and are not standardized.
            sizes = fit.data.X.new_ones(len(fit.processes))
            keywords["posterior_transform"] = ScalarizedPosteriorTransform(sizes)

        X = self._suggest(fit.snapshot, domain, measure, q, limits, **keywords)
        # A point that failed can look worth running again.
        if not failures.are_clear(X).all() and (others := self._clear_points(domain, q, seed)):
            X = self._suggest(fit.snapshot, others, measure or ledger.domain, q, limits, **keywords)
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
        self,
        model: Model | Snapshot,
        domain: Domain,
        measure: Domain | None,
        q: int,
        limits: Limits | None,
        **more: Any,
    ) -> Tensor:
        criterion, options = self.settings.criterion, dict(self.settings.options)
        if limits is not None:
            options["threshold"] = limits
        return suggest(
            model,
            domain,
            q,
            criterion=criterion(Snapshot.of(model).model) if callable(criterion) else criterion,
            # Any other criterion refuses the user's measure, and has no use for ours.
            measure=measure if criterion in INTEGRATING else self.measure,
            **more | self._defaults(domain) | options,
        )

    def _defaults(self, domain: Domain) -> dict[str, Any]:
        """Where a campaign's options differ from those of `suggest`."""
        settings, criterion = self.settings, self.settings.criterion
        defaults: dict[str, Any] = {"repeat": settings.repeats}
        if settings.options.get("sequential") is not False:
            defaults["max_steps"] = _STEPS
        if settings.domain.fidelity is not None and criterion in INTEGRATING:
            defaults["cost"] = self._cost_of
        if criterion == "contour" or callable(criterion):  # A contour's runs belong close together.
            return defaults
        if settings.recipe.structure and criterion in INTEGRATING:
            return defaults | {"importance": "error"}
        fills_all = settings.measure is None and settings.domain.fidelity is None
        if fills_all and domain.bounded and not domain.uses_up:
            # A model that overrates the smoothness pairs up its runs, and never learns better.
            return defaults | {"gamma": 0.5}
        return defaults

    def _cost_of(self, X: Tensor) -> Tensor:
        if self.costs.unknown_levels():  # Only a trial of the settings comes so early.
            return X.new_ones(len(X))
        return self.costs.expected(X)
