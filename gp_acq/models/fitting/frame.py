"""The columns that a kernel, or a part of one, sees."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor
from torch.nn.functional import pad

from gp_acq._torch import without_column


class Frame(NamedTuple):
    """D columns: first those that stand for inputs, and then any that parts have added.

    Attributes:
        box: Their `2 x D` bounds.
        log_extent: The logarithms of the runs' D ranges.
        labelled: For each column that stands for an input, whether that is a category.
        numbered: For each category whose labels are numbers, its columns and those numbers.
        nu: The smoothness of the structure that they belong to.
        fidelity: The column that runs from 0 to 1 over a simulator's levels, and their number.
    """

    box: Tensor
    log_extent: np.ndarray
    labelled: tuple[bool, ...]
    numbered: Mapping[tuple[int, ...], Sequence[float]]
    nu: float = math.inf
    fidelity: tuple[int, int] | None = None

    @property
    def width(self) -> int:
        """D."""
        return len(self.log_extent)

    @property
    def inputs(self) -> int:
        """How many of the columns stand for inputs."""
        return len(self.labelled)

    @property
    def centre(self) -> Tensor:
        """The middle of the box, in those columns."""
        return self.box[:, : self.inputs].mean(0)

    def with_column(self) -> "Frame":
        """With one more column, whose range is about 0 to 1."""
        box = torch.cat([self.box, self.box.new_tensor([[0], [1]])], 1)
        return self._replace(box=box, log_extent=np.append(self.log_extent, 0.0))

    def without_fidelity(self) -> "Frame":
        """The other columns."""
        assert self.fidelity is not None
        column = self.fidelity[0]
        return Frame(
            without_column(self.box, column),
            np.delete(self.log_extent, column),
            self.labelled[:column] + self.labelled[column + 1 :],
            {tuple(j - (j > column) for j in key): labels for key, labels in self.numbered.items()},
            self.nu,
        )

    def padded(self, coefficients: Tensor) -> Tensor:
        """Coefficients of the inputs, with zeros for the added columns."""
        return pad(coefficients, (0, self.width - self.inputs))

    def tensor(self, values: np.ndarray) -> Tensor:
        """In the dtype and on the device of the fit."""
        return self.box.new_tensor(values)


def default_kernel(nu: float, d: int) -> Kernel:
    """RBF for an infinite ν and otherwise Matérn, with a lengthscale for each of d inputs."""
    return RBFKernel(ard_num_dims=d) if nu == math.inf else MaternKernel(nu, ard_num_dims=d)
