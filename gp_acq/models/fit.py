"""Fitting an emulator that is accurate for deterministic and for noisy simulators."""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from gp_acq._checks import as_count, as_points
from gp_acq._random import resolve_seed
from gp_acq.domains import as_domain
from gp_acq.kernels.gradient import GradientKernel
from gp_acq.models._assembly import Hyperparameters, assemble, read, unwrap
from gp_acq.models._families import make_family
from gp_acq.models._likelihood import Estimate, Likelihood
from gp_acq.models._observations import Observations, input_box, split_outputs
from gp_acq.models._search import cold_starts, random_starts, search
from gp_acq.models.gradient import GradientEnhancedGP

_SMOOTHNESS = (math.inf, 2.5, 1.5)  # The default kernels: RBF, and Matérn with these ν.
_COARSE_ROWS = 250


def fit_model(
    X: Any,
    Y: Any,
    bounds: Any,
    *,
    kernel: Kernel | None = None,
    noise: Any = None,
    dY: Any = None,
    warm_start: Model | None = None,
    optimize: bool = True,
    restarts: int = 0,
    scale_inputs: bool = True,
    seed: int | None = None,
) -> Model:
    """Fit a Gaussian process to each output.

    It maximizes the likelihood, with the constant mean and the variance profiled out (Zhu and Li,
    5 to 7) and weak priors on the lengthscales and the noise. The noise may fall to the rounding
    level of the kernel's matrix: about 1e-13 of the prior variance in float64, and 5e-5 in float32.

    Args:
        X: `n x d` inputs. The model takes their dtype and device.
        Y: `n` or `n x m` results.
        bounds: `2 x d` bounds, or a domain.
        kernel: Any GPyTorch kernel. A copy is fitted: its parameters that require gradients, and a
            scale. It sees the bounds as the unit cube, or a `Normal` domain as standard normal.
            The default is the likeliest of RBF, Matérn 5/2 and Matérn 3/2, with a lengthscale
            for each input.
        noise: The noise variance of Y, in its own units: `None` to learn it, 0 for a deterministic
            simulator, a number, `n` or `n x m` for each run, or `1 x m` for each output.
        dY: `n x d` or `n x m x d` gradients. Their noise is learned, unless `noise` is 0.
        warm_start: An earlier model of the same outputs, whose hyperparameters are the first start.
        optimize: If false, keep the hyperparameters of `warm_start` and only change the data.
        restarts: Descents from random starts, on top of the usual ones. They help kernels whose
            likelihood has many modes, such as periodic ones.
        scale_inputs: If false, the kernel sees X in the user's units.
        seed: Fixes the random starts. Nothing else is random.

    Returns:
        A `SingleTaskGP`, or with `dY` a `GradientEnhancedGP`, in eval mode. For several outputs,
        a `ModelListGP` of those. It takes and predicts in the user's units.
    """
    domain = as_domain(bounds)
    X = as_points(X, "X", domain.dim).clone()
    outputs = split_outputs(X, Y, dY, noise)
    earlier = _earlier_models(warm_start, len(outputs), domain.dim, optimize)
    seed = resolve_seed(seed) if as_count(restarts, "restarts", minimum=0) else 0
    box = input_box(domain, X) if scale_inputs else None
    constant = [output.is_constant() for output in outputs]

    models = []
    # GPyTorch makes tensors on the default device. Overriding it slows every call, so do it rarely.
    device = nullcontext() if torch.get_default_device() == X.device else X.device
    with device, torch.inference_mode(False), torch.enable_grad():
        for output, model, is_constant in zip(outputs, earlier, constant, strict=True):
            data = Observations(output, box)
            if kernel is not None:
                _check_kernel(kernel, data)
            warm = None if model is None else read(model, data)
            if warm is not None and not optimize:
                fit = _keep(warm, data)
            elif is_constant:
                fit = _guess(kernel or _default_kernel(2.5, domain.dim), data, not all(constant))
            elif kernel is None:
                fit = _choose(data, warm, restarts, seed)
            else:
                fit = _optimize(kernel, data, warm, restarts, seed)
            models.append(assemble(fit.hyperparameters(), data, fit.likelihood.family.low_rank))
    return models[0] if len(models) == 1 else ModelListGP(*models).eval()


class _Fit(NamedTuple):
    likelihood: Likelihood
    estimate: Estimate

    def hyperparameters(self) -> Hyperparameters:
        likelihood, estimate, family = self.likelihood, self.estimate, self.likelihood.family
        family.write(family.U.new_tensor(estimate.x[likelihood.theta]))
        kernel = family.kernel
        if likelihood.data.output.dY is not None:
            kernel = kernel.base_kernel
        variance = None if likelihood.own_scale else estimate.variance
        return Hyperparameters(kernel, variance, estimate.mean, estimate.noise)


