"""Derivatives of a prior with respect to the hyperparameters of its correlation."""

from collections.abc import Callable
from copy import deepcopy
from typing import Generic, TypeVar

from botorch.exceptions import UnsupportedError
from torch import Tensor

from gp_acq._linalg import roundoff
from gp_acq.covariance.prior import Prior

T = TypeVar("T")

# Central differences of order four are good to about 1e-11 for any smooth kernel. Autograd would
# need forward mode, which GPyTorch's kernels lack.
_STEP = 1e-3
_STENCIL = {-2: 1.0, -1: -8.0, 1: 8.0, 2: -1.0}  # The weight at each multiple of the step.
_KNOWN = ("raw_outputscale", "inducing_points")


class Sensitivity(Generic[T]):
    """Differentiates what is computed from `prepare(prior)`, for each of p hyperparameters θ.

    θ is each kernel parameter, in its own units, but for output scales and inducing points.
    """

    def __init__(self, prior: Prior, prepare: Callable[[Prior], T]) -> None:
        self.centre = prepare(prior)
        self.stencils = [
            [(weight, prepare(moved)) for weight, moved in _stencil(prior, name, index)]
            for name, parameter in prior.kernel.named_parameters()
            if not name.endswith(_KNOWN)
            for index in range(parameter.numel())
        ]
        if not self.stencils:
            raise UnsupportedError(
                "The kernel has no hyperparameter besides its output scale. Use criterion='imse'."
            )

    def __call__(self, compute: Callable[[T], Tensor]) -> Tensor:
        """The result of `compute` and then its p derivatives, stacked along a first dimension."""
        value = compute(self.centre)
        stack = value.new_zeros(1 + len(self.stencils), *value.shape)
        stack[0] = value
        rounding = roundoff(value.abs())
        for slope, stencil in zip(stack[1:], self.stencils, strict=True):
            for weight, moved in stencil:
                change = compute(moved) - value
                if (change.abs() > rounding).any():  # Else rounding would pass for information.
                    slope.add_(change, alpha=weight)
        return stack


def _stencil(prior: Prior, name: str, index: int) -> list[tuple[float, Prior]]:
    """Priors with one entry of a parameter moved, and the weights that give the slope in θ."""
    raw = prior.kernel.get_parameter(name)
    constraint = prior.kernel.constraint_for_parameter_name(name)
    transformed = constraint is not None and constraint.enforced
    size = 1.0 if transformed else abs(raw.flatten()[index].item())
    step = _STEP * (size or 1.0)
    moved, change = [], 0.0
    for offset, weight in _STENCIL.items():
        kernel = deepcopy(prior.kernel)
        value = kernel.get_parameter(name).data
        value.view(-1)[index] += offset * step
        theta = constraint.transform(value) if transformed else value
        change += weight * theta.flatten()[index].item()
        moved.append((weight, Prior(kernel, prior.transform, prior.variance)))
    # A parameter stuck at its bound does not move, and then shows as one that runs cannot reveal.
    return [(weight / (change or 1.0), shifted) for weight, shifted in moved]
