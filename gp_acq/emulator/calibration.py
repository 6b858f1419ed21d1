"""Widening a GP's error bars by what its runs leave open."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gp_acq._files import Record
from gp_acq.emulator.doubts import Scatter, passed_on, plausible_noise
from gp_acq.models.fitting.folds import MOST_FOLDED, HeldOut, robust_spread
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.readout import Readout
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.parts import Warp

LEAST_SCALE = 0.8
"""The runs say little of the gaps between them."""

_FEWEST_SURPRISES = 4
_LUCK = 3.0  # The best of several structures looks better than it is, by about this over the runs.
_USUAL_RELIANCE = 1.3  # Held-out errors are so many times leave-one-out ones, with no overfitting.
_MOST_RELIANCE = 4.0  # A larger ratio comes from a few runs at a jump.
_UNRESOLVED = 1e-6  # Of the results' spread. The strongest warp is straight over about so much.
_IN_DOUBT = 2.5  # A noise is, if its variance may be so many times the likeliest.


class Calibration(NamedTuple):
    """How one GP's variances become the emulator's, on the standardized scale.

    Attributes:
        scale: A factor on the function's standard deviation.
        least_noise: The noise variance that the runs leave plausible, if that is more.
        least_unwarped_noise: The same, for a noise that comes after an output warp is undone.
        doubts_shape: Whether a varying noise is raised where few runs show it.
        deterministic: Whether what the GP takes for noise is known to be fine detail instead.
        uniform: Whether the scale is on the noise too and is all, as in the file's first format.
    """

    scale: float = 1.0
    least_noise: float = 0.0
    least_unwarped_noise: float = 0.0
    doubts_shape: bool = False
    deterministic: bool = False
    uniform: bool = False

    @classmethod
    def learned(
        cls,
        found: HeldOut,
        left_out: HeldOut,
        surprises: Sequence[float],
        fitted: Fitted,
        data: Observations,
    ) -> Self:
        """From held-out and leave-one-out predictions, and some made before their runs."""
        spreads = [_spread(found)]
        if len(surprises) >= _FEWEST_SURPRISES:
            spreads.append(robust_spread(data.y.new_tensor(surprises)))
        luck = 1 + _LUCK / int(data.at_last_level[data.source].sum())
        spread = math.hypot(*spreads) / math.sqrt(len(spreads))
        scale = luck * _overfitting(found, left_out) * max(LEAST_SCALE, spread)
        calibration = cls(scale, deterministic=data.repeats_exactly)
        if fitted.shape is not None:
            return calibration._replace(doubts_shape=True)
        if not data.learns[0] or len(data.U) > MOST_FOLDED:
            return calibration

        counts = torch.ones_like(found.means) if data.replicates is None else data.counts
        free, warp = fitted.structure.view(data), fitted.structure.find(Warp)
        noise = plausible_noise(found, counts, _scatter(free, warp))
        calibration = calibration._replace(least_noise=luck**2 * noise)
        if warp is not None and warp.is_strongest:
            calibration = calibration._replace(least_unwarped_noise=_UNRESOLVED**2)
        # A warp claims that the noise is small where it stretches, which only the noise can show.
        if warp is None or not calibration.doubts_noise(fitted, data):
            return calibration
        unwarped = _unwarped(found, Readout.of(fitted.structure, data))
        noise = plausible_noise(unwarped, counts, _scatter(free, None))
        noise = max(luck**2 * noise, calibration.least_unwarped_noise)
        return calibration._replace(least_unwarped_noise=noise)

    @classmethod
    def restored(cls, stored: Record) -> Self:
        """From its `_asdict`, as a file holds it."""
        return cls(*(type(default)(stored[name]) for name, default in cls._field_defaults.items()))

    def doubts_noise(self, fitted: Fitted, data: Observations) -> bool:
        """Whether far more noise is plausible than the fit has."""
        more = self.least_noise > _IN_DOUBT * float(fitted.run_noise(data)[0])
        return more and not self.deterministic

    def variances(
        self, latent: Tensor, noise: Tensor, doubt: Tensor | float, slope: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The variances of the function and of the noise or fine detail, from the GP's.

        `doubt` is a `ShapeDoubt`'s factor, and `slope` that of the inverse output warp.
        """
        if self.uniform:
            return self.scale**2 * latent, self.scale**2 * noise
        allowed = (noise * doubt if self.doubts_shape else noise).clamp_min(self.least_noise)
        if self.least_unwarped_noise:
            allowed = allowed.clamp_min(self.least_unwarped_noise / slope**2)
        # Misses at a jump make a huge scale. It stops at the variance of all the results.
        scaled = torch.minimum(self.scale**2 * latent, latent.clamp_min(1))
        latent = torch.maximum(scaled, allowed * passed_on(latent, noise))
        return latent, allowed


def _spread(found: HeldOut) -> float:
    """That of the scores at the last level, or at all levels if that is more.

    A run that has a cheap twin tests only the gap between them, and not the rest of the error.
    """
    groups = found.scores, found.at_last_level().scores
    return max(robust_spread(scores) for scores in groups if len(scores))


def _overfitting(found: HeldOut, left_out: HeldOut) -> float:
    """A factor of 1 to 2 for what folds still hide, if the fit's values rely on single runs.

    Such values predict a run far better with it than without. A fold starts from those values, in
    a structure that was chosen with that run, and so shows only a part of this.
    """
    if not left_out.squared_error > 0:
        return 1.0
    reliance = math.sqrt(found.squared_error / left_out.squared_error) / _USUAL_RELIANCE
    return math.sqrt(min(max(reliance, 1.0), _MOST_RELIANCE))


def _scatter(data: Observations, warp: Warp | None) -> Scatter:
    if (runs := data.replicates) is None:
        return Scatter()
    squares = data.scatter(runs.y) if warp is None else warp.results(warp.values[0], data).scatter
    return Scatter(float(squares), len(runs.y) - len(runs.counts))


def _unwarped(found: HeldOut, readout: Readout) -> HeldOut:
    """On the standardized scale of the results themselves."""
    slope = readout.slope(found.means + found.residuals.nan_to_num() / 2)
    return found._replace(
        residuals=found.residuals * slope,
        variances=found.variances * slope**2,
        noises=found.noises * slope**2,
    )
