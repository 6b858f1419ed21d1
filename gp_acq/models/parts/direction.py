"""A weighted sum of the inputs, along which the function changes most."""

import math
from typing import Self

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.augmented import DIRECTION_SPREAD, DirectionKernel, with_projection
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues, Map, Prior, as_values

_FEWEST_INPUTS = 3  # With fewer, a rotation does the same.


class Direction(Map):
    """A `DirectionKernel`'s weight for each input. Unlike a rotation, it suits many inputs."""

    name = "direction"
    most = 3
    relief = 1.0

    def prior(self, frame: Frame) -> Prior:
        return Prior.of(np.zeros(frame.inputs), DIRECTION_SPREAD / math.sqrt(frame.inputs), 10.0)

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        """The leading direction of the mean's gradients, at right angles to those in use."""
        if clues.frame.inputs < _FEWEST_INPUTS + len(clues.siblings):
            return []
        slopes = clues.slopes()
        if clues.siblings:
            used = np.linalg.qr(np.column_stack([part.values for part in clues.siblings]))[0]
            slopes = slopes - slopes @ used @ used.T
        return [cls(np.linalg.svd(slopes, full_matrices=False)[2][0])]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        return "It varies along directions that mix the inputs."

    def after(self, frame: Frame) -> Frame:
        return frame.with_column()

    def move(self, Z: Tensor, values: Tensor, frame: Frame) -> Tensor:
        return with_projection(Z, frame.padded(values))

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        wrapped = DirectionKernel(kernel, ard_num_dims=frame.width).to(frame.box)
        wrapped.direction.data[0] = frame.padded(frame.tensor(self.values))
        return wrapped

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        if type(kernel) is not DirectionKernel:
            return None
        return cls(as_values(kernel.direction)[: frame.inputs]), kernel.base_kernel
