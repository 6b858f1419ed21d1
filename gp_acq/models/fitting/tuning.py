"""Choosing one output's hyperparameters: where descents start, and which of their ends wins."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from gpytorch.kernels import Kernel

from gp_acq.kernels.gradient import GradientKernel
from gp_acq.models.fitting.descent import descend
from gp_acq.models.fitting.family import KernelFamily, is_low_rank, split_scale
from gp_acq.models.fitting.frame import default_kernel
from gp_acq.models.fitting.likelihood import Estimate, Likelihood
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.stationary import StationaryFamily, make_family
from gp_acq.models.fitting.structure import Structure

MOST_TUNED = 1500
"""Hyperparameters are learned from at most so many rows. More would hardly change them."""

_SMOOTHNESS = (math.inf, 2.5, 1.5)  # The default kernels: RBF, and Matérn with these ν.
_COARSE_ROWS = 250
# How far above the best optimum a start's loss may be and still get a descent. With few runs,
# where modes are many and descents cheap, most starts are this close.
_MARGIN = 30.0
_INERT = 2.0  # Log lengthscales this far above the data's extent are near a plateau of the loss.


def fit_default_kernel(data: Observations, warm: Fitted | None, restarts: int, seed: int) -> Fitted:
    """Climb the ladder of default kernels from the last winner, until no neighbour is likelier."""
    fits: dict[int, Fitted] = {}
    nu = math.inf if warm is None else warm.structure.nu
    best = _SMOOTHNESS.index(nu) if nu in _SMOOTHNESS else 0
    while new := [i for i in range(len(_SMOOTHNESS)) if abs(i - best) <= 1 and i not in fits]:
        for i in new:
            kernel = default_kernel(_SMOOTHNESS[i], data.U.shape[1])
            fits[i] = fit_kernel(kernel, data, warm, restarts, seed)
        best = min(fits, key=lambda i: fits[i].cost)
    return fits[best].as_structure(data)


def fit_kernel(
    kernel: Kernel, data: Observations, warm: Fitted | None, restarts: int, seed: int
) -> Fitted:
    """Fit one kernel. A dense one learns its values from a sample, if the runs are very many."""
    if len(data.y) > MOST_TUNED and not is_low_rank(kernel, data.U):
        data = data.sample(MOST_TUNED * len(data.U) // len(data.y))
    family, likelihood = _likelihood(kernel, data)
    return _result(family, _optimum(kernel, family, likelihood, warm, restarts, seed))


def prior_for_constant(kernel: Kernel | None, data: Observations, others_vary: bool) -> Fitted:
    """A prior for an output that has not varied, whose likelihood has no maximum.

    It stays unsure between the runs, so that a design goes on exploring. If other outputs do
    vary, it is flat instead, or its made-up variance would take over the design.
    """
    own = default_kernel(2.5, data.U.shape[1]) if kernel is None else kernel
    family, likelihood = _likelihood(own, data, profile=False)
    lengths = family.upper if others_vary else family.centre - 1
    x = likelihood.pack(np.where(family.is_length, lengths, family.centre), 0.0)
    fitted = _result(family, _checked(likelihood(x)))
    return fitted.as_structure(data) if kernel is None else fitted


def _optimum(
    kernel: Kernel,
    family: KernelFamily,
    likelihood: Likelihood,
    warm: Fitted | None,
    restarts: int,
    seed: int,
) -> Estimate:
    """Descend from cold, and then see whether `warm` or a random start does better.

    A descent from `warm` cannot replace the cold ones. An input that fewer runs showed as inert
    has no gradient left, so its effect would be taken for noise for good.
    """
    data, starts = likelihood.data, _cold_starts(likelihood)
    if len(data.y) > _COARSE_ROWS and len(data.U) > 50:
        starts.insert(0, _coarse_start(kernel, likelihood))
    best = _best_descent(likelihood, starts, _MARGIN)
    noisy = best is not None and (best.x[likelihood.nuggets] > math.log(1e-6)).any()
    if noisy and not family.is_length.all() and not family.low_rank:
        # Mehler's kernel tells fine structure from noise only at high decays and no nugget. That
        # start is far outside the margin, even where it leads to the best mode.
        theta = starts[0][likelihood.theta]
        sharp = likelihood.pack(np.where(family.is_length, theta, family.centre + 3), 1e-9)
        best = _best_descent(likelihood, [sharp], math.inf, best)
    if warm is not None:
        # Other kernels have modes, such as periods, that the cold starts miss and more runs move.
        margin = 0.0 if isinstance(family, StationaryFamily) else math.inf
        best = _best_descent(likelihood, [_warm_start(warm, family, likelihood)], margin, best)
    if restarts:
        best = _best_descent(likelihood, _random_starts(likelihood, restarts, seed), math.inf, best)
    return _checked(best)


def _result(family: KernelFamily, estimate: Estimate) -> Fitted:
    """The values at an estimate, in the family's own copy of the kernel."""
    likelihood = estimate.likelihood
    family.write(family.U.new_tensor(estimate.x[likelihood.theta]))
    kernel = family.kernel if likelihood.data.output.dY is None else family.kernel.base_kernel
    return Fitted.at(estimate, Structure(), kernel)


