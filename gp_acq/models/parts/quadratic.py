"""A polynomial of the second degree, which a stationary kernel reaches only in a limit."""

from typing import Self

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.augmented import QuadraticKernel, quadratic
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.fitting.gram import Gram, fixed_gram
from gp_acq.models.parts.base import Clues, Prior
from gp_acq.models.parts.term import Term

_LOGIT = 3.0
_NEARLY_ALL = 12.0  # From this logit on, the rest is a thousandth of the function or less.


class Quadratic(Term):
    """A term with no values of its own."""

    name = "quadratic"

    def prior(self, frame: Frame) -> Prior:
        return Prior.of(np.array([_LOGIT]), 8.0, 27.0)

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return [cls(np.array([_LOGIT]))]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        return "It is very nearly a quadratic." if self.values[-1] > _NEARLY_ALL else None

    def gram(self, U: Tensor, values: np.ndarray, frame: Frame) -> Gram:
        return fixed_gram(quadratic(U, U, frame.box))

    def second(self, frame: Frame) -> Kernel:
        return QuadraticKernel(frame.box)

    @classmethod
    def values_of(cls, second: Kernel) -> np.ndarray | None:
        return np.zeros(0) if type(second) is QuadraticKernel else None
