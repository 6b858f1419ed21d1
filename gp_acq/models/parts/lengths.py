"""The lengthscales, which every structure has."""

from typing import Self

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.mapped import RotatedKernel
from gp_acq.models.fitting.family import LogPrior, length_prior
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues, Map, Prior, as_values

_MANY = 8
_POOLED_SPREAD = 1.0


class Lengths(Map):
    """The logarithm of a lengthscale for each column."""

    name = "lengths"

    def prior(self, frame: Frame) -> Prior:
        return Prior.of_lengths(frame)

    def joint_prior(self, values: np.ndarray, frame: Frame) -> LogPrior | None:
        """Many inputs' lengths are drawn towards their own mean, since few runs fix each badly."""
        d = frame.inputs
        if d < _MANY:
            return None
        relative = (values - frame.log_extent)[:d]
        loss, slope, curvature = length_prior(relative - relative.mean(), _POOLED_SPREAD)
        added = (0, frame.width - d)
        return LogPrior(loss, np.pad(slope - slope.mean(), added), np.pad(curvature, added))

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return [cls(clues.frame.log_extent)]

    def widened(self, column: int, relief: float) -> Self:
        return self.at(np.insert(self.values + relief, column, 0.0))

    def move(self, Z: Tensor, values: Tensor, frame: Frame) -> Tensor:
        return Z * values.neg().exp()

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        _holder(kernel).lengthscale = frame.tensor(self.values).exp()
        return kernel

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        lengthscale = _holder(kernel).lengthscale
        return None if lengthscale is None else (cls(as_values(lengthscale.log())), kernel)


def _holder(kernel: Kernel) -> Kernel:
    """A rotation acts on the scaled points, but leaves the lengthscales to the kernel inside."""
    return kernel.base_kernel if type(kernel) is RotatedKernel else kernel
