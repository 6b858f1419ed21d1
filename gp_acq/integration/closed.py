"""What the closed forms share: a check that follows the pending runs, and a way out."""

import math
import warnings
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gp_acq._checks import as_number
from gp_acq._linalg import blocks, safe_log
from gp_acq._torch import constant
from gp_acq.covariance.base import Sites
from gp_acq.covariance.component import Component
from gp_acq.covariance.pool import Greedy, PoolCovariance
from gp_acq.integration.base import Integral, Integrator, Measure, Refused, gain_from_gram
from gp_acq.integration.forms import AxisForm, Form, RootForm
from gp_acq.integration.integrand import Integrand, read_integrand
from gp_acq.integration.probes import FormProbes, draw_probes
from gp_acq.integration.sample import Sum, power_of_two_from

_KEPT = 2**26  # Entries that greedy picks by an expanded square may keep: two times 512 MiB.


@dataclass(frozen=True)
class Checked:
    """A form with its anchors, and what the probes showed."""

    form: Form
    error: float
    """Relative to the largest gain."""
    largest: float
    """The largest gain, in the form's units."""
    covered: Tensor | None = None
    """`2 x d` bounds, in the kernel's units, outside which the form is not to be trusted."""
    basis: Any = None

    def covers(self, x: Tensor) -> Tensor:
        """Whether each of the `... x d` points is within `covered`."""
        assert self.covered is not None
        return ((self.covered[0] <= x) & (x <= self.covered[1])).all(-1)


@dataclass(frozen=True)
class ClosedForm(Integrator):
    """A form that misses `rtol` is refused when it is built.

    Later it is too late, as an optimizer is at work. If pending runs or a single batch spoil the
    form, the sample average takes its place, and says so if `warn` is set.
    """

    rtol: float
    warn: bool = True

    @abstractmethod
    def check(self, integrand: Integrand, probes: FormProbes, earlier: Checked | None) -> Checked:
        """Build and check the form for the probes' anchors, or raise `Refused`.

        `earlier` is the result for the runs made, when further runs are pending.
        """

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        as_number(self.rtol, "rtol", positive=True)
        if measure.importance is not None:
            raise Refused("A closed form cannot weight the measure by an importance.")
        found: list[Integral] = []
        for component in components:
            integrand = read_integrand(component.covariance, measure)
            probes = FormProbes(component, integrand, draw_probes(measure, pending=None))
            state = self.check(integrand, probes, earlier=None)
            integral = Closed(self, measure, integrand, component, state)
            found.append(integral)
            if measure.q > 1:  # Refuse now if the batch would spoil it later.
                ahead = measure.ahead()
                integral.checked(component.given(ahead), ahead)
        return found


@dataclass
class Closed(Integral):
    """Gains by a checked form, or by the sample average wherever that is not to be trusted."""

    integrator: ClosedForm
    measure: Measure
    integrand: Integrand
    component: Component
    state: Checked | None
    pending: Tensor | None = None
    origin: "Closed | None" = field(default=None, repr=False)
    """The integral with no runs pending, unless this is it."""

    def __post_init__(self) -> None:
        self.width = 0 if self.state is None else self.state.form.width
        self.error = math.nan if self.state is None else self.state.error
        self.unit = self.integrand.amplitude * self.component.scale[0]

    def checked(self, component: Component, pending: Tensor) -> Checked:
        """The form for a `component` that has been conditioned on the `pending` runs."""
        probes = FormProbes(component, self.integrand, draw_probes(self.measure, pending))
        return self.integrator.check(self.integrand, probes, self.state)

    def given(self, component: Component, pending: Tensor | None) -> "Closed":
        if pending is None or len(pending) == 0:
            return self
        try:
            state = self.checked(component, pending)
        except Refused as refusal:
            state = None
            self._warn(f"With {len(pending)} runs pending: {refusal.reason}")
        return replace(self, component=component, state=state, pending=pending, origin=self)

    def __call__(self, X: Tensor) -> Tensor:
        if self.state is None:
            return self._sampled(X)
        covariance = self.component.covariance
        sites = covariance.embed(X)
        factor = covariance.noisy_factor(sites, self.component.noise(X))
        x = sites.inputs
        a = self.integrand.coefficients(covariance, sites)
        gain = self.state.form.gain(factor, x, a)
        value = safe_log(gain) + 2 * self.unit.log()
        with torch.no_grad():
            doubtful = self._doubtful(self.state, factor, x, a, gain)
        if doubtful is None:
            return value
        return value.masked_scatter(doubtful, self._sampled(X[doubtful]))

    def greedy(self, candidates: Tensor) -> Greedy:
        """Pick in rounds, and after each check the form again with the picks as pending runs."""
        origin = self.origin or self
        now = self
        pending = candidates[:0] if self.pending is None else self.pending
        while now.state is not None:
            size = now.component.covariance.size
            pool = now._pool(now.state, candidates)
            if pool is None:
                parts = blocks(candidates.unsqueeze(1), size + now.width)
                pick = yield torch.cat([now(part) for part in parts])
                picks = [pick]
            else:
                pick = yield pool.log_gains
                picks = [pick]
                # The check's margin allows for a design that grows by a sixteenth.
                while len(picks) < size // 16:
                    pool.add(pick)
                    pick = yield pool.log_gains
                    picks.append(pick)
            pending = torch.cat([pending, candidates[picks]])
            now = origin.given(origin.component.given(pending), pending)
        yield from now._sum.greedy(candidates)

    def _pool(self, state: Checked, X: Tensor) -> PoolCovariance | None:
        """Rank-one updates for `N x d` candidates, if the check vouches for them all."""
        if state.covered is not None and not state.covers(self.integrand.prior.inputs(X)).all():
            return None
        if isinstance(state.form, RootForm):
            root: Any = _Root(self, state.form)
            return PoolCovariance(self.component, X, root)
        if isinstance(state.form, AxisForm) and len(X) * len(state.form.W) <= _KEPT:
            pool = _ExpandedPool(self, state.form, X)
            allowed = self.integrator.rtol * state.largest * self.unit**2
            return pool if (pool.errors <= allowed * pool.pivots).all() else None
        return None

    def _doubtful(
        self, state: Checked, factor: Tensor, x: Tensor, a: Tensor, gain: Tensor
    ) -> Tensor | None:
        """The batches that the probes do not vouch for, if any."""
        found = None
        if state.covered is not None:
            outside = ~state.covers(x).all(-1)
            if outside.any():
                found = outside
                self._warn("Some points lie outside the box; give `bounds` to cover them.")
        # A batch may hold near repeats, and the probes were not next to every run.
        errors = state.form.rounding(x, a)
        if errors is not None:
            allowed = self.integrator.rtol * gain.clamp_min(state.largest)
            spoiled = gain_from_gram(factor, errors.diag_embed()) > allowed
            if spoiled.any():
                found = spoiled if found is None else found | spoiled
                self._warn("Cancellation spoils the closed form for some batches.")
        return found

    def _sampled(self, X: Tensor) -> Tensor:
        return torch.cat([self._sum(part) for part in blocks(X, X.shape[1] * self._sum.width)])

    @cached_property
    @constant()
    def _sum(self) -> Sum:
        count = power_of_two_from(8 * max(self.component.covariance.size, 512))
        return Sum(self.component, self.measure, *self.measure.domain.quadrature(count, 0))

    def _warn(self, reason: str) -> None:
        if self.integrator.warn:
            warnings.warn(f"{reason} The sample average stands in.", NumericalWarning, stacklevel=5)


