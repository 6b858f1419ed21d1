"""What the closed forms share: a check that follows the pending runs, and a way out."""

import math
from abc import abstractmethod
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_number
from gp_acq._linalg import blocks, safe_log
from gp_acq.acquisition.base import Criterion, Greedy, Score
from gp_acq.acquisition.closed.probes import Checked, Probes, draw_probes
from gp_acq.acquisition.closed.score import ClosedScore, warn_sampled
from gp_acq.acquisition.closed.setting import NoClosedForm, Setting, read_setting
from gp_acq.covariance.component import Component
from gp_acq.covariance.pool import PoolCovariance
from gp_acq.domains import Domain


class ClosedIMSE(Criterion):
    """IMSE by a closed form. A subclass defines `_check`, and ends its constructor with `_start`.

    A form that misses `rtol` is refused at construction. Later it is too late to refuse, as an
    optimizer is at work: if pending runs or a single batch spoil the form, the sample average
    takes its place, with a warning.
    """

    _domains: tuple[type[Domain], ...]
    _quiet = False  # Whether the sample average stands in without a warning.

    def __init__(
        self, model: Model, domain: Any, rtol: float, bounds: Any, **keywords: Any
    ) -> None:
        self.rtol = as_number(rtol, "rtol", positive=True)
        super().__init__(model, **keywords)
        self.domain = self._runs.domain(domain)
        if not isinstance(self.domain, self._domains):
            kinds = " or ".join(f"a {kind.__name__}" for kind in self._domains)
            raise NoClosedForm(
                f"{type(self).__name__} needs {kinds} as its domain, "
                f"not a {type(self.domain).__name__}."
            )
        extra = self.domain if bounds is None else self._runs.domain(bounds, "bounds")
        corners = torch.cat([part.bounds.to(self._runs.like) for part in (self.domain, extra)])
        self._bounds = torch.stack(corners.aminmax(dim=0))

    @abstractmethod
    def _check(self, setting: Setting, probes: Probes, earlier: Checked | None) -> Checked:
        """Build and check the form for the probes' anchors, or raise `NoClosedForm`.

        `earlier` is the result for the model alone, when further runs are pending.
        """

    @property
    def error(self) -> float:
        """The estimated error relative to the largest gain, given the runs now pending.

        It is the worst among several outputs, and NaN while the sample average stands in.
        """
        errors = [math.nan if state is None else state.error for state in self._states]
        return math.nan if any(map(math.isnan, errors)) else max(errors)

    def _start(self, X_pending: Tensor | None) -> None:
        with torch.no_grad():
            self._settings = [
                read_setting(c.covariance, self.domain, self._bounds) for c in self._components
            ]
            self._first = [
                self._check(setting, self._probes(component, setting, None), None)
                for component, setting in zip(self._components, self._settings, strict=True)
            ]
        self._states: list[Checked | None] = list(self._first)
        self.set_X_pending(X_pending)

    def _probes(self, component: Component, setting: Setting, pending: Tensor | None) -> Probes:
        runs = self._runs.taken(self.domain.dim, pending)
        return Probes(component, setting, draw_probes(self.domain, self._bounds, runs))

    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        score = self._checked_score(index, component, pending)
        self._states[index] = score.state
        self._width = max(0 if state is None else state.form.width for state in self._states)
        return score

    def _checked_score(
        self, index: int, component: Component, pending: Tensor | None
    ) -> ClosedScore:
        setting, first = self._settings[index], self._first[index]
        state: Checked | None = first
        if pending is not None and len(pending):
            try:
                state = self._check(setting, self._probes(component, setting, pending), first)
            except NoClosedForm as error:
                state = None
                warn_sampled(f"With {len(pending)} runs pending: {error.reason}", self._quiet)
        return ClosedScore(component, setting, state, self.domain, self.rtol, self._quiet)

    def _greedy(self, index: int, component: Component, candidates: Tensor) -> Greedy:
        pending = candidates[:0] if self._pending is None else self._pending
        score = self._scores[index]
        assert isinstance(score, ClosedScore)
        while True:
            picks, size = [], score.component.covariance.size
            if (targets := score.root(candidates)) is None:
                parts = blocks(candidates.unsqueeze(1), size + self._width)
                picks.append((yield torch.cat([score(part) for part in parts])))
            else:
                # The check's margin allows for a design that grows by a sixteenth.
                pool = PoolCovariance(score.component, candidates, targets)
                for _ in range(max(1, size // 16)):
                    if picks:
                        pool.add(picks[-1])
                    picks.append((yield safe_log(pool.squares / pool.pivots)))
            pending = torch.cat([pending, candidates[picks]])
            score = self._checked_score(index, self._components[index].given(pending), pending)
