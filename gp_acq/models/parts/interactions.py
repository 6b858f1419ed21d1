"""Inputs whose effects merely add up."""

from typing import Self

import numpy as np
from gpytorch.kernels import Kernel

from gp_acq.kernels.interaction import SHARE_SPREAD, InteractionKernel
from gp_acq.models.fitting.frame import Frame, default_kernel
from gp_acq.models.parts.base import Clues, KernelPart, Prior, as_values


class Interactions(KernelPart):
    """The logits of an `InteractionKernel`'s shares. That kernel takes the radial one's place."""

    name = "interactions"

    def prior(self, frame: Frame) -> Prior:
        return Prior.of(np.zeros(frame.width), SHARE_SPREAD, 12.0)

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return [cls(np.ones(clues.frame.width))] if clues.frame.inputs > 1 else []

    def widened(self, column: int, relief: float) -> Self:
        return self.at(np.insert(self.values, column, 0.0))

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        product = InteractionKernel(frame.nu, ard_num_dims=frame.width).to(frame.box)
        product.raw_share.data[0] = frame.tensor(self.values)
        return product

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        if type(kernel) is not InteractionKernel:
            return None
        return cls(as_values(kernel.raw_share)), default_kernel(kernel.nu, frame.width)
