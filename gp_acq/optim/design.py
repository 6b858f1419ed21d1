"""Designs from the prior alone, before any run."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count, as_points
from gp_acq._random import resolve_seed
from gp_acq.covariance.snapshot import KernelSnapshot
from gp_acq.domains import as_domain
from gp_acq.optim.suggest import suggest


def optimal_design(
    kernel: Kernel,
    domain: Any,
    n: int,
    *,
    batch_size: int | None = None,
    noise: Any = None,
    seed: int | None = None,
    **keywords: Any,
) -> Tensor:
    """Place n runs for a GP with this kernel, as Gorodetsky and Marzouk do.

    Args:
        kernel: A GPyTorch kernel, with its lengthscales in the domain's units.
        domain: A domain or `2 x d` bounds.
        n: How many runs to place.
        batch_size: How many to place at a time. The default is all n jointly, which gives the
            best design. 1 is greedy, and each design then contains the smaller ones.
        noise: The noise variance of a run, as a number or a function of X. The default is 1e-10
            times the prior variance, for a deterministic simulator.
        seed: Makes the result repeat, and leaves the global generator alone.
        **keywords: Go to `suggest`: `criterion`, `integrator`, `measure`, `X_pending` for runs
            that the design continues, and others. It refuses those that it does not know.

    Returns:
        `n x d` points, with the domain's dtype and device.

    Example:
        >>> design = optimal_design(RBFKernel(), [[-1.0], [1.0]], n=3, seed=0)
        >>> design.abs().flatten().sort().values.round(decimals=1).tolist()
        [0.0, 0.7, 0.7]

    References:
        Gorodetsky and Marzouk (2016), https://doi.org/10.1137/15M1017119
    """
    domain = as_domain(domain)
    n = as_count(n, "n")
    seed = resolve_seed(seed)
    size = n if batch_size is None else as_count(batch_size, "batch_size")
    prior = KernelSnapshot(kernel, domain.bounds[:0])
    if prior.covariance.rows(domain.bounds) > 1:
        raise ValueError("The kernel has several outputs for each input. Use fekete_points.")
    if noise is None:
        variances = prior.covariance.prior.diagonal(domain.sample(64, 0).to(prior.like))
        noise = 1e-10 * variances.median().item()
    if size == 1:
        keywords = {"sequential": True} | keywords
        return suggest(prior, domain, n, noise=noise, seed=seed, **keywords)
    X = domain.bounds[:0]
    if (earlier := keywords.pop("X_pending", None)) is not None:
        X = as_points(earlier, "X_pending", domain.dim, like=X, allow_empty=True)
    for done in range(0, n, size):
        options = {"sequential": False, "X_pending": X, "noise": noise, "seed": seed + 2 * done}
        X = torch.cat([X, suggest(prior, domain, min(size, n - done), **options, **keywords)])
    return X[-n:]
