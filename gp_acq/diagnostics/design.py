"""How stable a design is, and how much variance it leaves."""

import math
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._linalg import blocks
from gp_acq._random import resolve_seed, sobol
from gp_acq.covariance.kriging import kriging
from gp_acq.covariance.snapshot import snapshot_for


@torch.no_grad()
def condition_number(model: Model | Kernel, design: Any = None) -> float:
    """The ratio of the extreme eigenvalues of the runs' covariance matrix, noise included.

    A solve loses about its base-10 logarithm in digits. It is infinite if the matrix is singular
    to rounding, and for several outputs it is the largest. Gradients count in the kernel's units.

    Args:
        model: An exact GP, or a kernel.
        design: With a kernel, the `n x d` points.

    Example:
        >>> round(diagnostics.condition_number(RBFKernel(), design=[[0.0], [100.0]]))  # Far apart.
        1
    """
    worst = 1.0
    for component in snapshot_for(model, design).factored:  # A singular matrix is no cause to warn.
        system = kriging(component.covariance)
        eigenvalues = torch.linalg.eigvalsh(system.matrix())
        resolved = eigenvalues[0] > torch.finfo(eigenvalues.dtype).eps * eigenvalues[-1]
        worst = max(worst, float(eigenvalues[-1] / eigenvalues[0]) if resolved else math.inf)
    return worst


def cardinal_functions(
    model: Model | Kernel, X: Any, *, design: Any = None, trend: str | None = None
) -> Tensor:
    """The weight ℓⱼ(x) that the prediction at x gives to each observation.

    Without noise, ℓⱼ is 1 at run j and 0 at the others (Narayan, Yan and Zhou, equation 7).

    Args:
        model: An exact GP, or a kernel.
        X: `q x d` points.
        design: With a kernel, the `n x d` points.
        trend: `"constant"` or `"linear"` gives the weights of universal kriging.

    Returns:
        `q x n` weights, or `m x q x n` for several outputs. With gradients there are n(d+1)
        columns: each run's value and then its slopes.

    Example:
        >>> weights = diagnostics.cardinal_functions(MaternKernel(), [[1.0]], design=[[0.0], [1.0]])
        >>> weights.abs().round(decimals=6).tolist()
        [[0.0, 1.0]]
    """
    snapshot = snapshot_for(model, design)
    components = snapshot.components(trend=trend)
    X = snapshot.points(X, "X")
    outputs: dict[range, Tensor] = {}
    for component in components:
        weights = component.weight * kriging(component.covariance).weights(X)
        outputs[component.outputs] = outputs.get(component.outputs, 0) + weights
    if len({weights.shape[-1] for weights in outputs.values()}) > 1:
        raise UnsupportedError("The models of this list have different runs. Pass one at a time.")
    return torch.cat(list(outputs.values())).squeeze(0).to(snapshot.dtype)


@torch.no_grad()
def lebesgue_constant(
    model: Model | Kernel,
    domain: Any,
    *,
    design: Any = None,
    trend: str | None = None,
    num_points: int = 4096,
    seed: int | None = 0,
) -> float:
    """The largest Σⱼ |ℓⱼ(x)| in the domain: by how much the prediction can magnify errors in data.

    It is exact on a `Pool`. Elsewhere it is the result of a search, and so a lower bound. For
    several outputs it is the largest. The weights of gradients count in the kernel's units.

    Args:
        model: An exact GP, or a kernel.
        domain: A domain or `2 x d` bounds.
        design: With a kernel, the `n x d` points.
        trend: `"constant"` or `"linear"` gives that of universal kriging.
        num_points: How many points of the domain start the search.
        seed: Seeds the search.

    Example:
        >>> round(diagnostics.lebesgue_constant(MaternKernel(nu=0.5), box, design=X), 2)
        1.0
    """
    snapshot = snapshot_for(model, design)
    components = snapshot.components(trend=trend)
    domain, seed = snapshot.domain(domain), resolve_seed(seed)
    systems = [kriging(component.covariance) for component in components]

    def lebesgue(X: Tensor) -> Tensor:
        sums = []
        for system in systems:
            parts = blocks(X, len(system.units))
            sums.append(torch.cat([system.weights(x).abs() @ system.units for x in parts], 1))
        return torch.cat(sums).amax(0)

    X = domain.scan(as_count(num_points, "num_points"), seed).to(snapshot.like)
    values = lebesgue(X)
    if len(X) == domain.size:
        return float(values.max())
    # Move the best points by ever smaller steps. Clamping reaches the faces and corners, which
    # samples miss and where the maximum often is.
    for step in range(24):
        values, top = values.topk(min(16, len(values)))
        shifts = 0.7**step * (2 * sobol(32, domain.dim, seed + step, X) - 1)
        shifted = (domain.to_unit(X[top, None]) + shifts).clamp(0, 1)
        moved = domain.snap(domain.from_unit(shifted).flatten(0, 1))
        moved = moved[domain.contains(moved)].unique(dim=0)
        X = torch.cat([X[top], moved])
        if len(moved):
            values = torch.cat([values, lebesgue(moved)])
    return float(values.max())


@torch.no_grad()
def imse(
    model: Model | Kernel,
    domain: Any,
    *,
    design: Any = None,
    trend: str | None = None,
    posterior_transform: PosteriorTransform | None = None,
    num_points: int = 16_384,
    seed: int | None = 0,
) -> float:
    """The mean posterior variance over the domain now. The `IMSE` criterion is the fall in this.

    Args:
        model: A BoTorch model with a Gaussian posterior, or a kernel.
        domain: A domain or `2 x d` bounds.
        design: With a kernel, the `n x d` points.
        trend: `"constant"` or `"linear"` adds the variance of universal kriging.
        posterior_transform: Scalarizing weights. Without them, several outputs are summed on
            their standardized scales.
        num_points: How many points to average over. A `Pool` of no more is used whole.
        seed: Seeds the points.

    Example:
        >>> gappy, even = (diagnostics.imse(MaternKernel(), box, design=D) for D in (X, grid))
        >>> even < gappy
        True
    """
    snapshot = snapshot_for(model, design)
    components = snapshot.components(trend=trend, posterior_transform=posterior_transform)
    Z, weights = snapshot.domain(domain).quadrature(as_count(num_points, "num_points"), seed)
    Z, total = Z.to(snapshot.like), 0.0
    for component in components:
        variances = [component.variance(z) for z in blocks(Z, component.covariance.size)]
        total += component.weight * float(torch.cat(variances) @ weights.to(Z))
    return total
