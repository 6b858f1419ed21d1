"""Weights on the measure: where an error costs more, and where the model errs more."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from gp_acq._checks import as_tensor, check_choice
from gp_acq._linalg import blocks
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component
from gp_acq.covariance.kriging import kriging
from gp_acq.covariance.mean import KrigingMean
from gp_acq.covariance.plateaus import off_plateau
from gp_acq.integration.base import Importance

_NEIGHBOURS = 3
_LEAST = 0.05  # Added to the local error, whose mean is 1, so that no place is given up.


def as_importance(importance: Any, snapshot: Snapshot, standardized: bool) -> Importance | None:
    """The keyword as a weight for each component. `standardized` outputs are summed as they are."""
    if callable(importance):
        return _Given(importance, snapshot)
    check_choice(importance, "importance, if it is no function,", (None, "slope", "error"))
    warped = any(component.unwarp for component in snapshot.factored)
    if importance is None or (importance == "slope" and not warped):
        return None
    return _InUsersUnits(standardized, local=importance == "error")


@dataclass
class _Given:
    function: Callable[[Tensor], Any]
    snapshot: Snapshot

    def __call__(self, component: Component, Z: Tensor) -> Tensor:
        values = as_tensor(self.function(Z.to(self.snapshot.dtype)), "importance", like=Z).detach()
        m = self.snapshot.num_outputs
        shapes = [(len(Z),), (len(Z), 1)]
        if len(component.outputs) == 1:  # Correlated outputs share one.
            shapes.append((len(Z), m))
        if values.shape not in shapes or (values < 0).any():
            raise ValueError(
                f"importance must return numbers that are not negative, in shape {shapes[0]} or "
                f"{shapes[-1]}, but has shape {tuple(values.shape)} and least {values.min():g}."
            )
        return values.reshape(len(Z), -1).expand(-1, m)[:, component.outputs.start]


@dataclass
class _InUsersUnits:
    """The squared slope of the inverse outcome transform at the mean, times any local error."""

    standardized: bool
    local: bool
    _scores: dict[KrigingMean, Tensor] = field(default_factory=dict)

    def __call__(self, component: Component, Z: Tensor) -> Tensor:
        mean = component.mean
        if len(component.outputs) > 1 or not isinstance(mean, KrigingMean):
            raise UnsupportedError(
                "This importance needs an exact GP with independent outputs. Give a function."
            )
        weights = torch.ones_like(Z[:, 0])
        if component.unwarp is not None:
            weights = _squared_slopes(component.unwarp, mean, component.limits, Z, self.local)
            if self.standardized:
                weights = weights / component.unwarp(mean.values).var()
        if not self.local:
            return weights
        if mean not in self._scores:
            residuals, variances = kriging(mean.covariance).held_out(mean.centred[None])
            squares = residuals[0].square() / variances
            self._scores[mean] = (squares / squares.mean()).nan_to_num(1.0)
        return weights * (near_runs(mean, self._scores[mean], Z) + _LEAST)


def _squared_slopes(
    unwarp: Callable[[Tensor], Tensor],
    mean: KrigingMean,
    limits: tuple[float, float] | None,
    Z: Tensor,
    wary: bool,
) -> Tensor:
    """Those of `unwarp` at the means, times the chance of being off any plateau.

    Where a warp is nearly flat, few runs would go and none would put it to the test. So if `wary`,
    a share of the median at the runs is added.
    """
    parts = blocks(Z, mean.covariance.size)
    least, most = mean.values.aminmax()
    if limits is None:
        values = torch.cat([mean(z)[:, 0] for z in parts])
        chance = torch.ones_like(values)
    else:
        values, variances = map(torch.cat, zip(*map(mean.moments, parts), strict=True))
        chance = off_plateau(values, variances, limits)
        least, most = least.clamp_min(limits[0]), most.clamp_max(limits[1])
        least, most = least.lerp(most, 1e-4), most.lerp(least, 1e-4)  # Just off the plateaus.
    # Beyond the results the inverse can explode, on no evidence but the mean's.
    values = torch.cat([values, mean.values]).clamp(least, most).requires_grad_()
    with torch.enable_grad():
        squares = torch.autograd.grad(unwarp(values).sum(), values)[0].square()
    at_points, at_runs = squares[: len(Z)], squares[len(Z) :]
    share = _LEAST if wary else 0.0
    return (at_points + share * at_runs.median()) * chance


def near_runs(mean: KrigingMean, values: Tensor, Z: Tensor, count: int = _NEIGHBOURS) -> Tensor:
    """At `M x d` points, the mean of the runs' `n` values over the `count` or so nearest."""
    prior, runs = mean.prior, mean.covariance.design.inputs
    p = prior.rows(Z)  # Of each point's p rows, the first is its value.
    own = prior.diagonal(runs)[::p]
    found = []
    for z in blocks(prior.inputs(Z), len(runs) * p * p):
        # Distance is as the kernel sees it: the prior variance of f(z) − f(run).
        distances = prior.diagonal(z)[::p, None] + own - 2 * prior(z, runs)[::p, ::p]
        reach = distances.topk(min(count, len(runs)), largest=False).values[:, -1:]
        found.append((-distances / reach.clamp_min(1e-30)).softmax(-1) @ values)
    return torch.cat(found)
