"""What the parts share that add a second kernel: K becomes (1 − w) K + w K₂."""

from abc import abstractmethod
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from gp_acq.models.fitting.frame import Frame
from gp_acq.models.fitting.gram import Gram
from gp_acq.models.parts.base import KernelPart, as_values


class Term(KernelPart):
    """The values of K₂, and then the logit of w. It sees the inputs before any learned map."""

    @abstractmethod
    def gram(self, U: Tensor, values: np.ndarray, frame: Frame) -> Gram:
        """K₂ on the `n x d` points, as a function of its own values."""

    @abstractmethod
    def second(self, frame: Frame) -> Kernel:
        """K₂ as a GPyTorch kernel."""

    @classmethod
    @abstractmethod
    def values_of(cls, second: Kernel) -> np.ndarray | None:
        """The inverse, or `None` for a kernel of another kind."""

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        logit = frame.tensor(self.values)[-1]
        first, second = (ScaleKernel(term).to(frame.box) for term in (kernel, self.second(frame)))
        first.outputscale, second.outputscale = logit.neg().sigmoid(), logit.sigmoid()
        return AdditiveKernel(first, second)

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        if (
            type(kernel) is not AdditiveKernel
            or list(map(type, kernel.kernels)) != [ScaleKernel] * 2
        ):
            return None
        first, second = kernel.kernels
        if (values := cls.values_of(second.base_kernel)) is None:
            return None
        logit = torch.log(second.outputscale / first.outputscale)
        return cls(np.append(values, as_values(logit))), first.base_kernel
