"""Unconstrained coordinates for GPyTorch's constrained parameters.

A parameter with a lower bound alone gets a logarithm. GPyTorch's softplus is linear for large
values, where the lengthscale of an inert input would then creep.
"""

from gpytorch.constraints import Interval
from torch import Tensor


def is_positive(constraint: Interval | None) -> bool:
    """Whether `constraint` is a lower bound alone."""
    if constraint is None:
        return False
    return bool(constraint.lower_bound.isfinite().all() and constraint.upper_bound.isinf().all())


def encode(value: Tensor, constraint: Interval | None) -> Tensor:
    """The coordinate of a parameter's constrained `value`."""
    if constraint is None:
        return value
    if is_positive(constraint):
        return (value - constraint.lower_bound).log()
    if constraint.enforced:
        return constraint.inverse_transform(value)
    return ((value - constraint.lower_bound) / _width(constraint)).logit()


def decode(theta: Tensor, constraint: Interval | None) -> Tensor:
    """The raw parameter at the coordinate `theta`."""
    if constraint is None:
        return theta
    if is_positive(constraint):
        return constraint.inverse_transform(theta.exp() + constraint.lower_bound)
    # BoTorch makes constraints without a transform, and leaves it to the optimizer to keep them.
    if constraint.enforced:
        return theta
    return constraint.lower_bound + _width(constraint) * theta.sigmoid()


def _width(constraint: Interval) -> Tensor:
    return constraint.upper_bound - constraint.lower_bound
