"""The default kernels, with their derivatives written out."""

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from gp_acq.models.fitting.coordinates import is_positive
from gp_acq.models.fitting.family import Family, Gram


class StationaryFamily(Family):
    """A plain RBF or Matérn kernel. Without autograd it is several times faster."""

    low_rank = False

    def __init__(self, kernel: Kernel, U: Tensor, extent: Tensor) -> None:
        super().__init__(kernel, U, extent)
        self.needs_autograd = self.has_priors
        self.nu = getattr(kernel, "nu", math.inf)
        self.centred, self.ones = U - U.mean(0), U.new_ones(len(U))

    @staticmethod
    def covers(kernel: Kernel) -> bool:
        """Whether `kernel` is plain enough for this class."""
        if type(kernel) is not RBFKernel and (type(kernel) is not MaternKernel or kernel.nu < 1):
            return False
        constraint = kernel.raw_lengthscale_constraint
        free = kernel.raw_lengthscale.requires_grad and is_positive(constraint)
        return free and kernel.active_dims is None and constraint.lower_bound == 0

    def row_scales(self, theta: np.ndarray) -> Tensor:
        """The prior variance, which is 1."""
        return self.ones[:1]

    def gram(self, theta: np.ndarray) -> Gram:
        """The kernel matrix at θ, the log lengthscales."""
        rate = 1.0 if self.nu == math.inf else math.sqrt(2 * self.nu)
        Z = self.centred * self.U.new_tensor(rate * np.exp(-theta))
        squares = Z.square()
        norms = squares.sum(1)
        r2 = torch.addmm(norms, Z, Z.T, alpha=-2).add_(norms[:, None]).fill_diagonal_(0)
        # `slope` is −k′(r) / r. The clamps keep clear of subnormal numbers, which are very slow.
        if self.nu == math.inf:
            R = slope = r2.clamp_(0, 120).mul_(-0.5).exp_()
        else:
            r = r2.clamp_(0, 3600).sqrt()
            decay = r.neg().exp_()
            linear = r.add_(1).mul_(decay)
            if self.nu == 1.5:
                R, slope = linear, decay
            else:
                R, slope = torch.addcmul(linear, r2, decay, value=1 / 3), linear.div_(3)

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
