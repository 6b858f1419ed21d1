"""The default kernels, with their derivatives written out."""

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from gp_acq.kernels.profiles import matern_profile
from gp_acq.models.fitting.coordinates import is_positive
from gp_acq.models.fitting.family import Family, Gram


class StationaryFamily(Family):
    """A plain RBF or Matérn kernel. Without autograd it is several times faster."""

    low_rank = False

    def __init__(self, kernel: Kernel, U: Tensor, extent: Tensor) -> None:
        super().__init__(kernel, U, extent)
        self.needs_autograd = self.has_priors
        profile = matern_profile(kernel)
        assert profile
        self.profile = profile
        self.centred, self.ones = U - U.mean(0), U.new_ones(len(U))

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
        return self.ones[:1]

    def gram(self, theta: np.ndarray) -> Gram:
        """The kernel matrix at θ, the log lengthscales."""
        Z = self.centred * self.U.new_tensor(self.profile.rate * np.exp(-theta))
        squares = Z.square()
        norms = squares.sum(1)
        r2 = torch.addmm(norms, Z, Z.T, alpha=-2).add_(norms[:, None]).fill_diagonal_(0)
        R, slope = self.profile.evaluate_(r2.clamp_(0, self.profile.far))

        def pullback(W: Tensor, *_: Tensor) -> np.ndarray:
            M = W.mul_(slope).fill_diagonal_(0)
            terms = 2 * (M.sum(1) @ squares - (Z * (M @ Z)).sum(0)).cpu().numpy()
            return terms if len(theta) > 1 else terms.sum(keepdims=True)

        def tangents(a: Tensor, _: Tensor) -> Tensor:
            # Σ_j slope_ij (z_ik − z_jk)² a_j, with the square expanded.
            a, d = a[:, None], Z.shape[1]
            sums = slope @ (torch.cat([self.ones[:, None], Z, squares], 1) * a)
            plain, first, second = sums.split_with_sizes([1, d, d], 1)
            terms = second.addcmul_(squares, plain).addcmul_(Z, first, value=-2)
            return terms if len(theta) > 1 else terms.sum(1, keepdim=True)

        return Gram(R, 0.0, self.ones, False, pullback, tangents)


def make_family(kernel: Kernel, U: Tensor, extent: Tensor) -> Family:
    """The fastest family for `kernel`."""
    return (StationaryFamily if StationaryFamily.covers(kernel) else Family)(kernel, U, extent)
