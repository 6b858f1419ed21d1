"""IMSE where the output may cross a threshold."""

import math
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor
from torch.special import log_ndtr

from gp_acq._checks import as_array, as_count, warn_user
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
from gp_acq.reading.limits import Limits, read_limits
from gp_acq.reading.names import numbered

_DRAWS = 3 * 2048  # From these the integration points are resampled.
_OUT_OF_REACH = -(8.0**2) / 2  # The log chance at 8 standard deviations from the threshold.
_SURE = 1e6  # Standard deviations within a limit that cannot be broken.
_NEVER_NEAR = (
    "By the model, the output never comes near the threshold, so runs go where it comes nearest. "
    "Check the threshold and its units."
)


class ContourIMSE(IMSE):
    """The fall in mean posterior variance, where the output may cross a threshold.

    The measure is weighted by p (1 − p), where p is the posterior chance of exceeding the
    threshold, and scaled to total 1. Its points are drawn where that weight lies, even in the far
    tails. Pending runs lower the variance, and leave the weight as it is.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        threshold: In the outcome's units. For several outputs, one for each, with `None` for any
            that has none; or with a `posterior_transform`, one for their weighted sum. For a
            yield, a dict of limits by the outputs' numbers, as in `{0: (1, 2), 2: (None, 5)}`.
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
        seed = resolve_seed(seed) if mc_points is None else 0  # Nothing is drawn.
        kind = _NearLimits if isinstance(threshold, Mapping) else _NearContour
        way = kind(threshold, posterior_transform, as_count(size, "num_points"), seed)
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
    seed: int

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        m = 1 if self.transform is not None else measure.snapshot.num_outputs
        levels = as_thresholds(self.threshold, m)
        if self.transform is not None:
            rule = self._rule(partial(self._score_of_sum, components, measure, levels[0]), measure)
            return [Sum(component, measure, *rule) for component in components]
        found: list[Integral] = []
        for part in components:
            if math.isnan(level := levels[_output_of(part)]):
                found.append(_ignored(part, measure))
            else:
                found.append(Sum(part, measure, *self._rule(partial(_score, part, level), measure)))
        return found

    def _rule(self, score: Callable[[Tensor], Tensor], measure: Measure) -> tuple[Tensor, Tensor]:
        def doubt(X: Tensor) -> Tensor:
            u = torch.cat([score(x) for x in blocks(X, measure.snapshot.size)])
            return (log_ndtr(u) + log_ndtr(-u))[:, None]

        X, weights, logs = self._gathered(doubt, measure)
        if logs.max() < _OUT_OF_REACH and score(X).sign().unique().numel() == 1:
            warn_user(_NEVER_NEAR)
        return self._resampled(X, weights.log() + logs[:, 0])

    def _gathered(
        self, doubt: Callable[[Tensor], Tensor], measure: Measure
    ) -> tuple[Tensor, Tensor, Tensor]:
        return focused(measure.domain, doubt, max(_DRAWS, 4 * self.size), self.seed, measure.bounds)

    def _resampled(self, X: Tensor, log_masses: Tensor) -> tuple[Tensor, Tensor]:
        masses = log_masses.softmax(0)
        if len(X) <= self.size:
            return X, masses
        rows, counts = resampled(masses, self.size, generator(self.seed)).unique(return_counts=True)
        return X[rows], counts.to(X) / self.size

    def _score_of_sum(
        self, components: list[Component], measure: Measure, level: float, X: Tensor
    ) -> Tensor:
        if any(part.unwarp for part in components):
            raise UnsupportedError("A weighted sum of warped outputs is not Gaussian.")
        mean = measure.snapshot.mean(X) @ self.transform.weights.to(X) + self.transform.offset
        return (mean - level) / sum(part.weight * part.variance(X) for part in components) ** 0.5


class _NearLimits(_NearContour):
    """For each output, the same near its limits, where all the other outputs may be within theirs.

    Each counts by the share of its variance there that a run removes, times the measure of that
    place. So no run goes to a limit that does not bind.
    """

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        if self.transform is not None:
            raise ValueError("A dict of limits names its outputs, so drop posterior_transform.")
        limits = read_limits(self.threshold, numbered("y", measure.snapshot.num_outputs))
        limited = [i for i, part in enumerate(components) if _output_of(part) in limits]
        doubts = partial(_log_doubts, [components[i] for i in limited], limits)
        X, weights, logs = self._gathered(doubts, measure)
        if logs.max() < _OUT_OF_REACH and not _seems_mixed(components, limits, X):
            warn_user(_NEVER_NEAR)
        log_masses = weights.log()[:, None] + logs
        shares = log_masses.logsumexp(0).softmax(0)

        found = [_ignored(part, measure) for part in components]
        for i, share, own in zip(limited, shares, log_masses.T, strict=True):
            points, masses = self._resampled(X, own)
            variance = masses @ components[i].variance(points)
            found[i] = Sum(components[i], measure, points, masses * share / variance)
        return found


def _log_chances(part: Component, limits: Limits, X: Tensor) -> tuple[Tensor, Tensor]:
    """The log chances that an output is within its limits, and that it is not."""
    (low, high), (floor, cap) = limits[part.outputs.start], _reach(part, X)
    scores = [X.new_full((len(X),), _SURE)]
    for level, sign, can_be_broken in (low, 1, low > floor), (high, -1, high < cap):
        if can_be_broken:
            parts = blocks(X, part.covariance.size)
            scores.append(sign * torch.cat([_score(part, level, x) for x in parts]))
    # The nearer limit decides. This overrates a window that is narrow beside the error bar.
    margin = torch.stack(scores).amin(0)
    return log_ndtr(margin), log_ndtr(-margin)


def _reach(part: Component, like: Tensor) -> tuple[float, float]:
    """An output's floor and cap in the user's units. They are infinite if it has none."""
    if part.limits is None or part.unwarp is None:
        return -math.inf, math.inf
    beyond = like.new_tensor([part.limits[0] - 1, part.limits[1] + 1])
    floor, cap = part.unwarp(beyond).where(beyond.isfinite(), beyond).tolist()
    return floor, cap


def _log_doubts(parts: list[Component], limits: Limits, X: Tensor) -> Tensor:
    """`n x k`: the log chance of all outputs being within, times that of each one not being."""
    within, outside = zip(*(_log_chances(part, limits, X) for part in parts), strict=True)
    all_within = torch.stack(within).sum(0)
    return torch.stack([all_within + each for each in outside], 1)


def _seems_mixed(components: list[Component], limits: Limits, X: Tensor) -> bool:
    """Whether some of the points are predicted to be within all limits, and some not."""
    chances = (_log_chances(part, limits, X) for part in components if part.outputs.start in limits)
    passes = torch.stack([within > outside for within, outside in chances]).all(0)
    return bool(passes.any() and not passes.all())


def _output_of(part: Component) -> int:
    if len(part.outputs) > 1:
        raise UnsupportedError("Correlated outputs need a posterior_transform to cross one.")
    return part.outputs.start


def _ignored(part: Component, measure: Measure) -> Integral:
    point = measure.domain.sample(1, seed=0)
    return Sum(part, measure, point, point.new_zeros(1))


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
            f"threshold must be {wanted}, not {threshold!r}. For a pair of limits, give a dict "
            "by output, as in {0: (low, high)}."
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
