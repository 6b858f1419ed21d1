"""What a floor or a cap does to new runs."""

from dataclasses import replace
from functools import partial

from torch import Tensor
from torch.special import ndtr

from gp_acq.covariance.component import Component
from gp_acq.covariance.mean import KrigingMean

_CAUTION = 2.0  # A model is too sure of where a plateau lies, so its error bars count this often.


def off_plateau(mean: Tensor, variance: Tensor, limits: tuple[float, float]) -> Tensor:
    """The chance that each value lies between the limits. It is never quite 0."""
    std = _CAUTION * variance.sqrt()
    floor, cap = ((limit - mean).clamp(-9 * std, 9 * std) / std for limit in limits)
    return (ndtr(cap) - ndtr(floor)).clamp_min(1e-12)


def with_censoring(component: Component) -> Component:
    """With a noise under which a run removes only as much variance as it is likely to be seen.

    Otherwise a criterion would ask again and again for a value that a plateau hides.
    """
    if component.limits is None or not isinstance(component.mean, KrigingMean):
        return component
    return replace(component, censoring=partial(_noise, component.mean, component.limits))


def _noise(mean: KrigingMean, limits: tuple[float, float], X: Tensor) -> Tensor:
    values, variance = mean.moments(X)
    return variance * (1 / off_plateau(values, variance, limits) - 1)
