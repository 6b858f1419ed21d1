"""Leave-one-out cross-validation in closed form."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gp_acq._checks import as_number, as_points, as_results, as_tensor, working_dtype
from gp_acq._threads import threads_for
from gp_acq.covariance import Snapshot
from gp_acq.covariance.gradient import interpolating
from gp_acq.covariance.kriging import kriging
from gp_acq.covariance.prior import frozen_kernel
from gp_acq.domains import distinct
from gp_acq.kernels.gradient import GradientKernel


class LeaveOneOut(NamedTuple):
    """How well each of n runs is predicted from the others. Each field is `n x m`.

    Example:
        >>> diagnostics.leave_one_out(model).standardized.shape
        torch.Size([8, 1])
    """

    residuals: Tensor
    """The observed value less the prediction, in the outcome's units."""
    stds: Tensor
    """The standard deviation that the model gives that residual, noise included."""
    standardized: Tensor
    """`residuals / stds`. If the model is right, they are standard normal."""
    observed: Tensor
    """The observed values."""


@torch.no_grad()
def leave_one_out(model: Model | Snapshot, *, trend: str | None = None) -> LeaveOneOut:
    """Cross-validate a model in closed form, with its hyperparameters held fixed.

    With P the precision of the data y, run i has the residual (P y)ᵢ / Pᵢᵢ and the variance
    1 / Pᵢᵢ (Narayan, Yan and Zhou, section 2.2). All n cost about as much as one factorization.

    A run leaves with its gradient. An ensemble gives the moments of its members' equal mixture.
    A `MultiTaskGP` has one column, in which each row is of its own task. Under a nonlinear
    outcome transform, such as `Log`, all is on the transformed scale.

    Args:
        model: An exact GP, with a dense or a sparse kernel, or a list of them with the same runs.
        trend: `"constant"` or `"linear"` estimates that mean afresh without each run.

    Example:
        >>> result = diagnostics.leave_one_out(model)
        >>> bool((result.residuals.abs() < 3 * result.stds).all())
        True

    References:
        Narayan, Yan and Zhou (2021), https://doi.org/10.1016/j.jcp.2020.110094
    """
    snapshot = Snapshot.of(model)
    members: dict[int, list[Tensor]] = {}  # For each output, the moments of an ensemble's members.
    with threads_for(snapshot.size):
        components: list[Any] = snapshot.components(trend=trend)
        systems = [kriging(component.covariance) for component in components]
        if not all(system.design.X.equal(systems[0].design.X) for system in systems):
            raise UnsupportedError(
                "The models of this list have different runs. Call leave_one_out on each of them."
            )
        for component, system in zip(components, systems, strict=True):
            residuals, variances = system.held_out(component.mean.centred[None])
            moments = torch.stack([residuals[0], variances, component.mean.values])
            members.setdefault(component.outputs.start, []).append(moments)
    columns = []
    for group in members.values():
        residuals, variances, values = torch.stack(group, 1)
        variance = variances.mean(0) + residuals.var(0, correction=0)
        columns.append(torch.stack([residuals.mean(0), variance.sqrt(), values[0]]))
    residuals, stds, observed = torch.stack(columns, -1).to(snapshot.dtype)
    return LeaveOneOut(residuals, stds, residuals / stds, observed)


