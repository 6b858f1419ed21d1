"""Scoring by a checked form, or by the sample average wherever that is not to be trusted."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gp_acq._linalg import blocks, safe_log
from gp_acq.acquisition.closed.forms import RootForm
from gp_acq.acquisition.closed.probes import Checked
from gp_acq.acquisition.closed.setting import Setting
from gp_acq.acquisition.integrated import gain_from_gram, gain_from_root
from gp_acq.covariance.base import Sites
from gp_acq.covariance.component import Component
from gp_acq.covariance.targets import Targets
from gp_acq.domains import Domain


@dataclass
class ClosedScore:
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

    def root(self, X: Tensor) -> Any:
        """What gives the roots of G at `N x d` points, for rank-one updates, if anything does."""
        if self.state is None:
            return self._targets
        form, x = self.state.form, self.setting.prior.inputs(X)
        covered = self.state.covered is None or self.state.covers(x).all()
        if covered and isinstance(form, RootForm):
            return _Root(form, self.setting, self.component)
        return None

    def _doubtful(
        self, state: Checked, factor: Tensor, x: Tensor, a: Tensor, gain: Tensor
    ) -> Tensor | None:
        """The batches that the probes do not vouch for, if any."""
        found = None
        if state.covered is not None and (outside := ~state.covers(x).all(-1)).any():
            found = outside
            warn_sampled(
                "Some points lie outside the box; give `bounds` to cover them.", self.quiet
            )
        # A batch may hold near repeats, and the probes were not next to every run.
        if (errors := state.form.rounding(x, a)) is not None:
            allowed = self.rtol * gain.clamp_min(state.largest)
            spoiled = gain_from_gram(factor, errors.diag_embed()) > allowed
            if spoiled.any():
                found = spoiled if found is None else found | spoiled
                warn_sampled("Cancellation spoils the closed form for some batches.", self.quiet)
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


def warn_sampled(reason: str, quiet: bool) -> None:
    """Say why the sample average is used."""
    if not quiet:
        warnings.warn(f"{reason} The sample average stands in.", NumericalWarning, stacklevel=5)


@dataclass
class _Root:
    """A `RootForm` in the place of `Targets`: it maps runs to C, with G = C Cᵀ."""

    form: RootForm
    setting: Setting
    component: Component

    @property
    def size(self) -> int:
        return self.form.rows.shape[1]

    def __call__(self, runs: Sites) -> Tensor:
        a = self.setting.coefficients(self.component.covariance, runs)
        unit = self.setting.amplitude * self.component.scale
        return unit * self.form.root(runs.inputs[None], a[None])[0]