def _choose(data: Observations, warm: Hyperparameters | None, restarts: int, seed: int) -> _Fit:
    """Fit the default kernel that won last time and its neighbours, until one beats both of its."""
    fits: dict[int, _Fit] = {}
    nu = math.inf if warm is None else getattr(warm.kernel, "nu", math.inf)
    best = _SMOOTHNESS.index(nu) if nu in _SMOOTHNESS else 0
    while new := [i for i in range(len(_SMOOTHNESS)) if abs(i - best) <= 1 and i not in fits]:
        for i in new:
            kernel = _default_kernel(_SMOOTHNESS[i], data.U.shape[1])
            fits[i] = _optimize(kernel, data, warm, restarts, seed)
        best = min(fits, key=lambda i: fits[i].estimate.loss)
    return fits[best]


def _optimize(
    kernel: Kernel, data: Observations, warm: Hyperparameters | None, restarts: int, seed: int
) -> _Fit:
    likelihood = _likelihood(kernel, data)
    starts = cold_starts(likelihood)
    if warm is None and len(data.y) > _COARSE_ROWS and len(data.U) > 50:
        # Most steps are spent in getting near the optimum, and a quarter of the runs can do that.
        rough = _optimize(kernel, data.thinned(4), None, 0, seed).estimate.x
        best = search(likelihood, [rough.clip(likelihood.lower, likelihood.upper), *starts])
    elif warm is None:
        best = search(likelihood, starts)
    else:
        best = search(likelihood, [likelihood.lifted(likelihood.pack(*_values(warm, likelihood))), *starts[:WN]], WM)
    if restarts:
        starts = [] if best is None else [best.x]
        best = search(likelihood, starts + random_starts(likelihood, restarts, seed), math.inf)
    return _Fit(likelihood, _checked(best))


WN = 3
WM = 10


def _keep(warm: Hyperparameters, data: Observations) -> _Fit:
    likelihood = _likelihood(warm.kernel, data, profile=False)
    theta, nugget, variance = _values(warm, likelihood)
    x = likelihood.pack(theta, nugget, variance)
    x[likelihood.theta], x[-1] = theta, math.log(variance)  # Even if they are out of bounds now.
    return _Fit(likelihood, _checked(likelihood(x))._replace(mean=warm.mean))


def _guess(kernel: Kernel, data: Observations, others_vary: bool) -> _Fit:
    """A prior for an output that has not varied, whose likelihood has no maximum.

    It stays unsure between the runs, so that a design goes on exploring. If other outputs do
    vary, it is flat instead, or its made-up variance would take over the design.
    """
    likelihood = _likelihood(kernel, data, profile=False)
    family = likelihood.family
    lengths = family.upper if others_vary else family.centre - 1
    x = likelihood.pack(np.where(family.is_length, lengths, family.centre), 0.0)
    return _Fit(likelihood, _checked(likelihood(x)))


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


def _check_kernel(kernel: Any, data: Observations) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, such as RBFKernel(), not {kernel!r}.")
    U, base = data.U, unwrap(kernel)[0]
    if kernel.batch_shape or base.num_outputs_per_input(U, U) != 1:
        raise ValueError(
            "kernel must describe one output and have no batch shape. Each output gets its own "
            "copy. For gradients, pass the kernel of the value, and dY."
        )
    if base.active_dims is None and base.ard_num_dims not in (None, 1, U.shape[1]):
        raise ValueError(
            f"kernel has ard_num_dims={base.ard_num_dims}, but X has {U.shape[1]} inputs."
        )
    points = getattr(base, "inducing_points", None)
    if (
        data.normalize is not None
        and isinstance(points, Tensor)
        and points.shape[1:] == U.shape[1:]
    ):

        def miss(inputs: Tensor) -> float:
            return float((points.detach().to(U).mean(0) - inputs.mean(0)).abs().max())

        if miss(U) > 0.4 and miss(data.output.X) < miss(U) / 2:
            raise ValueError(
                "The inducing points seem to be in the units of X, but the kernel sees scaled "
                "inputs. Scale them too, or pass scale_inputs=False."
            )


def _earlier_models(warm_start: Any, m: int, d: int, optimize: bool) -> list[Model | None]:
    if warm_start is None:
        if not optimize:
            raise ValueError("optimize=False keeps the hyperparameters of warm_start. Pass one.")
        return [None] * m
    models = list(warm_start.models) if isinstance(warm_start, ModelListGP) else [warm_start]
    for model in models:
        if not isinstance(model, SingleTaskGP | GradientEnhancedGP) or model.train_targets.ndim > 1:
            raise TypeError(
                "warm_start must be a model from fit_model, or a SingleTaskGP with one output "
                f"and no batch, not this {type(model).__name__}."
            )
    if (shape := (len(models), models[0].train_inputs[0].shape[-1])) != (m, d):
        raise ValueError(
            f"warm_start has {shape[0]} output(s) and {shape[1]} input(s), but the data have "
            f"{m} and {d}. Leave it out to fit from cold."
        )
    return models
