"""What steers either kind of campaign."""

import math
import time
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import working_dtype
from gp_acq._random import sobol
from gp_acq.campaign.keeping.costs import Costs
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.notes import Streak
from gp_acq.campaign.keeping.runs import Run
from gp_acq.campaign.steering.failures import Failures
from gp_acq.campaign.steering.learning import Learner
from gp_acq.campaign.steering.settings import Settings
from gp_acq.campaign.steering.start import Start, of_last_level
from gp_acq.domains import Domain, as_measure
from gp_acq.emulator.predictor import Emulator
from gp_acq.models.fit import fit_model

S = TypeVar("S", bound=Settings)

_TESTS = 6  # The fewest runs that must confirm an error estimate.
_COSTLY_TESTS = 2  # Of those, so many must be of the last level.


class Plan(NamedTuple):
    """The `k x d` points of some new runs, and their times if they have any."""

    X: Tensor
    times: list[float] | None = None


class Pilot(ABC, Generic[S]):
    """Reads the ledger, and says what comes next. A subclass places the runs after the start."""

    costs: Costs

    def __init__(self, settings: S, ledger: Ledger) -> None:
        self.settings, self.ledger = settings, ledger
        self.learner = Learner(ledger, settings.recipe, settings.refit_every)
        self.failures = Failures(ledger)
        self._measures: dict[tuple[str, ...] | None, Domain] = {}
        self._emulator: tuple[object, Emulator] | None = None

    @property
    def measure(self) -> Domain | None:
        """The user's, matched to the inputs' names as far as they are known."""
        if self.settings.measure is None:
            return None
        names = self.ledger.names.inputs
        if names not in self._measures:
            self._measures[names] = as_measure(self.settings.measure, self.settings.domain, names)
        return self._measures[names]

    @property
    def start(self) -> Start:
        """The runs that fill the space."""
        settings = self.settings
        return Start(self.ledger, settings.n_init, settings.seed, settings.repeats)

    def emulator(self) -> Emulator:
        """The current fit, with its error measured where the simulator works."""
        failed = len(self.ledger.having("failed"))
        made_of = self.learner.current(), self.measure, self.failures.hazard(), failed
        if self._emulator is None or self._emulator[0] != made_of:
            self._emulator = made_of, Emulator(*made_of)
        return self._emulator[1]

    def error(self) -> float:
        """What `target_error` is compared with."""
        return self.emulator().error

    def try_out(self) -> None:
        """Refuse now the settings that would fail only after the first runs were paid for."""
        for domain in self.settings.domain, self.measure or self.settings.domain:
            domain.quadrature(512, seed=0)  # A Region may be too hard to hit.

    def room(self) -> float:
        """How many more runs the domain has room for."""
        if self.settings.repeats or not self.settings.domain.uses_up:
            return np.inf
        return self.settings.domain.room(self.ledger.taken)

    def plan(self, q: int, left: float = math.inf) -> Plan:
        """Up to `q` new runs, which cost at most what is `left`. The history gets its time."""
        ledger, settings = self.ledger, self.settings
        began, fits = time.perf_counter(), len(ledger.history)
        k = self.start.share_of(q)
        start = self.start.points(self.failures.safe(q) if k else settings.domain, k)
        seed = np.random.default_rng([settings.seed, len(ledger.runs)]).integers(2**31)
        plan = self._choose(q, start, int(seed), left)
        if ledger.history:
            fitting = sum(step.fit_seconds for step in ledger.history[fits:])
            last = ledger.history[-1]
            last.ask_seconds = round(last.ask_seconds + time.perf_counter() - began - fitting, 6)
        return plan

    def has_reached(self, target_error: float | None) -> bool:
        """Whether the estimate has stayed below the target while new runs put it to the test.

        The first time that it dips below is often luck.
        """
        if target_error is None or not self.start.is_over():
            return False
        ledger, done = self.ledger, self.ledger.having("done")
        varies = self.learner.current().data.varies.any()
        if not (varies and self.error() <= target_error):
            ledger.memory = ledger.memory._replace(below=None)
            return False
        streak = ledger.memory.below
        if streak is None or streak.target > target_error or streak.since > len(done):
            streak = Streak(target_error, since=len(done))
        ledger.memory = ledger.memory._replace(below=streak)
        tests = done[streak.since :]
        enough = len(tests) >= max(_TESTS, streak.since // 12)
        return enough and len(of_last_level(ledger, tests)) >= _COSTLY_TESTS

    @abstractmethod
    def _choose(self, q: int, start: Tensor, seed: int, left: float) -> Plan:
        """Up to `q` new runs, of which the first are at the `start` points."""

    def _waiting(self) -> list[Run]:
        """The runs that the fit lacks, but that new ones must allow for."""
        return self.learner.unseen() + self.ledger.having("pending") + self.failures.explored()

    def _trial_model(self, levels: list[float] | None = None) -> Model:
        """A small model of made-up results, which reach any of the `levels` that are sought."""
        domain, options = self.settings.domain, self.settings.options
        bounds = domain.bounds.to(working_dtype(domain.bounds.device))
        U = sobol(4, domain.dim, seed=0, like=bounds)
        sought = bounds.new_tensor(levels or [0.0]).nan_to_num(0, 0, 0)
        m = len(getattr(options.get("posterior_transform"), "weights", sought))
        sums = U.sum(1, keepdim=True)
        Y = (sums - sums.mean()) * (1 + 1e3 * sought.norm())
        X = domain.from_unit(U)
        X = domain.snap(X) if domain.categories else X
        if domain.fidelity is not None:
            X[:2, domain.fidelity.column] = domain.fidelity.last
        return fit_model(X, Y.expand(-1, m), domain, kernel=self.settings.kernel, noise=1e-2)
