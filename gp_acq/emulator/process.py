"""The GP of one output or component, on its standardized scale."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gp_acq._linalg import whiten
from gp_acq._random import generator
from gp_acq._torch import constant
from gp_acq.covariance.component import Component
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.kriging import kriging
from gp_acq.covariance.mean import KrigingMean
from gp_acq.emulator.calibration import Calibration
from gp_acq.emulator.direct import Direct
from gp_acq.emulator.doubts import ShapeDoubt
from gp_acq.models.fitting.folds import HeldOut, can_fold, held_out
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.readout import Readout
from gp_acq.models.fitting.result import Fitted

_SAMPLED = 800


class Moments(NamedTuple):
    """At n points: the mean, the function's variance, and the noise variance, which may be one."""

    mean: Tensor
    latent: Tensor
    noise: Tensor


class Process:
    """A fit, its runs and its factored model. `readout` leads from its scale to the user's."""

    @constant()
    def __init__(self, fitted: Fitted, data: Observations, component: Component) -> None:
        assert isinstance(component.mean, KrigingMean)
        self.fitted, self.data, self.component, self.mean = fitted, data, component, component.mean
        self.readout = Readout.of(fitted.structure, data)
        # A component is in the user's units, unless its posterior would not be Gaussian there.
        self._offset, self._std = (0.0, 1.0) if component.unwarp else (data.offset, data.std)

    def moments(self, X: Tensor, *, smooth: bool = False) -> Moments:
        """The GP's own at `n x d` points. A `smooth` mean is free of jitter from rounding."""
        if (direct := self._direct) is not None:
            mean, latent = direct.moments(X, smooth)
        else:
            mean, latent = self.mean.moments(X)
            mean, latent = self._standardized(mean), latent / self._std**2
        if self.fitted.shape is None:
            return Moments(mean, latent, self._noise)
        return Moments(mean, latent, self.component.noise(X[:, None])[:, 0] / self._std**2)

    def calibrated(
        self, X: Tensor, calibration: Calibration, noise: bool, smooth: bool
    ) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation, of a new run if with `noise`."""
        mean, latent, scatter = self.calibrated_parts(X, calibration, smooth)
        return mean, (latent + scatter if noise or calibration.deterministic else latent).sqrt()

    def calibrated_parts(self, X: Tensor, calibration: Calibration, smooth: bool) -> Moments:
        """The mean, and the variances of the error that neighbours share and of the rest."""
        own = self.moments(X, smooth=smooth)
        doubt = self._shape_doubt(self.data.scaled(X)) if calibration.doubts_shape else 1.0
        slope = self.readout.slope(own.mean) if calibration.least_unwarped_noise else 1.0
        return Moments(own.mean, *calibration.variances(own.latent, own.noise, doubt, slope))

    @constant()
    def calibrated_left_out(self, calibration: Calibration) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's result, and its median and standard deviation given the rest."""
        found, readout, data = self.left_out, self.readout, self.data
        counts = 1.0 if data.replicates is None else data.counts
        doubt = self._shape_doubt(data.U) if calibration.doubts_shape else 1.0
        own = found.variances, found.noises * counts
        latent, noise = calibration.variances(*own, doubt, readout.slope(found.means))
        scatter = noise if calibration.deterministic else noise / counts
        std = readout.spread(found.means, (latent + scatter).sqrt())
        return readout.median(self.results), readout.median(found.means), std

    def median(self, X: Tensor) -> Tensor:
        """The `n` predictions in the user's units."""
        return self.readout.median(self.mean_at(X))

    def mean_at(self, X: Tensor) -> Tensor:
        """The `n` means alone, which cost less."""
        if self._direct is not None:
            return self._direct.mean(X)
        return self._standardized(self.mean(X)[:, 0])

    def scores(self, X: Tensor, Y: Tensor) -> Tensor:
        """The errors at `n` new results, over the GP's own standard deviations.

        One is NaN if its result is, or lies on a plateau as predicted, which tests no error bar.
        """
        mean, latent, noise = self.moments(X)
        std, readout = (latent + noise).sqrt(), self.readout
        median = readout.median(mean)
        # A warp may not be defined at a new result, so go by the error bar on that side.
        centre, side = mean.clamp(*readout.limits), 1 - 2 * (Y < median).to(Y)
        bar = (readout.unclipped(centre + 2 * side * std, centre) - median).abs() / 2
        scores = ((Y - median) / bar + (centre - mean) / std).nan_to_num(0.0)
        on_plateau = (centre != mean) & (median == Y)
        return scores.masked_fill(on_plateau | Y.isnan(), math.nan)

    @cached_property
    @constant()
    def results(self) -> Tensor:
        """Those of the model's rows. A censored one is at its limit."""
        return self._standardized(self.mean.values).clamp(*self.readout.limits)

    @cached_property
    @constant()
    def left_out(self) -> HeldOut:
        """Each of the model's rows given the others, at hyperparameters that have seen them all."""
        residuals, variances = kriging(self.mean.covariance).held_out(self.mean.centred[None])
        return self._as_held_out(slice(None), residuals[0], variances)

    @cached_property
    @constant()
    def some_left_out(self) -> HeldOut:
        """The same, or of very many rows a sample. All would cost more than their factor did."""
        covariance, n = self.mean.covariance, len(self.results)
        if n <= 2 * _SAMPLED or not isinstance(covariance, ExactCovariance) or covariance.size > n:
            return self.left_out
        rows = torch.randperm(n, generator=generator(0), device="cpu").to(self.results.device)
        is_cheap = ~self.data.domain.at_last_level(covariance.design.X[rows])
        rows = rows[is_cheap.byte().argsort(stable=True)][:_SAMPLED]
        units = (rows[:, None] == torch.arange(n, device=rows.device)).to(self.results)
        variances = whiten(covariance.factor, units).square().sum(1).reciprocal()
        return self._as_held_out(rows, self.mean.coefficients[rows] * variances, variances)

    def held_out(self) -> HeldOut:
        """The same by hyperparameters that have not seen the row, where that is worth its cost."""
        if not can_fold(self.fitted, self.data):
            return self.some_left_out
        return held_out(self.fitted, self.data.shaped(self.fitted.shape))

    def _as_held_out(self, rows: Tensor | slice, residuals: Tensor, variances: Tensor) -> HeldOut:
        design, unit = self.mean.covariance.design, self._std**2
        values, results = self.mean.values[rows], self.results[rows]
        noises = design.noise.view(len(self.results), -1)[rows, 0]
        latent = variances - noises
        # A censored row's noise says how little is known of the function there, and is not a run's.
        noises = noises.where(results == self._standardized(values), design.levels[0])
        mean = self._standardized(values - residuals)
        last = self.data.domain.at_last_level(design.X[rows])
        return HeldOut.of(results, mean, latent / unit, noises / unit, self.readout, last)

    def _standardized(self, values: Tensor) -> Tensor:
        return (values - self._offset) / self._std

    @cached_property
    @constant()
    def _shape_doubt(self) -> ShapeDoubt:
        assert self.fitted.shape is not None
        return ShapeDoubt(self.fitted.shape, self.left_out, self.data)

    @cached_property
    @constant()
    def _noise(self) -> Tensor:
        """That of a new run, if it is the same everywhere."""
        return self.component.noise(self.data.output.X[:1, None])[0, 0] / self._std**2

    @cached_property
    @constant()
    def _direct(self) -> Direct | None:
        """Gradients and sparse kernels take the general way."""
        if type(self.mean.covariance) is not ExactCovariance:
            return None
        return Direct(self.mean, self.data.standardized(self.fitted.mean), self._std)
