"""Fitting the values of a structure, and weighing it by the evidence."""

import math
from dataclasses import replace

import numpy as np
import torch

from gp_acq.models.fitting.descent import descend
from gp_acq.models.fitting.likelihood import Likelihood
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.fitting.structured import StructuredFamily

PART_PRICE = 1.5
"""In log evidence. Of many candidates, one looks better by chance."""
_REVIVED = 2.5  # Lengths start no farther above the extent, where an input still has a gradient.
_NUGGET_SPREAD = 5.0  # Stands in for a prior's, for the logarithms of the nugget and the variance.


def guess(structure: Structure, data: Observations, nugget: float) -> Fitted:
    """A start with the results' own mean and variance."""
    return Fitted(structure, data.offset, data.std**2, (nugget * data.std**2,))


@torch.inference_mode()
def refitted(
    start: Fitted, data: Observations, *, revive: bool = False, steps: int | None = None
) -> Fitted:
    """Descend from `start`, and weigh the end by Laplace's approximation of the evidence.

    That charges each parameter for how much the data pin it down, and so nothing for an idle one.
    With `revive`, inert inputs and a negligible noise get another chance. If the start has no
    likelihood, it is given back at an infinite cost.
    """
    data = start.structure.view(data)
    family = StructuredFamily(start.structure, data)
    likelihood, theta = Likelihood(family, data), family.initial
    if revive:
        theta = np.where(family.is_length, np.minimum(theta, family.centre + _REVIVED), theta)
    variance = start.scale(data)
    x = likelihood.pack(theta, start.noise[0] / data.std**2 / variance, variance)
    if (estimate := likelihood(likelihood.lifted(x) if revive else x)) is None:
        return replace(start, own=None, cost=math.inf)
    estimate, hessian = descend(likelihood, estimate, steps)
    assert hessian is not None

    spread = np.append(family.spread, [_NUGGET_SPREAD] * (len(x) - len(theta)))
    spread = spread * (likelihood.lower < likelihood.upper)
    pinned = np.linalg.eigvalsh(np.nan_to_num(hessian) * np.outer(spread, spread)).clip(1)
    structure = family.structure(estimate.x[likelihood.theta])
    cost = estimate.loss + np.log(pinned).sum() / 2 + PART_PRICE * (len(structure.parts) - 1)
    return replace(Fitted.at(estimate, structure), cost=float(cost))
