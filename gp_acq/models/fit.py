"""Fitting an emulator that is accurate for deterministic and for noisy simulators."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count, as_points, check_choice
from gp_acq._threads import threads_for
from gp_acq._torch import on_device
from gp_acq.domains import as_domain
from gp_acq.models.fitted import FittedGPList
from gp_acq.models.fitting import tuning
from gp_acq.models.fitting.family import is_low_rank, split_scale
from gp_acq.models.fitting.observations import Observations, split_outputs
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.selection import choose_structure, draft_structure, refit_structure
from gp_acq.models.fitting.varying import FEWEST_RUNS, warn_if_few, with_varying_noise
from gp_acq.models.gradient import GradientEnhancedGP
from gp_acq.models.parts import Clip
from gp_acq.reading import read_coordinates

_MOST_UNPOOLED = 1000
_MOST_ROWS = 20_000  # Of a dense matrix, which then takes 3.2 GB. A fit holds about three.


def fit_model(
    X: Any,
    Y: Any,
    bounds: Any,
    *,
    structure: str | None = None,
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
        X: `n x d` inputs, or a table for a named `Space`. The model takes their dtype and device.
        Y: `n` or `n x m` results.
        bounds: `2 x d` bounds, or a domain.
        structure: `"auto"` also tries warps, interactions, directions, fronts, kinks, a floor and
            a cap, and keeps those that predict best. `"same"` keeps the parts
            of `warm_start` and descends from its values alone, which is far quicker.
        kernel: Any GPyTorch kernel. A copy is fitted: its parameters that require gradients, and a
            scale. It sees the bounds as the unit cube, or a `Normal` domain as standard normal.
            The default is the likeliest of RBF, Matérn 5/2 and Matérn 3/2, with a lengthscale
            for each input.
        noise: The noise variance of Y, in its own units: `None` to learn it, 0 for a deterministic
            simulator, a number, `n` or `n x m` for each run, or `1 x m` for each output.
            `"varying"` learns a noise that depends on the inputs, if the data show one.
        dY: `n x d` or `n x m x d` gradients. Their noise is learned, unless `noise` is 0.
        warm_start: An earlier model of the same outputs, whose hyperparameters are one more start.
        optimize: If false, keep the hyperparameters of `warm_start` and only change the data.
        restarts: Descents from random starts, on top of the usual ones. They help kernels whose
            likelihood has many modes, such as periodic ones.
        scale_inputs: If false, the kernel sees X in the user's units.
        seed: Says which random starts. `None` is 0, and nothing else is random.

    Returns:
        A `SingleTaskGP`, or with `dY` a `GradientEnhancedGP`, in eval mode. For several outputs,
        a `ModelListGP` of those. It takes and predicts in the user's units. With a varying noise, a
        plateau or over 1,000 runs, it has one training row for each distinct point.

    Example:
        >>> fitted = fit_model(X, X**2, box)
        >>> round(fitted.posterior(grid[5:6]).mean.item(), 2)  # At 0.5.
        0.25

    References:
        Zhu and Li (2026), https://arxiv.org/abs/2604.20414
    """
    domain = as_domain(bounds)
    if not isinstance(X, Tensor):
        X = read_coordinates(X, domain, like=domain.bounds if domain.names else None)
    domain.check(X := as_points(X, "X", domain.dim))
    restarts, seed = as_count(restarts, "restarts", 0), as_count(seed or 0, "seed", 0)
    with fitting(X, dY):
        split = split_outputs(X.clone(), Y, dY, noise)
        outputs = [Observations(output, domain, scale_inputs) for output in split]
        if warm_start is None and (not optimize or structure == "same"):
            raise ValueError("optimize=False and structure='same' need a warm_start. Pass one.")
        earlier = _earlier_models(warm_start, len(outputs), domain.dim)
        warm = [Fitted.of(*pair) for pair in zip(earlier, outputs, strict=False)]
        warn_if_few(outputs)
        if not optimize and any(map(_passes_a_limit, warm, outputs)):
            warnings.warn(
                "A result lies beyond the floor or the cap of warm_start, so its hyperparameters "
                "no longer hold. They are fitted again, as with structure='same'.",
                stacklevel=2,
            )
            optimize, structure = True, "same"
        if optimize:
            fits = tune(outputs, warm, structure, kernel, restarts, seed)
        else:
            _check_options(outputs, structure, kernel, warm)
            fits = warm
        return assemble(fits, outputs, needs_pooling(X, noise))


@contextmanager
def fitting(X: Tensor, dY: object = None) -> Iterator[None]:
    """Make all that a model keeps in here, since autograd refuses `inference_mode`'s tensors."""
    rows = len(X) * (1 if dY is None else 1 + X.shape[1])
    with on_device(X.device), torch.inference_mode(False), torch.enable_grad(), threads_for(rows):
        yield


