"""Finding a floor or a cap, and what the runs on one say about the smooth function behind it."""

import math

import torch
from torch import Tensor
from torch.special import erfcx

from gp_acq._linalg import safe_cholesky, whiten
from gp_acq.models.fitting.observations import Observations

_FEWEST_TIES = 3
_SURE = 2.0  # A run that is so many standard deviations beyond its limit teaches nothing.
_SILENT = 1e4  # Its noise is then this multiple of its variance.
_HOPELESS = 30.0  # Standard deviations.
_MOST_UPDATES = 500


def find_limits(data: Observations) -> tuple[float | None, float | None]:
    """The least and the largest result, if they are plateaus.

    A plateau holds at least three sites, and over twice as many as share any other result. They
    must differ in every input: equal results at a corner or a face need only an inert input.
    """
    if data.output.dY is not None or not data.output.clips:
        return None, None
    side = sides(data, *data.ends)
    others = data.y[side == 0].cpu().unique(return_counts=True)[1]
    needed = max(_FEWEST_TIES, 2 * max(others.tolist(), default=0) + 1)
    numeric = ~data.y.new_tensor(data.frame.labelled).bool() & _varies(data.U)

    def is_plateau(tied: Tensor) -> bool:
        return int(tied.sum()) >= needed and bool(_varies(data.U[tied])[numeric].all())

    least, most = data.ends
    return least if is_plateau(side < 0) else None, most if is_plateau(side > 0) else None


def sides(data: Observations, floor: float, cap: float) -> Tensor:
    """For each site, −1 if all its results are at the floor, 1 at the cap, and otherwise 0."""
    at_floor = data.y <= data.standardized(floor) + data.rounding
    at_cap = data.y >= data.standardized(cap) - data.rounding
    return at_cap.to(data.y) - at_floor.to(data.y)


def latent_rows(K: Tensor, y: Tensor, noise: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian rows that say what the runs do, of which those with a `side` are censored.

    The run that the GP is most wrong about is taken in first, by matching the moments of its
    truncated posterior, and so on until it is sure of all. This is assumed density filtering.

    Args:
        K: The `n x n` prior covariance.
        y: The `n` results, less the prior mean.
        noise: Their variances.
        side: −1 where the function is at most y, 1 where it is at least y, and otherwise 0.

    Returns:
        The rows' values, less the prior mean, and their noise variances.
    """
    free, hidden = side == 0, side != 0
    factor = safe_cholesky(K[free][:, free] + noise[free].diag())
    explained = whiten(factor, K[hidden][:, free])
    mean = explained @ whiten(factor, y[None, free])[0]
    covariance = K[hidden][:, hidden] + noise[hidden].diag() - explained @ explained.T
    limit, sign, least = y[hidden], side[hidden], noise[hidden]

    precision, pull = torch.zeros_like(mean), torch.zeros_like(mean)
    for _ in range(min(3 * len(mean), _MOST_UPDATES)):
        variance = covariance.diagonal().maximum(least / 4)
        beyond = sign * (mean - limit) / variance.sqrt()
        # One that was taken in already comes up again only if others have since undone it.
        i = int((beyond + _SURE * (precision > 0)).argmin())
        if beyond[i] > (0.0 if precision[i] > 0 else _SURE):
            break
        shift, shrink = truncation(beyond[i])
        move = sign[i] * shift * variance[i].sqrt()
        gained = shrink / (1 - shrink) / variance[i]
        precision[i] += gained
        pull[i] += gained * (mean[i] + move / shrink)
        column = covariance[i] / variance[i]
        mean = mean + column * move
        covariance.addr_(column, column, alpha=-float(shrink * variance[i]))

    silent = precision == 0
    values, noises = y.clone(), noise.clone()
    latent = mean.where(silent, pull / precision)
    values[hidden] = latent.where(sign * (latent - limit) > 0, limit)
    unsure = _SILENT * covariance.diagonal().maximum(least)
    noises[hidden] += unsure.where(silent, precision.reciprocal())
    return values, noises


def truncation(beyond: Tensor) -> tuple[Tensor, Tensor]:
    """By how much a Gaussian's mean moves and its variance falls, once it is known to pass a limit.

    Its mean was `beyond` that limit by so many standard deviations. Those are the results' units.
    """
    shift = math.sqrt(2 / math.pi) / erfcx(-beyond / math.sqrt(2))
    # Far on the wrong side the exact factor cancels, and is nearer to 1 than matters.
    shrink = (shift * (shift + beyond)).where(beyond > -_HOPELESS, 1 - _HOPELESS**-2)
    return shift, shrink


def _varies(U: Tensor) -> Tensor:
    return U.amax(0) > U.amin(0)
