"""Choosing m and L, so that the gains at the probes are within a tolerance.

A sine series errs in two ways. Truncation drops the frequencies above the highest. Aliasing adds
a mirror image of each run in the walls of the padded box. Each is measured against a basis in
which it is much smaller.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from gp_acq.integration.base import Refused
from gp_acq.integration.closed import Checked
from gp_acq.integration.forms import Form
from gp_acq.integration.hsgp.decay import basis_from_decay
from gp_acq.integration.hsgp.series import Basis, Trials, series_form
from gp_acq.integration.hsgp.sines import node_count
from gp_acq.integration.integrand import Integrand
from gp_acq.integration.probes import FormProbes

_STEP = 1.25  # From one basis of a ladder to the next.
# The larger bases have errors of their own, and the probes may miss the worst point. So the error
# reported is this multiple of the differences seen.
_MARGIN = 3
_SMALL = 2**11  # A basis of this size costs little more than the posterior variance does.
_MAX_ROOT = 2**25  # Entries in one axis's sines by nodes: 256 MiB.
_MAX_ROWS = 2**27  # Entries in the runs' features: 1 GiB.


def choose_basis(integrand: Integrand, probes: FormProbes, rtol: float, max_basis: int) -> Checked:
    """A small basis that is within `rtol`."""

    def attempt(start: Basis) -> Checked:
        ladder = _Ladder(integrand, probes, start, rtol)
        return ladder.checked(*ladder.climb(max_basis))

    return _in_either_form(integrand, basis_from_decay(integrand, probes, rtol), attempt)


def recheck(
    integrand: Integrand, probes: FormProbes, earlier: Checked, rtol: float
) -> Checked | None:
    """The `earlier` basis with the probes' further anchors, if it is still within `rtol`."""
    further = probes.anchors[earlier.form.count :]
    if not earlier.covers(further).all():
        return None
    ladder = _Ladder(integrand, probes, earlier.basis, rtol)
    try:
        ladder.gram(earlier.basis, earlier.form.extended(further))
        truncation = ladder.error(earlier.basis, reference=(2, 0))
        aliasing = ladder.error(ladder.basis(0, 0), reference=(0, 2))
    except Refused:  # The form by axis has cancelled, but the Kronecker form may do.
        return None
    error = truncation + aliasing
    return ladder.checked(earlier.basis, error) if error <= rtol else None


def measure_error(
    integrand: Integrand, probes: FormProbes, given: Basis, rtol: float, max_basis: int
) -> Checked:
    """A `given` basis with its error, which is NaN if no better basis fits in memory."""
    guess, runs = basis_from_decay(integrand, probes, rtol), len(probes.anchors)

    def attempt(basis: Basis) -> Checked:
        _check_size(integrand, basis, runs, max_basis)
        ladder = _Ladder(integrand, probes, basis, rtol)
        state = ladder.checked(basis, math.nan)
        # Two steps above a basis that is far too small would tell nothing.
        padded = list(map(max, ladder.basis(0, 2).padded, guess.padded))
        finer = basis.scaled(_STEP**2, padded)
        finer_guess = guess.scaled(_STEP**2, padded)
        reference = Basis(tuple(map(max, finer.m, finer_guess.m)), tuple(padded), basis.by_axis)
        try:
            _check_size(integrand, reference, runs=0, max_basis=8 * max_basis)
            error = 2 * probes.distance(ladder.gram(basis), ladder.gram(reference))
        except Refused:
            error = math.nan
        return replace(state, error=error)

    return _in_either_form(integrand, given, attempt)


def _in_either_form(
    integrand: Integrand, basis: Basis, attempt: Callable[[Basis], Checked]
) -> Checked:
    """A product of 1-D kernels is tried by axis first, unless its Kronecker form is small."""
    kronecker, reason = replace(basis, by_axis=False), ""
    product = len(integrand.factors) > 1 and all(len(f.dims) == 1 for f in integrand.factors)
    if product and kronecker.size > _SMALL:
        try:
            return attempt(replace(basis, by_axis=True))
        except Refused as refusal:
            reason = f"{refusal.reason} The Kronecker form does not cancel, but fails too. "
    try:
        return attempt(kronecker)
    except Refused as refusal:
        raise Refused(reason + refusal.reason) from None


