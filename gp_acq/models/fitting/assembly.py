"""From fitted values to a BoTorch model."""

import math
from typing import NamedTuple

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gp_acq.kernels.dense import DenseKernel
from gp_acq.kernels.gradient import GradientKernel
from gp_acq.kernels.sparse import scaled
from gp_acq.models.clipped import ClippedGP
from gp_acq.models.fitted import FittedGP, KnownNoiseLikelihood, OutcomeChain
from gp_acq.models.fitting.family import is_low_rank, kernel_matrix
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.plateaus import latent_rows
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.gradient import GradientEnhancedGP
from gp_acq.models.noise import NoiseShape, PooledGP
from gp_acq.models.parts import Clip
from gp_acq.models.parts.base import OutcomePart

_MOST_TRIED = 2000  # Rows in a trial factorization.
_SAFE = 1e3  # A noise of so many times the smallest nugget needs no trial factorization.


class StandardPrior(NamedTuple):
    """A `Fitted`'s values for the standardized results of some runs. A model takes them over."""

    kernel: Kernel
    variance: float | None
    mean: float
    noise: Tensor
    shape: NoiseShape | None


def build_model(
    prior: StandardPrior, structure: Structure, data: Observations, pool: bool
) -> GPyTorchModel:
    """The model of `data`, with the outcome's parts of `structure`.

    Its rows are the sites if there are replicates to `pool`, a noise that varies or censored runs,
    and otherwise the runs.
    """
    X, clip = data.output.X, structure.find(Clip)
    noise, least = _site_noise(prior, data)
    kernel = prior.kernel
    if prior.variance is not None:
        kernel = scaled(kernel)
        _set_parameter(kernel, "outputscale", data.y.new_tensor(prior.variance))
    if X.dtype != data.U.dtype:
        kernel.to(X)

    transform, targets = _outcome(structure, data)
    censoring = clip if clip is not None and clip.censors else None
    model: GPyTorchModel
    if (pool and data.pooled) or prior.shape is not None or censoring is not None:
        model = _model_of_sites(prior, kernel, noise, least, targets, censoring, data)
    else:
        noise = noise[data.source]
        if data.pooled and data.output.noise is not None:
            noise = noise.maximum(data.output.noise.to(noise).view(-1, 1) / data.std**2)
        noise = _safe_noise(kernel, data.U[data.source], noise, least, data)
        model = _model_of_runs(kernel, noise, data)
        if transform is not data.standardize:
            model.train_targets = targets
    if transform is not data.standardize or isinstance(model, PooledGP):
        model.outcome_transform = transform
    model.get_parameter("mean_module.raw_constant").data.fill_(prior.mean)
    return model.eval()


def _outcome(structure: Structure, data: Observations) -> tuple[OutcomeTransform, Tensor]:
    """The outcome transform, and the results after it. It standardizes as if there were no warp."""
    Y = data.output.Y
    steps = {part.name: part.transform(Y) for part in structure.all(OutcomePart)}
    transform = OutcomeChain(**steps, standardize=data.standardize) if steps else data.standardize
    return transform, transform.eval()(Y)[0][:, 0]


@torch.no_grad()
def _site_noise(prior: StandardPrior, data: Observations) -> tuple[Tensor, float]:
    """The `n x rows` noises of one run at each site, and the least that needs no check.

    Each is the known noise or the learned one, and at least the smallest nugget.
    """
    n = len(data.U)
    joint = prior.kernel if data.output.dY is None else GradientKernel(prior.kernel)
    variances = DenseKernel(joint, prior.variance or 1.0).diagonal(data.U).view(n, -1)
    floor = data.floor(low_rank := is_low_rank(prior.kernel, data.U))
    learned = prior.noise * prior.noise.new_tensor(data.learns)
    noise = data.noise.view(n, -1).maximum(learned.maximum(floor * variances.mean(0)))
    # The largest prior variance sets the rounding, and Mehler's grows far from 0.
    return noise, 0.0 if low_rank else _SAFE * floor * float(variances[:, 0].max())