class _Root:
    """A `RootForm` in the place of `Targets`: it maps runs to C, with G = C Cᵀ."""

    def __init__(self, integral: Closed, form: RootForm) -> None:
        self.integral, self.form, self.size = integral, form, form.rows.shape[1]

    def __call__(self, runs: Sites) -> Tensor:
        a = self.integral.integrand.coefficients(self.integral.component.covariance, runs)
        return self.integral.unit * self.form.root(runs.inputs[None], a[None])[0]


class _ExpandedPool(PoolCovariance):
    """Tracks G(x, x) from columns of G, where it has no root.

    Pick j takes U_j(x) t_j(z) from c(x, z). `overlaps` holds the means of t_j(z) c(x, z) for the
    first c, and `products` those of t_i(z) t_j(z).
    """

    def __init__(self, integral: Closed, form: AxisForm, X: Tensor) -> None:
        super().__init__(integral.component, X)
        self.form, self.unit = form, integral.unit**2
        found = []
        for part in blocks(X, form.width):
            sites = self.covariance.embed(part)
            x = sites.inputs
            a = integral.integrand.coefficients(self.covariance, sites)
            embedded, half = form.terms(x, a)
            found.append((a, half, form.rounding(x[None], a[None])[0], *embedded))
        self.a, self.half, errors, *self.embedded = map(torch.cat, zip(*found, strict=True))
        singles = [part.unsqueeze(1) for part in self.embedded]
        squares = form.pair(singles, singles)[:, 0, 0] - 2 * (self.half * self.a).sum(-1)
        self.squares, self.errors = self.unit * squares, self.unit * errors
        self.overlaps, self.products = self.U, X.new_zeros(0, 0)

    @property
    def log_gains(self) -> Tensor:
        # Beside a pick the pivot is tiny, and its rounding error must not pass for a gain.
        has_picks = len(self.U) > 0
        squares = self.squares - 4 * self.errors if has_picks else self.squares
        return safe_log(squares / self.pivots)

    def add(self, index: int) -> None:
        # The parent's update changes all three.
        root = self.pivots[index].sqrt()
        earlier = self.U[:, index]
        squares = self.squares
        super().add(index)

        # G between each candidate and the pick, for the first c.
        column = self.form.pair(self.embedded, [part[index, None] for part in self.embedded])[:, 0]
        column = column - self.half @ self.a[index] - self.a @ self.half[index]
        # The means of the pick's t(z) times c(x, z), times each earlier t, and times itself.
        overlap = (self.unit * column - earlier @ self.overlaps) / root
        cross = (self.overlaps[:, index] - self.products @ earlier) / root
        own = (overlap[index] - earlier @ cross) / root

        u = self.U[-1]
        self.squares = squares + u * (u * own - 2 * (overlap - cross @ self.U[:-1]))
        self.overlaps = torch.cat([self.overlaps, overlap[None]])
        last = torch.cat([cross, own[None]])[:, None]
        self.products = torch.cat([torch.cat([self.products, cross[None]]), last], 1)