class _Ladder:
    """Bases for one design, i steps finer and j steps wider than `start`."""

    def __init__(self, integrand: Integrand, probes: FormProbes, start: Basis, rtol: float) -> None:
        self.integrand, self.probes, self.start, self.rtol = integrand, probes, start, rtol
        self._trials = Trials(integrand, probes)
        self._grams: dict[Basis, Tensor] = {}
        self._forms: dict[Basis, Form] = {}

    def basis(self, i: int, j: int) -> Basis:
        """The highest frequencies grow by a quarter with each i, and the padding with each j."""
        axes = zip(self.start.padded, self.integrand.spread.tolist(), strict=True)
        return self.start.scaled(_STEP**i, [p + (p - half) * (_STEP**j - 1) for p, half in axes])

    def gram(self, basis: Basis, form: Form | None = None) -> Tensor:
        """G at the probes. A `form` with all its anchors is kept, and checked for cancellation."""
        probes = self.probes
        if form is not None:
            self._grams[basis] = form.gram(probes.x, probes.a)
            self._forms = {basis: form}  # Forms are large, so only the latest is kept.
            probes.rounding(form, self._grams[basis], self.rtol / 4)
        elif basis not in self._grams:
            self._grams[basis] = self._trials.gram(basis)
        return self._grams[basis]

    def form(self, basis: Basis) -> Form:
        """The form of a basis, with all its anchors."""
        if basis not in self._forms:
            self.gram(basis, series_form(self.integrand, basis).extended(self.probes.anchors))
        return self._forms[basis]

    def checked(self, basis: Basis, error: float) -> Checked:
        """A basis, ready for use."""
        integrand, form = self.integrand, self.form(basis)
        # Over a hundredth of the padding, the mirror images grow by a few percent.
        margin = (integrand.spread.new_tensor(basis.padded) - integrand.spread) / 100
        covered = integrand.bounds + margin * margin.new_tensor([[-1], [1]])
        return Checked(form, error, self.probes.largest(self.gram(basis)), covered, basis)

    def error(self, basis: Basis, reference: tuple[int, int]) -> float:
        """The error of a basis, judged by that at a pair of steps."""
        better = self.gram(self.basis(*reference))  # First, as a coarser basis reuses its sums.
        return _MARGIN * self.probes.distance(self.gram(basis), better)

    def climb(self, max_basis: int) -> tuple[Basis, float]:
        """Step up until the error is within `rtol`, then down in size and rank while it is."""
        i, j, truncation, aliasing = self._step_up(max_basis)
        reference = (i + 2, j)
        while truncation < self.rtol / 8 and self.basis(i, j).size > _SMALL:
            coarser = self.error(self.basis(i - 1, j), reference)
            if coarser + aliasing > self.rtol:
                break
            i, truncation = i - 1, coarser
        basis = self.basis(i, j)
        if basis.size > _SMALL and not basis.by_axis:
            for trimmed, gram in self._trials.trimmed(basis).items():
                self._grams[trimmed] = gram
                error = self.error(trimmed, reference)
                # Lower ranks get only a part of the tolerance, to leave room for pending runs.
                if error + aliasing > self.rtol or self.error(trimmed, (i, j)) > self.rtol / 4:
                    break
                basis, truncation = trimmed, error
        return basis, truncation + aliasing

    def _step_up(self, max_basis: int) -> tuple[int, int, float, float]:
        """The first steps i and j that are within `rtol`, and their truncation and aliasing."""
        i = j = 0
        while True:
            _check_size(self.integrand, self.basis(i, j), len(self.probes.anchors), max_basis)
            if self.start.by_axis:  # Cancellation would pass for an error of the series.
                self.form(self.basis(i, j))
            truncation = self.error(self.basis(i, j), (i + 2, j))
            aliasing = self.error(self.basis(i, j), (i, j + 2))
            if truncation + aliasing <= self.rtol:
                return i, j, truncation, aliasing
            if i + j >= 16:
                raise Refused(
                    f"The sine series does not reach rtol={self.rtol:g}: its error is still "
                    f"{truncation + aliasing:.0e}. Raise rtol or the noise, or use IMSE."
                )
            if aliasing > truncation:
                j += 1 if aliasing < 30 * self.rtol else 2
            else:
                i += 1 if truncation < 4 * self.rtol else 2


def _check_size(integrand: Integrand, basis: Basis, runs: int, max_basis: int) -> None:
    """Refuse a basis that is too large, before anything is allocated for it."""
    if basis.size > max_basis:
        raise Refused(
            f"This needs about {basis.size:.2g} basis functions (m = {list(basis.m)}), and "
            f"max_basis is {max_basis}. Raise rtol or max_basis, or use IMSE."
        )
    axes = list(zip(basis.m, basis.padded, integrand.spread.tolist(), strict=True))
    root = max(m * node_count(m, padded, half) for m, padded, half in axes)
    ranks = [min(m + 2, m * half / padded + 12) for m, padded, half in axes if m]
    columns = sum(ranks) if basis.by_axis else math.prod(ranks)
    if root > _MAX_ROOT or runs * columns > _MAX_ROWS:
        raise Refused(
            f"A basis of m = {list(basis.m)} for {runs} runs would take gigabytes. Raise rtol, "
            "or use IMSE."
        )
