"""Faster change at one end of an input."""

import math
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.mapped import WARP_SPREAD, WarpedKernel, warp
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues, Map, Prior, as_values

_FEW = 5  # More inputs than this share the room to bend that this many have.
_NOTABLE = 0.5  # A weaker warp goes unmentioned.


class InputWarps(Map):
    """A `WarpedKernel`'s strength for each input. Columns that other parts added stay straight."""

    name = "inputs"

    def prior(self, frame: Frame) -> Prior:
        spread = WARP_SPREAD * math.sqrt(min(_FEW / frame.inputs, 1))
        return Prior.of(np.zeros(frame.inputs), spread, 8.0)

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return [cls(np.zeros(clues.frame.inputs))]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        ends = [
            f"{name} at its {'low' if self.values[i] > 0 else 'high'} end"
            for i, name in names.items()
            if abs(self.values[i]) > _NOTABLE and not frame.labelled[i]
        ]
        return f"It is modelled in finest detail with {', '.join(ends)}." if ends else None

    def move(self, Z: Tensor, values: Tensor, frame: Frame) -> Tensor:
        d = frame.inputs
        warped = warp(Z[..., :d], values, *frame.box[:, :d])
        return warped if d == frame.width else torch.cat([warped, Z[..., d:]], -1)

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        warped = WarpedKernel(kernel, bounds=frame.box, ard_num_dims=frame.width).to(frame.box)
        warped.strength.data[0, : frame.inputs] = frame.tensor(self.values)
        return warped

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        if type(kernel) is not WarpedKernel:
            return None
        return cls(as_values(kernel.strength)[: frame.inputs]), kernel.base_kernel
