"""The default kernels, with their derivatives written out."""

import numpy as np
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from gp_acq.kernels.profiles import matern_profile
from gp_acq.models.fitting.coordinates import is_positive
from gp_acq.models.fitting.family import KernelFamily
from gp_acq.models.fitting.gram import Gram, stationary_gram


class StationaryFamily(KernelFamily):
    """A plain RBF or Matérn kernel. Without autograd it is several times faster."""

    low_rank = False

    def __init__(self, kernel: Kernel, U: Tensor, extent: Tensor) -> None:
        super().__init__(kernel, U, extent)
        self.needs_autograd = self.has_priors
        profile = matern_profile(kernel)
        assert profile
        self.profile = profile

    @staticmethod
    def covers(kernel: Kernel) -> bool:
        """Whether `kernel` is plain enough for this class."""
        profile = matern_profile(kernel)
        # A subclass may have more parameters.
        if type(kernel) not in (RBFKernel, MaternKernel) or not profile or profile.nu < 1:
            return False
        constraint = kernel.raw_lengthscale_constraint
        free = kernel.raw_lengthscale.requires_grad and is_positive(constraint)
        return free and kernel.active_dims is None and constraint.lower_bound == 0

    def row_scales(self, theta: np.ndarray) -> Tensor:
        """The prior variance, which is 1."""
        return self.U.new_ones(1)

    def gram(self, theta: np.ndarray) -> Gram:
        """The kernel matrix at θ, the log lengthscales."""
        return stationary_gram(self.U, theta, self.profile)


def make_family(kernel: Kernel, U: Tensor, extent: Tensor) -> KernelFamily:
    """The fastest family for `kernel`."""
    family = StationaryFamily if StationaryFamily.covers(kernel) else KernelFamily
    return family(kernel, U, extent)