def tune(
    outputs: Sequence[Observations],
    earlier: Sequence[Fitted],
    structure: str | None,
    kernel: Kernel | None,
    restarts: int = 0,
    seed: int = 0,
) -> list[Fitted]:
    """Fit each output. There may be no `earlier` fits. The rest are `fit_model`'s arguments."""
    _check_options(outputs, structure, kernel, earlier if structure == "same" else ())

    def fit(data: Observations, warm: Fitted | None, way: str | None) -> Fitted:
        if kernel is not None:
            return tuning.fit_kernel(kernel, data, warm, restarts, seed)
        if way == "draft":
            return draft_structure(data)
        if way == "auto":
            return choose_structure(data, warm, restarts, seed)
        if way != "same" or warm is None:
            return tuning.fit_default_kernel(data, warm, restarts, seed)
        if warm.is_structured and data.output.dY is None:
            return refit_structure(warm, data)
        fitted = tuning.fit_kernel(warm.kernel(data), data, warm, restarts, seed)
        return fitted.as_structure(data) if warm.own is None else fitted

    found, others_vary = [], not all(data.output.is_constant() for data in outputs)
    for data, warm in zip_longest(outputs, earlier):
        if data.output.is_constant():
            found.append(tuning.prior_for_constant(kernel, data, others_vary))
        elif data.output.varying and len(data.output.X) >= FEWEST_RUNS:
            found.append(with_varying_noise(fit, data, warm, structure))
        else:
            found.append(fit(data, warm, structure))
    return found


def needs_pooling(X: Tensor, noise: object) -> bool:
    """Whether a model's rows must be sites. Otherwise they stay the runs, as in BoTorch."""
    return len(X) > _MOST_UNPOOLED or isinstance(noise, str)


def assemble(fits: Sequence[Fitted], outputs: Sequence[Observations], pool: bool = True) -> Model:
    """The BoTorch model of all outputs. Replicates share a row if `pool`."""
    models = [fitted.model(data, pool) for fitted, data in zip(fits, outputs, strict=True)]
    return models[0] if len(models) == 1 else FittedGPList(*models).eval()


def _passes_a_limit(fitted: Fitted, data: Observations) -> bool:
    clip = fitted.structure.find(Clip)
    return clip is not None and not clip.admits(data)


def _check_size(data: Observations, kernel: Kernel | None) -> None:
    """Refuse runs that are too many for an exact GP, before any work is spent on them."""
    if len(data.y) > _MOST_ROWS and (kernel is None or not is_low_rank(kernel, data.U)):
        what = "distinct runs" if data.output.dY is None else "results and derivatives"
        raise ValueError(
            f"An exact GP takes at most {_MOST_ROWS:,} {what}, but there are {len(data.y):,}. Fit "
            "a sample of them, or pass kernel=gp_acq.kernels.FITCKernel(...) or SORKernel(...)."
        )


def _check_options(
    outputs: Sequence[Observations],
    structure: str | None,
    kernel: Kernel | None,
    kept: Sequence[Fitted],
) -> None:
    """Without a `kernel`, the model will have those of any `kept` fits."""
    check_choice(structure, "structure", (None, "auto", "same"))
    if structure == "auto" and kernel is not None:
        raise ValueError("structure='auto' chooses the kernel, so give either it or a kernel.")
    for data, fitted in zip_longest(outputs, kept):
        if kernel is not None:
            _check_kernel(kernel, data)
        _check_size(data, fitted.own if kernel is None and fitted is not None else kernel)


def _check_kernel(kernel: object, data: Observations) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, such as RBFKernel(), not {kernel!r}.")
    U, base = data.U, split_scale(kernel)[0]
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
    if data.normalize and isinstance(points, Tensor) and points.shape[1:] == U.shape[1:]:

        def miss(inputs: Tensor) -> float:
            return float((points.detach().to(U).mean(0) - inputs.mean(0)).abs().max())

        if miss(U) > 0.4 and miss(data.output.X) < miss(U) / 2:
            raise ValueError(
                "The inducing points seem to be in the units of X, but the kernel sees scaled "
                "inputs. Scale them too, or pass scale_inputs=False."
            )


def _earlier_models(
    warm_start: Model | None, m: int, d: int
) -> list[SingleTaskGP | GradientEnhancedGP]:
    if warm_start is None:
        return []
    models = []
    for model in warm_start.models if isinstance(warm_start, ModelListGP) else [warm_start]:
        if not isinstance(model, SingleTaskGP | GradientEnhancedGP) or model.train_targets.ndim > 1:
            raise TypeError(
                "warm_start must be a model from fit_model, or a SingleTaskGP with one output "
                f"and no batch, not this {type(model).__name__}."
            )
        models.append(model)
    if (shape := (len(models), _width(models[0]))) != (m, d):
        raise ValueError(
            f"warm_start has {shape[0]} output(s) and {shape[1]} input(s), but the data have "
            f"{m} and {d}. Leave it out to fit from cold."
        )
    return models


def _width(model: SingleTaskGP | GradientEnhancedGP) -> int:
    """How many inputs it takes. In eval mode it keeps them as its transform gives them."""
    original = model._original_train_inputs
    return (model.train_inputs[0] if original is None else original).shape[-1]