def _coarse_start(kernel: Kernel, likelihood: Likelihood) -> np.ndarray:
    """Most steps are spent in getting near the optimum, and a quarter of the runs can do that.

    They may miss a weak input or a little noise, so both are put back within reach.
    """
    data, family = likelihood.data, likelihood.family
    quarter = data.thinned(len(data.U) // 4)
    x = _optimum(kernel, *_likelihood(kernel, quarter), warm=None, restarts=0, seed=0).x
    longest = np.where(family.is_length, family.centre + _INERT, np.inf)
    x[likelihood.theta] = np.minimum(x[likelihood.theta], longest)
    return likelihood.lifted(x.clip(likelihood.lower, likelihood.upper))


def _best_descent(
    likelihood: Likelihood,
    starts: Iterable[np.ndarray],
    margin: float,
    best: Estimate | None = None,
) -> Estimate | None:
    """Improve on `best` by a descent from each start whose loss is within `margin` of it."""
    # At 100 runs the time goes into dispatching small operations, which this mode makes cheaper.
    with torch.inference_mode(not likelihood.family.needs_autograd):
        for x in starts:
            start = likelihood(x)
            if start is not None and (best is None or start.loss < best.loss + margin):
                end = descend(likelihood, start)[0]
                best = end if best is None or end.loss < best.loss else best
    return best


def _cold_starts(likelihood: Likelihood) -> list[np.ndarray]:
    """Starts that need no earlier fit, the most dependable first.

    That one has a lengthscale near the spacing of the runs, and some noise. From longer
    lengthscales, a descent takes fine structure for noise. From a tiny nugget, it interpolates
    real noise, since the gradient in the log of the nugget has vanished.
    """
    family = likelihood.family
    n, d = likelihood.data.U.shape
    short, long = math.log(0.8) - math.log(n) / d, math.log(0.7 * math.sqrt(d))
    # A shift of the log lengthscales, a shift of the other parameters, and a nugget.
    rungs = [(short, 0, 3e-2), (short, 0, 1e-9), ((short + long) / 2, 0, 1e-9)]
    starts = []
    if not isinstance(family, StationaryFamily):
        # Wendland's lengthscale is a whole support, and Mehler's decay stands in for one.
        rungs += [(short + 1.5, 0, 3e-2), (long + 1.5, 0, 1e-9)]
        if not family.is_length.all():
            rungs += [(short, 3, 3e-2), (short, -3, 3e-2)]
        starts = [likelihood.pack(family.initial, 1e-3)]
    starts[:0] = [
        likelihood.pack(family.centre + np.where(family.is_length, length, other), nugget)
        for length, other, nugget in rungs
    ]
    return list({x.tobytes(): x for x in starts}.values())


def _random_starts(likelihood: Likelihood, count: int, seed: int) -> list[np.ndarray]:
    """Starts scattered around the dependable one, with nuggets of any size."""
    family, rng = likelihood.family, np.random.default_rng(seed)
    centre = _cold_starts(likelihood)[0][likelihood.theta] + family.is_length
    return [
        likelihood.pack(rng.normal(centre, 1.0), 10 ** rng.uniform(-9, -1)) for _ in range(count)
    ]


def _likelihood(
    kernel: Kernel, data: Observations, profile: bool = True
) -> tuple[KernelFamily, Likelihood]:
    base, variance = split_scale(kernel)
    joint = base if data.output.dY is None else GradientKernel(base)
    family = make_family(joint, data.U, data.extent)
    return family, Likelihood(family, data, own_scale=variance is None, profile=profile)


def _warm_start(warm: Fitted, family: KernelFamily, likelihood: Likelihood) -> np.ndarray:
    data = likelihood.data
    prefix = "" if data.output.dY is None else "base_kernel."
    theta = family.theta_of(warm.kernel(data), prefix)
    variance = warm.scale(data)
    nuggets = warm.run_noise(data) / variance / family.row_scales(theta)
    return likelihood.pack(theta, nuggets[data.learns].cpu().numpy(), variance)


def _checked(estimate: Estimate | None) -> Estimate:
    if estimate is None:
        raise ValueError(
            "The kernel's matrix on X is not finite and positive definite. Check that the kernel "
            "is valid for these inputs, which it sees scaled unless scale_inputs=False."
        )
    return estimate
