"""The sine series as an integrator, with a basis that is chosen or given."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from linear_operator.utils.warnings import NumericalWarning

from gp_acq._checks import as_count, check_choice
from gp_acq.covariance.component import Component
from gp_acq.integration.base import Integral, Measure, Refused
from gp_acq.integration.closed import Checked, ClosedForm
from gp_acq.integration.hsgp.resolution import choose_basis, measure_error, recheck
from gp_acq.integration.hsgp.series import Basis
from gp_acq.integration.hsgp.sines import as_paddings, as_sizes
from gp_acq.integration.integrand import Integrand
from gp_acq.integration.probes import FormProbes


@dataclass(frozen=True)
class HSGP(ClosedForm):
    """The options are those of `HSGPIMSE`."""

    rtol: float = 1e-2
    m: Any = None
    L: Any = None
    schedule: str = "auto"
    max_basis: int = 2**19

    @property
    def fixed(self) -> bool:
        """Whether the user has set the basis."""
        return self.schedule == "paper" or self.m is not None or self.L is not None

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        check_choice(self.schedule, "schedule", ("auto", "paper"))
        as_count(self.max_basis, "max_basis")
        if self.schedule == "paper" and not (self.m is None and self.L is None):
            raise ValueError('schedule="paper" sets m and L, so give either it or them.')
        domain = measure.domain
        if domain.marginals is None or domain.marginals.normal:
            raise Refused(f"HSGPIMSE needs a Box as its domain, not a {type(domain).__name__}.")
        if self.fixed and not all(domain.continuous):
            raise ValueError("The box fixes an input, so it has no half-width. Leave out m and L.")
        return super().__call__(components, measure)

    def check(self, integrand: Integrand, probes: FormProbes, earlier: Checked | None) -> Checked:
        if not self.fixed:
            kept = None if earlier is None else recheck(integrand, probes, earlier, self.rtol)
            return kept or choose_basis(integrand, probes, self.rtol, self.max_basis)
        basis = self._given_basis(integrand, probes) if earlier is None else earlier.basis
        state = measure_error(integrand, probes, basis, self.rtol, self.max_basis)
        if not state.error <= self.rtol:
            if math.isnan(state.error):
                found = "is too far from what is needed to check"
            else:
                found = f"gives an error of about {state.error:.1g} times the largest gain"
            warnings.warn(
                f"The basis that was set {found}, and rtol is {self.rtol:g}. Leave out m, L and "
                "schedule to have them chosen, or use IMSE.",
                NumericalWarning,
                stacklevel=5,
            )
        return state

    def _given_basis(self, integrand: Integrand, probes: FormProbes) -> Basis:
        """The user's m and L, with whichever is missing taken from the basis we would choose."""
        m = None if self.m is None else as_sizes(self.m, len(integrand.centre))
        L = None if self.L is None else as_paddings(self.L, len(integrand.centre))
        if self.schedule == "paper":
            m, L = _paper_schedule(integrand, len(probes.anchors))
        if m is None or L is None:
            own = choose_basis(integrand, probes, self.rtol, self.max_basis).basis
        halves = integrand.spread.tolist()
        padded = own.padded if L is None else [a * b for a, b in zip(L, halves, strict=True)]
        if m is None:
            m = list(own.scaled(1, padded).m)
        read = {a for factor in integrand.factors for a in factor.dims}
        sizes = tuple(size if a in read else 0 for a, size in enumerate(m))
        return Basis(sizes, tuple(padded))


def _paper_schedule(integrand: Integrand, runs: int) -> tuple[list[int], list[float]]:
    """m = 20 d + 0.1 log N / ℓ and L = 1 + 0.5 ℓ log N, with each axis's ℓ in half-widths."""
    dim, log_runs = len(integrand.centre), math.log(max(runs, 2))
    m, L = [1] * dim, [2.0] * dim
    for kernel, dims in integrand.factors:
        if not kernel.has_lengthscale:
            raise Refused(
                f"The paper's schedule needs a lengthscale, which {type(kernel).__name__} lacks. "
                "Leave out `schedule`, or use IMSE."
            )
        relative = kernel.lengthscale.flatten() / integrand.spread[list(dims)]
        for a, lengthscale in zip(dims, relative.tolist(), strict=True):
            m[a] = math.ceil(20 * dim + 0.1 * log_runs / lengthscale)
            L[a] = 1 + 0.5 * lengthscale * log_runs
    return m, L
