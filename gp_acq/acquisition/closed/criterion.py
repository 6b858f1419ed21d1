"""What the closed forms share: a check that follows the pending runs, and a way out."""

import math
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gp_acq._checks import as_number
from gp_acq._linalg import blocks, safe_log
from gp_acq.acquisition.base import Criterion, Score
from gp_acq.acquisition.closed.probes import Checked, Probes, draw_probes
from gp_acq.acquisition.closed.setting import NoClosedForm, Setting, read_setting
from gp_acq.acquisition.integrated import gain_from_gram, gain_from_root
from gp_acq.covariance.component import Component
from gp_acq.covariance.targets import Targets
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
        setting, first = self._settings[index], self._first[index]
        state: Checked | None = first
        if pending is not None and len(pending):
            try:
                state = self._check(setting, self._probes(component, setting, pending), first)
            except NoClosedForm as error:
                state = None
                _warn(f"With {len(pending)} runs pending: {error.reason}", self._quiet)
        self._states[index] = state
        self._width = max(0 if each is None else each.form.width for each in self._states)
        return _Score(component, setting, state, self.domain, self.rtol, self._quiet)


@dataclass
class _Score:
    """The logarithm of one component's gain."""

    component: Component
    setting: Setting
    state: Checked | None
    domain: Domain
    rtol: float
    quiet: bool

    def __call__(self, X: Tensor) -> Tensor:
        if self.state is None:
            return self._sampled(X)
        covariance = self.component.covariance
        sites = covariance.embed(X)
        factor = covariance.noisy_factor(sites, self.component.noise(X))
        x, a = sites.inputs, self.setting.coefficients(covariance, sites)
        gain = self.state.form.gain(factor, x, a)
        value = safe_log(gain) + self._log_unit
        with torch.no_grad():
            doubtful = self._doubtful(self.state, factor, x, a, gain)
        if doubtful is None:
            return value
        return value.masked_scatter(doubtful, self._sampled(X[doubtful]))

    def _doubtful(
        self, state: Checked, factor: Tensor, x: Tensor, a: Tensor, gain: Tensor
    ) -> Tensor | None:
        """The batches that the probes do not vouch for, if any."""
        found = None
        if state.covered is not None and (outside := ~state.covers(x).all(-1)).any():
            found = outside
            _warn("Some points lie outside the box; give `bounds` to cover them.", self.quiet)
        # The probes have seen the worst of single points, but a batch may hold near repeats.
        if x.shape[1] > 1 and (errors := state.form.rounding(x, a)) is not None:
            allowed = self.rtol * gain.clamp_min(state.largest)
            spoiled = gain_from_gram(factor, errors.diag_embed()) > allowed
            if spoiled.any():
                found = spoiled if found is None else found | spoiled
                _warn("Cancellation spoils the closed form for some batches.", self.quiet)
        return found

    def _sampled(self, X: Tensor) -> Tensor:
        covariance, logs = self.component.covariance, []
        for part in blocks(X, X.shape[1] * self._targets.size):
            sites = covariance.embed(part)
            factor = covariance.noisy_factor(sites, self.component.noise(part))
            logs.append(safe_log(gain_from_root(factor, self._targets(sites))))
        return torch.cat(logs)

    @cached_property
    def _log_unit(self) -> float:
        return 2 * math.log(self.setting.amplitude * float(self.component.scale))

    @cached_property
    def _targets(self) -> Targets:
        count = 1 << (8 * max(self.component.covariance.size, 512) - 1).bit_length()
        rule = self.domain.quadrature(count, 0)
        return Targets(self.component, *(part.to(self.setting.centre) for part in rule))


def _warn(reason: str, quiet: bool) -> None:
    if not quiet:
        warnings.warn(f"{reason} The sample average stands in.", NumericalWarning, stacklevel=5)
