"""Axes that lie across the inputs."""

import math
from typing import Self

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.mapped import ROTATION_SPREAD, RotatedKernel, mixed
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues, Map, Prior, as_values

_MOST_INPUTS = 12  # It has d² values.


class Rotation(Map):
    """The matrix R of a `RotatedKernel`, row by row. Its diagonal stays 0."""

    name = "rotation"

    def prior(self, frame: Frame) -> Prior:
        off_diagonal = 1 - np.eye(frame.width).ravel()
        return Prior.of(np.zeros(frame.width**2), ROTATION_SPREAD, 20 * off_diagonal)

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        if not 1 < clues.frame.inputs <= _MOST_INPUTS:
            return []
        return [cls(np.zeros(clues.frame.width**2))]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        return "It varies along directions that mix the inputs."

    def widened(self, column: int, relief: float) -> Self:
        matrix = self.values.reshape(math.isqrt(len(self.values)), -1)
        for axis in 0, 1:
            matrix = np.insert(matrix, column, 0.0, axis)
        return self.at(matrix.ravel())

    def move(self, Z: Tensor, values: Tensor, frame: Frame) -> Tensor:
        return mixed(Z, values.reshape(-1, frame.width, frame.width))

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        rotated = RotatedKernel(kernel).to(frame.box)
        rotated.mixing.data[:] = frame.tensor(self.values).view(frame.width, -1)
        return rotated

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        if type(kernel) is not RotatedKernel:
            return None
        return cls(as_values(kernel.mixing)), kernel.base_kernel
