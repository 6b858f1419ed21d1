"""IMSE where the output may cross a threshold."""

import math
import warnings
from collections.abc import Callable, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor
from torch.special import log_ndtr

from gp_acq._checks import as_array, as_count
from gp_acq._linalg import blocks
from gp_acq._random import generator, resolve_seed
from gp_acq.acquisition.cost import CostLike
from gp_acq.acquisition.imse import IMSE
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component, NoiseLike
from gp_acq.covariance.mean import KrigingMean
from gp_acq.domains.focus import focused, resampled
from gp_acq.integration.base import Integral, Integrator, Measure
from gp_acq.integration.sample import Sum

_DRAWS = 3 * 2048  # From these the integration points are resampled.
_OUT_OF_REACH = 8.0  # Standard deviations from the threshold.


class ContourIMSE(IMSE):
    """The fall in mean posterior variance, where the output may cross a threshold.

    The measure is weighted by p (1 − p), where p is the posterior chance of exceeding the
    threshold, and scaled to total 1. Its points are drawn where that weight lies, even in the far
    tails. Pending runs lower the variance, and leave the weight as it is.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        threshold: In the outcome's units. For several outputs, one for each, with `None` for any
            that has none; or with a `posterior_transform`, one for their weighted sum.
        mc_points: The `M x d` integration points. Give these or a `domain`.
        num_points: How many points to draw from the `domain`. The default is 512.
        domain: This and the other keywords are as in `IMSE`.

    Example:
        >>> acqf = ContourIMSE(fit_model(X, (3 * X).exp(), box), 5.0, domain=box, seed=0)
        >>> print(f"{acqf.weights @ acqf.mc_points[:, 0]:.2f}")  # log(5) / 3
        0.54
    """

    def __init__(
        self,
        model: Model | Snapshot,
        threshold: Any,
        mc_points: Tensor | None = None,
        *,
        domain: Any = None,
        weights: Tensor | None = None,
        num_points: int | None = None,
        seed: int | None = None,
        X_pending: Tensor | None = None,
        importance: Callable[[Tensor], Any] | None = None,
        cost: CostLike = None,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = True,
    ) -> None:
        size = len(mc_points) if isinstance(mc_points, Sized) else num_points or 512
        seed = seed if mc_points is None else 0  # Nothing is drawn.
        way = _NearContour(threshold, posterior_transform, as_count(size, "num_points"), seed)
        super().__init__(
            model,
            mc_points,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
            domain=domain,
            weights=weights,
            num_points=num_points,
            importance=importance,
            integrator=way,
            cost=cost,
            noise=noise,
            trend=trend,
            log=log,
        )
        self.threshold = threshold
        self.starts = torch.cat([i.rule[0] for i in self._integrals if i.rule[0] is not None])


@dataclass(frozen=True)
class _NearContour(Integrator):
    """A sum over at most `size` points, drawn in proportion to p (1 − p)."""

    threshold: Any
    transform: Any
    size: int
    seed: int | None

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        m = 1 if self.transform is not None else measure.snapshot.num_outputs
        levels = as_thresholds(self.threshold, m)
        if self.transform is not None:
            rule = self._rule(partial(self._score_of_sum, components, measure, levels[0]), measure)
            return [Sum(component, measure, *rule) for component in components]
        found: list[Integral] = []
        for part in components:
            if len(part.outputs) > 1:
                raise UnsupportedError(
                    "Correlated outputs need a posterior_transform to cross one."
                )
            if math.isnan(level := levels[part.outputs.start]):
                point = measure.domain.sample(1, seed=0)
                found.append(Sum(part, measure, point, point.new_zeros(1)))
            else:
                found.append(Sum(part, measure, *self._rule(partial(_score, part, level), measure)))
        return found

    def _rule(self, score: Callable[[Tensor], Tensor], measure: Measure) -> tuple[Tensor, Tensor]:
        def doubt(X: Tensor) -> Tensor:
            u = torch.cat([score(x) for x in blocks(X, measure.snapshot.size)])
            return (log_ndtr(u) + log_ndtr(-u))[:, None]

        seed, draws = resolve_seed(self.seed), max(_DRAWS, 4 * self.size)
        X, weights, logs = focused(measure.domain, doubt, draws, seed, measure.bounds)
        if logs.max() < -(_OUT_OF_REACH**2) / 2 and score(X).sign().unique().numel() == 1:
            warnings.warn(
                "By the model, the output never comes near the threshold, so runs go where it "
                "comes nearest. Check the threshold and its units.",
                stacklevel=2,
            )
        masses = (weights.log() + logs[:, 0]).softmax(0)
        if len(X) <= self.size:
            return X, masses
        rows, counts = resampled(masses, self.size, generator(seed)).unique(return_counts=True)
        return X[rows], counts.to(X) / self.size

    def _score_of_sum(
        self, components: list[Component], measure: Measure, level: float, X: Tensor
    ) -> Tensor:
        if any(part.unwarp for part in components):
            raise UnsupportedError("A weighted sum of warped outputs is not Gaussian.")
        mean = measure.snapshot.mean(X) @ self.transform.weights.to(X) + self.transform.offset
        return (mean - level) / sum(part.weight * part.variance(X) for part in components) ** 0.5


def as_thresholds(threshold: Any, m: int | None = None) -> list[float]:
    """One for each of `m` outputs, or NaN where there is none. By default any m will do."""
    try:
        given = as_array(threshold, "threshold")
    except ValueError:
        given = as_array([], "threshold")
    levels = given.flatten().tolist()
    m = m or max(len(levels), 1)
    if len(levels) != m or all(map(math.isnan, levels)) or any(map(math.isinf, levels)):
        several = f"{m} numbers, with None for an output without one"
        wanted = "a finite number" if m == 1 else several
        raise ValueError(
            f"threshold must be {wanted}, not {threshold!r}. A contour is at one level of each "
            "output, so for a pair of limits aim at each in turn."
        )
    return levels


def _score(part: Component, level: float, X: Tensor) -> Tensor:
    """By how many standard deviations the mean exceeds the level, on the model's own scale."""
    if isinstance(part.mean, KrigingMean) and part.covariance is part.mean.covariance:
        mean, variance = part.mean.moments(X)
    else:
        mean, variance = part.mean(X)[:, 0], part.variance(X) / part.scale**2
    warped = _warped(part.unwarp, level, mean)
    if part.limits is not None:  # A threshold at a floor or a cap stands for that plateau's edge.
        warped = warped.clamp(*part.limits)
    return (mean - warped) / variance.sqrt()


def _warped(unwarp: Callable[[Tensor], Tensor] | None, level: float, near: Tensor) -> Any:
    """The value that a monotone `unwarp` takes to the level, by searching ever finer grids."""
    if unwarp is None:
        return level
    steps = torch.linspace(-1, 1, 257, dtype=near.dtype, device=near.device)
    centre, reach = near.mean(), 64 * (near.max() - near.min() + 1e-3 * near.abs().max())
    for _ in range(6):
        grid = centre + reach * steps
        above = unwarp(grid) > level
        crossed, nearer_end = above != above[0], 0 if above[0] else -1
        edge = crossed.long().argmax() if crossed.any() else nearer_end
        centre, reach = grid[edge], reach / 128
    return centre
