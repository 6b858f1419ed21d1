"""Categories whose labels are numbers, read as those numbers."""

from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.augmented import LinearMapKernel
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues, Map


class Order(Map):
    """It has no values. The columns of each such category become one, from 0 to 1."""

    name = "order"

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return [cls(np.zeros(0))] if clues.frame.numbered else []

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        ordered = [names[columns[0]] for columns in frame.numbered if columns[0] in names]
        return f"The levels of {', '.join(ordered)} act as numbers." if ordered else None

    def after(self, frame: Frame) -> Frame:
        kept, merged = _kept(frame), [columns[0] for columns in frame.numbered]
        log_extent = frame.log_extent.copy()
        log_extent[merged] = 0.0
        labelled = tuple(frame.labelled[j] and j not in merged for j in kept)
        return Frame(frame.box[:, kept], log_extent[kept], labelled, {}, frame.nu)

    def move(self, Z: Tensor, values: Tensor, frame: Frame) -> Tensor:
        return Z @ _matrix(frame)

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        return LinearMapKernel(kernel, _matrix(frame))

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        return (cls(np.zeros(0)), kernel.base_kernel) if type(kernel) is LinearMapKernel else None


def _kept(frame: Frame) -> list[int]:
    """A category's first column is at its place among the inputs, so those keep their numbers."""
    dropped = {j for columns in frame.numbered for j in columns[1:]}
    return [j for j in range(frame.width) if j not in dropped]


def _matrix(frame: Frame) -> Tensor:
    matrix = torch.eye(frame.width, dtype=frame.box.dtype, device=frame.box.device)
    for columns, labels in frame.numbered.items():
        numbers = np.array(labels, dtype=float)
        matrix[list(columns), columns[0]] = frame.tensor(
            (numbers - numbers.min()) / np.ptp(numbers)
        )
    return matrix[:, _kept(frame)]