@torch.no_grad()
def choose_lengthscale(
    kernel: Kernel,
    X: Any,
    Y: Any,
    *,
    dY: Any = None,
    lengthscales: Any = None,
    nugget: float = 0.0,
) -> Tensor:
    """The lengthscale with the least sum of squared leave-one-out residuals.

    This is equation (5) of Narayan, Yan and Zhou, for the interpolant with mean zero. Only the
    size is chosen: several lengthscales keep their ratios. One that the kernel's constraint
    forbids is passed over. If the best makes the kernel matrix singular to rounding, it was judged
    with the smallest nugget that mends that, and a warning says so.

    Args:
        kernel: A kernel in which one part has a lengthscale. It is not changed.
        X: `n x d` points.
        Y: `n` or `n x m` values.
        dY: `n x d` gradients of a single output. Each leaves with its run.
        lengthscales: The sizes to compare, as geometric means. The default is a search from a
            thousandth of the design's diameter to a hundred times it.
        nugget: A noise variance, relative to the prior variance.

    Returns:
        A tensor to assign to the kernel's `lengthscale`.

    Example:
        >>> kernel = MaternKernel()
        >>> kernel.lengthscale = diagnostics.choose_lengthscale(kernel, X, Y)

    References:
        Narayan, Yan and Zhou (2021), https://doi.org/10.1016/j.jcp.2020.110094
    """
    X = as_points(X, "X")
    X = X.to(working_dtype(X.device))
    nugget = as_number(nugget, "nugget")
    data = _interpolated_rows(X, Y, dY)
    trial = frozen_kernel(kernel, X)
    if isinstance(trial, GradientKernel):
        trial = trial.base_kernel
    if nugget == 0 and len(distinct(X)) < len(X):
        raise ValueError("Every matrix is singular. Remove repeated points, or give a nugget.")
    parts = [part for part in trial.modules() if getattr(part, "has_lengthscale", False)]
    if len(parts) != 1:
        raise ValueError(f"One part of the kernel must have a lengthscale, but {len(parts)} do.")
    part = parts[0]
    if dY is not None:
        trial = GradientKernel(trial)
    ratios = part.lengthscale / part.lengthscale.log().mean().exp()

    def error(size: Tensor) -> float:
        if not part.raw_lengthscale_constraint.check(size * ratios):
            return math.inf
        part.lengthscale = size * ratios
        covariance = interpolating(trial, X, nugget)
        residuals, _ = kriging(covariance).held_out(data)
        return float(residuals.square().sum())

    def best(sizes: Tensor) -> Tensor:
        errors = X.new_tensor([error(size) for size in sizes])
        if not errors.isfinite().any():
            raise ValueError(
                "Every lengthscale tried is outside the kernel's constraint. Give others."
            )
        return sizes[errors.argmin()]

    if lengthscales is None:
        diameter = (X.amax(0) - X.amin(0)).norm()
        decades = torch.arange(-15, 11, dtype=X.dtype, device=X.device) / 5  # From −3 to 2.
        size = best(diameter * 10**decades)
        # The error has many local minima, so ever finer grids take the place of a descent.
        for width in 1 / 15, 1 / 45, 1 / 135:
            size = best(size * 10 ** (width * X.new_tensor([0, -2, -1, 1, 2])))
    else:
        sizes = as_tensor(lengthscales, "lengthscales", like=X).flatten()
        if len(sizes) == 0 or (sizes <= 0).any():
            raise ValueError(f"lengthscales must be positive numbers, not {sizes.tolist()}.")
        size = best(sizes)
    part.lengthscale = size * ratios
    if jitter := interpolating(trial, X, nugget).jitter:
        warnings.warn(
            "At the best lengthscale the kernel matrix is singular to rounding, so it was judged "
            f"with a nugget of {jitter:.0e}. Use at least that, or give a larger one.",
            NumericalWarning,
            stacklevel=3,
        )
    return (size * ratios).to(next(kernel.parameters()))


def _interpolated_rows(X: Tensor, Y: Any, dY: Any) -> Tensor:
    """The data as `m x rows`, in the order of the kernel's rows."""
    Y, dY = as_results(X, Y, dY)
    if len(X) < 2 or (dY is not None and Y.shape[1] > 1):
        raise ValueError(
            "Y must have one row for each of at least 2 points, and with dY one column, "
            f"but has shape {tuple(Y.shape)}."
        )
    return Y.T if dY is None else torch.cat([Y, dY[:, 0]], 1).reshape(1, -1)