def _model_of_sites(
    prior: StandardPrior,
    kernel: Kernel,
    noise: Tensor,
    least: float,
    targets: Tensor,
    censoring: Clip | None,
    data: Observations,
) -> PooledGP:
    X, Y, known = data.output.X, data.output.Y, data.output.noise
    level = noise.mean() if known is None else known.mean() / data.std**2
    weights = data.shaped(prior.shape).weights
    noise = noise if weights is None else noise * weights[:, None]
    noise = _safe_noise(kernel, data.U, noise, least, data)[:, 0]
    if data.replicates is not None:
        means = data.replicates.means(targets.to(data.y))
    else:  # Runs with a known noise are pooled by their precisions, and are never warped.
        means = data.y if data.has_known_noise else targets[data.first].to(data.y)
    if censoring is not None:
        level = level.to(noise).maximum(noise.min())
        with torch.no_grad():
            K = DenseKernel(kernel)(data.U.to(X), data.U.to(X)).to(means)
        means, noise = latent_rows(K, means - prior.mean, noise.to(means), censoring.sides(data))
        means = means + prior.mean
    model = (PooledGP if censoring is None else ClippedGP)(
        X[data.first],
        Y[data.first],
        level=level.to(X),
        shape=prior.shape,
        likelihood=KnownNoiseLikelihood(noise.to(X)),
        covar_module=kernel,
        input_transform=data.normalize,
        outcome_transform=None,  # It must not be fitted again.
    )
    model.train_targets = means.to(X, copy=True)
    return model


def _model_of_runs(kernel: Kernel, noise: Tensor, data: Observations) -> GPyTorchModel:
    X, Y, dY, known = data.output.X, data.output.Y, data.output.dY, data.output.noise
    by_run = known is not None and known.ndim == 1
    parts = {
        "covar_module": kernel,
        "input_transform": data.normalize,
        "outcome_transform": data.standardize,
    }
    if dY is None and by_run:
        return FittedGP(X, Y, likelihood=KnownNoiseLikelihood(noise[:, 0]), **parts)
    if dY is None:
        likelihood = GaussianLikelihood(noise_constraint=Positive())
        _set_parameter(likelihood.noise_covar, "noise", noise[0], learned=known is None)
        return FittedGP(X, Y, likelihood=likelihood, **parts)
    model = GradientEnhancedGP(X, Y, dY, noise[:, :1] * data.std**2 if by_run else None, **parts)
    _set_noise(model.likelihood.gradients, noise[0, 1:], learned=data.learns[1])
    if not by_run:
        _set_noise(model.likelihood.values, noise[0, :1], learned=known is None)
    return model


def _set_noise(module: Module, values: Tensor, learned: bool) -> None:
    module.register_constraint("raw_noise", Positive().to(values))
    _set_parameter(module, "noise", values, learned)


def _set_parameter(module: Module, name: str, value: Tensor, learned: bool = True) -> None:
    """Set a constrained parameter. GPyTorch's own setters round to the default dtype."""
    raw = getattr(module, f"raw_{name}")
    raw.data = getattr(module, f"raw_{name}_constraint").inverse_transform(value).view(raw.shape)
    raw.requires_grad_(learned)


@torch.no_grad()
def _safe_noise(
    kernel: Kernel, U: Tensor, noise: Tensor, least: float, data: Observations
) -> Tensor:
    """Raise the `n x rows` noise until the model's own matrix can be factored with half of it.

    GPyTorch expands squared distances, so its rounding grows as the lengthscale shrinks. When a
    factorization fails it adds 1e-8 or more, which is far more than is needed.
    """
    noise, U, floor = noise.to(data.output.X), U.to(data.output.X), data.floor(low_rank=False)
    if noise.min() >= least:
        return noise
    # Rounding grows no faster than the number of rows, so a share of them gets that share of it.
    step = math.ceil(noise.numel() / _MOST_TRIED)
    joint = kernel if data.output.dY is None else GradientKernel(kernel)
    K = kernel_matrix(joint, U[::step]).to_dense()
    variances = K.diagonal().clone()
    scale = variances.view(-1, noise.shape[1]).mean(0)
    while floor < 1:
        K.diagonal().copy_(variances + noise[::step].flatten() / (2 * step))
        if torch.linalg.cholesky_ex(K).info == 0:
            break
        floor *= 4
        noise = noise.maximum(floor * scale)
    return noise
