"""IMSE by the Hilbert space approximation of the kernel."""

import math
import warnings
from typing import Any

from botorch.models.model import Model
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gp_acq._checks import as_count, check_choice
from gp_acq.acquisition.closed.criterion import ClosedIMSE
from gp_acq.acquisition.closed.guess import paper_schedule
from gp_acq.acquisition.closed.probes import Checked, Probes
from gp_acq.acquisition.closed.resolution import choose, measure, recheck
from gp_acq.acquisition.closed.series import Basis
from gp_acq.acquisition.closed.setting import Setting
from gp_acq.acquisition.closed.sines import as_paddings, as_sizes
from gp_acq.domains import Box


class HSGPIMSE(ClosedIMSE):
    """The fall in mean posterior variance that a batch brings, by Zhu and Li's Theorem 2.

        gain(x) = hᵀ S (G₁ ⊗ … ⊗ G₁) S h / (c(x, x) + N),    h = φ(x) − Φᵀ K⁻¹ k(X, x)

    Under the integral the kernel is replaced by a series of m sines φ on each axis of a box that
    is L times as wide. S is its spectral density, and G₁ holds the means of φᵢ φⱼ. Choose it for
    a stationary kernel in up to three dimensions, at any noise. With n runs and M = Π m functions,
    a candidate costs O(n² + (n + m) M). For a product of 1-D kernels, RBF included, the integral
    also factors by axis and costs O(n² + n Σ m), in any dimension, unless the noise is tiny.

    m and L are chosen so that the error on probe points is within `rtol` of the largest gain.
    The basis then stays fixed, unless pending runs shrink the gains so far that it must grow.

    Args:
        model: An exact GP whose kernel has a spectral density. Its input transform, if any, must
            be affine.
        domain: A `Box`, or its `2 x d` bounds. Runs may lie outside it.
        rtol: The error allowed, relative to the largest gain.
        m: The number of sines, for all axes or for each. A basis that you set never changes, and
            you are warned if it misses `rtol`.
        L: The padded half-width in half-widths of the box, above 1, for all axes or for each.
        schedule: `"paper"` sets m and L as in section 4.2 of the paper, which can be far off.
        max_basis: If more functions than this are needed, the constructor refuses.
        bounds: `2 x d` bounds of the candidates, if they reach outside `domain`.
        X_pending: `k x d` runs under way.
        **keywords: `noise`, `trend`, `posterior_transform` and `log`, as in `IMSE`.
    """

    _domains = (Box,)

    def __init__(
        self,
        model: Model,
        domain: Any,
        *,
        rtol: float = 1e-2,
        m: Any = None,
        L: Any = None,
        schedule: str = "auto",
        max_basis: int = 2**19,
        bounds: Any = None,
        X_pending: Tensor | None = None,
        **keywords: Any,
    ) -> None:
        check_choice(schedule, "schedule", ("auto", "paper"))
        if schedule == "paper" and not (m is None and L is None):
            raise ValueError('schedule="paper" sets m and L, so give either it or them.')
        super().__init__(model, domain, rtol, bounds, **keywords)
        self._m = None if m is None else as_sizes(m, self.domain.dim)
        self._L = None if L is None else as_paddings(L, self.domain.dim)
        self._paper, self.max_basis = schedule == "paper", as_count(max_basis, "max_basis")
        self._fixed = self._paper or m is not None or L is not None
        if self._fixed and (self.domain.bounds[0] == self.domain.bounds[1]).any():
            raise ValueError("The box fixes an input, so it has no half-width. Leave out m and L.")
        self._start(X_pending)

    @property
    def m(self) -> tuple[int, ...]:
        """The sines on each axis, or 0 if the kernel ignores it. The most of several outputs."""
        return tuple(map(max, zip(*(basis.m for basis in self._bases()), strict=True)))

    @property
    def L(self) -> tuple[float, ...]:
        """Each axis's padded half-width, in half-widths of the box. The most of several outputs."""
        pairs = zip(self._bases(), self._settings, strict=True)
        ratios = ((s.spread.new_tensor(basis.padded) / s.spread).tolist() for basis, s in pairs)
        return tuple(map(max, zip(*ratios, strict=True)))

    def _bases(self) -> list[Basis]:
        return [(now or first).basis for now, first in zip(self._states, self._first, strict=True)]

    def _check(self, setting: Setting, probes: Probes, earlier: Checked | None) -> Checked:
        if not self._fixed:
            kept = None if earlier is None else recheck(setting, probes, earlier, self.rtol)
            return kept or choose(setting, probes, self.rtol, self.max_basis)
        basis = self._given_basis(setting, probes) if earlier is None else earlier.basis
        state = measure(setting, probes, basis, self.rtol, self.max_basis)
        if not state.error <= self.rtol:
            found = f"gives an error of about {state.error:.1g} times the largest gain"
            found = "is too far from what is needed to check" if math.isnan(state.error) else found
            warnings.warn(
                f"The basis that was set {found}, and rtol is {self.rtol:g}. Leave out m, L and "
                "schedule to have them chosen, or use IMSE.",
                NumericalWarning,
                stacklevel=5,
            )
        return state

    def _given_basis(self, setting: Setting, probes: Probes) -> Basis:
        """The user's m and L, with whichever is missing taken from the basis we would choose."""
        m, L = paper_schedule(setting, len(probes.anchors)) if self._paper else (self._m, self._L)
        if m is None or L is None:
            own = choose(setting, probes, self.rtol, self.max_basis).basis
        halves = setting.spread.tolist()
        padded = own.padded if L is None else [a * b for a, b in zip(L, halves, strict=True)]
        if m is None:
            m = own.scaled(1, padded).m
        read = {a for factor in setting.factors for a in factor.dims}
        return Basis(tuple(size * (a in read) for a, size in enumerate(m)), tuple(padded))
