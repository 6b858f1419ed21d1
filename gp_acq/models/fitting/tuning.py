"""The ways to choose one output's hyperparameters."""

import math
from typing import NamedTuple

import numpy as np
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel

from gp_acq.kernels.gradient import GradientKernel
from gp_acq.models.fitting.assembly import Hyperparameters, unwrap
from gp_acq.models.fitting.likelihood import Estimate, Likelihood
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.search import cold_starts, random_starts, search
from gp_acq.models.fitting.stationary import make_family

_SMOOTHNESS = (math.inf, 2.5, 1.5)  # The default kernels: RBF, and Matérn with these ν.
_COARSE_ROWS = 250
# How far above the best optimum a start's loss may be and still get a descent. With few runs,
# where modes are many and descents cheap, most starts are this close.
_MARGIN, _WARM_MARGIN = 30.0, 10.0


class Fit(NamedTuple):
    """A likelihood, and the point on it that was chosen."""

    likelihood: Likelihood
    estimate: Estimate

    def hyperparameters(self) -> Hyperparameters:
        """The chosen values, in the family's own copy of the kernel."""
        likelihood, estimate, family = self.likelihood, self.estimate, self.likelihood.family
        family.write(family.U.new_tensor(estimate.x[likelihood.theta]))
        kernel = family.kernel
        if likelihood.data.output.dY is not None:
            kernel = kernel.base_kernel
        variance = None if likelihood.own_scale else estimate.variance
        return Hyperparameters(kernel, variance, estimate.mean, estimate.noise)


def choose(data: Observations, warm: Hyperparameters | None, restarts: int, seed: int) -> Fit:
    """Climb the ladder of default kernels from the last winner, until no neighbour is likelier."""
    fits: dict[int, Fit] = {}
    nu = math.inf if warm is None else getattr(warm.kernel, "nu", math.inf)
    best = _SMOOTHNESS.index(nu) if nu in _SMOOTHNESS else 0
    while new := [i for i in range(len(_SMOOTHNESS)) if abs(i - best) <= 1 and i not in fits]:
        for i in new:
            kernel = _default_kernel(_SMOOTHNESS[i], data.U.shape[1])
            fits[i] = tune(kernel, data, warm, restarts, seed)
        best = min(fits, key=lambda i: fits[i].estimate.loss)
    return fits[best]


def tune(
    kernel: Kernel, data: Observations, warm: Hyperparameters | None, restarts: int, seed: int
) -> Fit:
    """Fit one kernel, from `warm` if there is one and from the cold starts in any case."""
    likelihood = _likelihood(kernel, data)
    starts, margin = cold_starts(likelihood), _MARGIN
    if warm is not None:
        first = likelihood.lifted(likelihood.pack(*_values(warm, likelihood)))
        starts, margin = [first, *starts], _WARM_MARGIN
    elif len(data.y) > _COARSE_ROWS and len(data.U) > 50:
        # Most steps are spent in getting near the optimum, and a quarter of the runs can do that.
        rough = tune(kernel, data.thinned(4), None, 0, seed).estimate.x
        starts = [rough.clip(likelihood.lower, likelihood.upper), *starts]
    best = search(likelihood, starts, margin)
    if restarts:
        best = search(likelihood, random_starts(likelihood, restarts, seed), math.inf, best)
    return Fit(likelihood, _checked(best))


def keep(warm: Hyperparameters, data: Observations) -> Fit:
    """The values of `warm`, with more nugget only if the new runs need it."""
    likelihood = _likelihood(warm.kernel, data, profile=False)
    theta, nugget, variance = _values(warm, likelihood)
    x = likelihood.pack(theta, nugget, variance)
    x[likelihood.theta], x[-1] = theta, math.log(variance)  # Even if they are out of bounds now.
    return Fit(likelihood, _checked(likelihood(x))._replace(mean=warm.mean))


def guess(kernel: Kernel | None, data: Observations, others_vary: bool) -> Fit:
    """A prior for an output that has not varied, whose likelihood has no maximum.

    It stays unsure between the runs, so that a design goes on exploring. If other outputs do
    vary, it is flat instead, or its made-up variance would take over the design.
    """
    kernel = _default_kernel(2.5, data.U.shape[1]) if kernel is None else kernel
    likelihood = _likelihood(kernel, data, profile=False)
    family = likelihood.family
    lengths = family.upper if others_vary else family.centre - 1
    x = likelihood.pack(np.where(family.is_length, lengths, family.centre), 0.0)
    return Fit(likelihood, _checked(likelihood(x)))


def _likelihood(kernel: Kernel, data: Observations, profile: bool = True) -> Likelihood:
    base, variance = unwrap(kernel)
    joint = base if data.output.dY is None else GradientKernel(base)
    family = make_family(joint, data.U, data.extent)
    return Likelihood(family, data, own_scale=variance is None, profile=profile)


def _values(warm: Hyperparameters, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray, float]:
    """θ, the learned nuggets and the variance of an earlier model."""
    family, data, variance = likelihood.family, likelihood.data, warm.variance or 1.0
    plain = data.output.dY is None
    theta = family.read(warm.kernel, prefix="" if plain else "base_kernel.")
    relative = warm.noise / variance / family.row_scales(theta)
    return theta, relative[data.learns].cpu().numpy(), variance


def _default_kernel(nu: float, d: int) -> Kernel:
    return RBFKernel(ard_num_dims=d) if nu == math.inf else MaternKernel(nu, ard_num_dims=d)


def _checked(estimate: Estimate | None) -> Estimate:
    if estimate is None:
        raise ValueError(
            "The kernel's matrix on X is not finite and positive definite. Check that the kernel "
            "is valid for these inputs, which it sees scaled unless scale_inputs=False."
        )
    return estimate
