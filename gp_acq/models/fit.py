"""Fitting an emulator."""

import math
from typing import Any

import numpy as np
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

from gp_acq._checks import as_points, as_tensor, working_dtype
from gp_acq.domains import Normal, as_domain
from gp_acq.models._families import make_family
from gp_acq.models._likelihood import Likelihood, Observations
from gp_acq.models._search import search


def fit_model(
    X: Any,
    Y: Any,
    bounds: Any,
    *,
    kernel: Kernel | None = None,
    noise: Any = None,
    dY: Any = None,
    warm_start: Model | None = None,
    seed: int | None = None,
) -> Model:
    """Fit a GP to `n x d` inputs and `n` or `n x m` outputs."""
    if dY is not None:
        raise NotImplementedError("Gradients are not supported yet.")
    domain = as_domain(bounds)
    X = as_points(X, "X", domain.dim)
    Y = as_tensor(Y, "Y", like=X).detach().reshape(len(X), -1)
    if noise is not None:
        noise = as_tensor(noise, "noise", like=X)
        noise = noise if noise.ndim == 0 else noise.reshape(len(X), -1).expand_as(Y)
    lower, upper = domain.bounds.to(X)
    if isinstance(domain, Normal):
        lower, upper = domain.mean.to(X), (domain.mean + domain.std).to(X)
    box = torch.stack([lower, torch.where(upper > lower, upper, lower + 1 + lower.abs())])
    earlier = getattr(warm_start, "models", [warm_start] * Y.shape[1])
    with torch.device(X.device), torch.enable_grad():
        models = [
            _fit(
                X,
                Y[:, [j]],
                box,
                kernel,
                noise if noise is None or noise.ndim == 0 else noise[:, j],
                earlier[j],
            )
            for j in range(Y.shape[1])
        ]
    return (models[0] if len(models) == 1 else ModelListGP(*models)).eval()


def _fit(X: Any, Y: Any, box: Any, kernel: Any, noise: Any, warm: Any) -> SingleTaskGP:
    n, d = X.shape
    dtype = working_dtype(X.device)
    normalize, standardize = Normalize(d, bounds=box), Standardize(1, min_stdv=1e-30)
    U, y = normalize(X).to(dtype), standardize(Y)[0][:, 0].to(dtype)
    known = y.new_zeros(n) + (0 if noise is None else noise / standardize.stdvs.item() ** 2)
    floor = max(1e-12, 4 * n * torch.finfo(X.dtype).eps)
    data = Observations(y, torch.ones_like(y), known, y.new_ones(int(noise is None), n), floor)
    extent = (U.amax(0) - U.amin(0)).clamp_min(0.1)
    kernels = [RBFKernel(ard_num_dims=d), MaternKernel(ard_num_dims=d)]
    if kernel is not None:
        kernels = [kernel.base_kernel if isinstance(kernel, ScaleKernel) else kernel]
    optima = []
    for base in kernels:
        likelihood = Likelihood(make_family(base, U, extent), data)
        optima.append(search(likelihood, None, 2, np.random.default_rng(0)))
    best = min(optima, key=lambda optimum: optimum.estimate.loss)
    family, estimate = best.likelihood.family, best.estimate
    if math.isinf(estimate.loss):
        raise ValueError("The kernel's matrix is not positive definite on X.")
    family.write(U.new_tensor(best.x[best.likelihood.theta]))
    covariance = ScaleKernel(family.kernel).to(U)
    covariance.outputscale = U.new_tensor(estimate.variance)
    if noise is None or noise.ndim == 0:
        gaussian = GaussianLikelihood(noise_constraint=Positive()).to(U)
        gaussian.noise = estimate.noise[0]
    else:
        gaussian = FixedNoiseGaussianLikelihood(torch.ones_like(y))
        gaussian.noise_covar.noise = estimate.noise
    model = SingleTaskGP(
        X,
        Y,
        likelihood=gaussian,
        covar_module=covariance,
        input_transform=normalize,
        outcome_transform=standardize,
    )
    model.mean_module.constant = X.new_tensor(estimate.mean)
    return model
