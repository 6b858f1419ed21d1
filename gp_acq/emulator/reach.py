"""Noticing points at which an emulator would extrapolate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gp_acq._checks import warn_user
from gp_acq.domains import Domain
from gp_acq.emulator.data import Data

_MARGIN = 0.01  # A point may lie outside by this share of an input's range without a warning.


class Reach:
    """The box around an emulator's runs, its domain and its measure."""

    def __init__(self, data: Data, measure: Domain) -> None:
        self.domain, self.names = data.domain, data.names.of_inputs(data.domain)
        known = torch.cat([data.X, data.domain.bounds.to(data.X), measure.bounds.to(data.X)])
        self.least, self.most = known.aminmax(dim=0)
        lower, upper = self.domain.to_unit(known).aminmax(dim=0)
        slack = torch.where(upper > lower, _MARGIN, 1e-6 * data.X[0].abs())
        self.lower, self.upper = lower - slack, upper + slack

    def check(self, X: Tensor) -> None:
        """Warn of `n x d` points beyond it, where learned structure makes a GP too sure."""
        if X.clamp(self.least, self.most).equal(X):
            return
        if names := self._exceeded(X):
            warn_user(
                f"Some points lie outside the emulator's range of {', '.join(names)}. There it "
                "extrapolates, and its error bars can be far too narrow. Check the units, or "
                "make runs on a wider domain."
            )

    def _exceeded(self, X: Tensor) -> Sequence[str]:
        ends = self.domain.to_unit(torch.stack(X.aminmax(dim=0)))
        outside = ((ends < self.lower) | (ends > self.upper)).any(0).tolist()
        return [name for name, is_out in zip(self.names, outside, strict=True) if is_out]
