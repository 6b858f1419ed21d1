"""Noticing points at which an emulator would extrapolate."""

from itertools import compress

import torch
from torch import Tensor

from gp_acq._checks import warn_user
from gp_acq.domains import Domain
from gp_acq.emulator.data import Data

_MARGIN = 0.01  # A point may lie outside by this share of an input's range without a warning.
_PROBES = 2**14  # So many points of a measure show whether it lies outside.
_RISK = "There it extrapolates, and its error bars can be far too narrow."


class Reach:
    """The box around an emulator's runs and its domain."""

    def __init__(self, data: Data) -> None:
        self.domain, self.names = data.domain, data.names.of_inputs(data.domain)
        known = torch.cat([data.X, data.domain.bounds.to(data.X)])
        self.least, self.most = known.aminmax(dim=0)
        lower, upper = self.domain.to_unit(known).aminmax(dim=0)
        slack = torch.where(upper > lower, _MARGIN, 1e-6 * data.X[0].abs())
        self.lower, self.upper = lower - slack, upper + slack

    def check(self, X: Tensor) -> None:
        """Warn of `n x d` points beyond it, where learned structure makes a GP too sure."""
        if self._plainly_holds(X):
            return
        outside = self._outside(torch.stack(X.aminmax(dim=0)))
        if outside.any():
            warn_user(
                f"Some points lie outside the emulator's range of {self._named(outside)}. {_RISK} "
                "Check the units, or make runs on a wider domain."
            )

    def check_measure(self, measure: Domain) -> None:
        """The same for the points over which an answer averages."""
        if self._plainly_holds(measure.bounds.to(self.least)):
            return
        X, weights = (part.to(self.least) for part in measure.quadrature(_PROBES, seed=0))
        outside = self._outside(X)
        if outside.any():
            share = float(weights[outside.any(1)].sum())
            warn_user(
                f"About {100 * share:.3g}% of the measure lies outside the emulator's range of "
                f"{self._named(outside)}. {_RISK} Make runs on a wider domain."
            )

    def _plainly_holds(self, X: Tensor) -> bool:
        return X.clamp(self.least, self.most).equal(X)

    def _outside(self, X: Tensor) -> Tensor:
        """Which of `n x d` coordinates are. One with no logarithm on a log scale is too."""
        U = self.domain.to_unit(X)
        return ~((self.lower <= U) & (U <= self.upper))

    def _named(self, outside: Tensor) -> str:
        return ", ".join(compress(self.names, outside.any(0).tolist()))
