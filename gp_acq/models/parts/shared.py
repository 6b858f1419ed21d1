"""What the levels of a category have in common."""

from typing import Self

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.profiles import MaternProfile, matern_profile
from gp_acq.models.fitting.frame import Frame, default_kernel
from gp_acq.models.fitting.gram import Gram, stationary_gram
from gp_acq.models.parts.base import Clues, Prior, as_values
from gp_acq.models.parts.term import Term

_BLIND = 6.0  # A log lengthscale this far above the extent hides a column.


class Shared(Term):
    """A stationary term that starts out blind to the categories. Its values are log lengths."""

    name = "shared"

    def prior(self, frame: Frame) -> Prior:
        return Prior.joined([Prior.of_lengths(frame), Prior.of(np.zeros(1), 2.5, 12.0)])

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        labelled = np.array(clues.frame.labelled)
        if labelled.all() or not labelled.any():
            return []
        return [cls(np.append(clues.frame.log_extent + _BLIND * labelled, 0.0))]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        return "The categories share one function, and each departs from it."

    def gram(self, U: Tensor, values: np.ndarray, frame: Frame) -> Gram:
        return stationary_gram(U, values, MaternProfile(frame.nu))

    def second(self, frame: Frame) -> Kernel:
        kernel = default_kernel(frame.nu, frame.width).to(frame.box)
        kernel.lengthscale = frame.tensor(self.values[:-1]).exp()
        return kernel

    @classmethod
    def values_of(cls, second: Kernel) -> np.ndarray | None:
        return as_values(second.lengthscale.log()) if matern_profile(second) else None
