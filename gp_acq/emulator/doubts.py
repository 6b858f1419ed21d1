"""How much more noise there may be than a fit has found."""

from typing import NamedTuple

import torch
from torch import Tensor

from gp_acq._linalg import safe_cholesky, whiten
from gp_acq.models.fitting.folds import HeldOut
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.noise import NoiseShape, correlations

_NEGLIGIBLE = 1e-3  # A noise that cannot exceed this share of the results' spread is not doubted.
_CAUTION = 0.9  # The noise that is allowed for is this quantile of its posterior.
_SCALE_SPREAD = 0.7  # The prior standard deviation of the logarithm of the function's scale.
_TAILS = 8.0  # Residuals are Student's t with so many degrees of freedom, so no one of them rules.
_LEAST_VARIATION = 1.0  # Of a log noise that varies: the least prior variance that is assumed.


class Scatter(NamedTuple):
    """The sum of squares within sites, and its degrees of freedom."""

    squares: float = 0.0
    repeats: int = 0


def plausible_noise(found: HeldOut, counts: Tensor, scatter: Scatter) -> float:
    """A high quantile of the noise variance, from held-out means of `counts` runs and replicates.

    A residual may be the function's error, by an unknown scale, or noise. Few runs cannot tell
    those apart, and the likeliest noise is then often 0. The prior is flat in its square root.
    """
    known = ~found.residuals.isnan()
    residuals, latent, counts = found.residuals[known], found.variances[known], counts[known]
    fitted = found.noises[known] * counts
    log_stds = residuals.new_tensor([i / 32 - 9 for i in range(330)])
    log_scales = residuals.new_tensor([i * _SCALE_SPREAD / 2 for i in range(-6, 7)])
    noise = (2 * log_stds).exp()

    # The axes are the scale, the noise and the site.
    unfitted = (noise[:, None] - fitted).clamp_min(0) * passed_on(latent, fitted)
    variances = (2 * log_scales).exp()[:, None, None] * latent + noise[:, None] / counts + unfitted
    surprise = torch.log1p(residuals.square() / variances / (_TAILS - 2))
    log_density = -(variances.log() + (_TAILS + 1) * surprise).sum(-1) / 2
    log_prior = -(log_scales / _SCALE_SPREAD).square()[:, None] / 2
    log_posterior = (log_density + log_prior).logsumexp(0) + log_stds
    log_posterior -= scatter.repeats * log_stds + scatter.squares / noise / 2

    below = log_posterior.softmax(0).cumsum(0) < _CAUTION
    plausible = float(noise[int(below.sum())])
    return plausible if plausible > _NEGLIGIBLE**2 else 0.0


def passed_on(latent: Tensor, noise: Tensor) -> Tensor:
    """About what share of the runs' noise reaches a prediction. An interpolant takes on all."""
    return (latent / noise.clamp_min(1e-30)).clamp_max(1)


class ShapeDoubt:
    """The factor by which a varying noise may exceed its estimate. It is larger far from the runs.

    The log noise is a GP, and this is one of its standard deviations by Laplace's approximation.
    """

    def __init__(self, shape: NoiseShape, found: HeldOut, data: Observations) -> None:
        # A site's mean tells of the noise only as far as the function is known there without it.
        share = found.noises / (found.noises + found.variances)
        information = (data.counts - 1 + share.square()) / 2
        kept = information.argsort(descending=True)[: len(shape.centres)]
        self.sites, self.lengths = data.U[kept], shape.lengths.to(data.U)
        self.variance = max(float(shape(self.sites).log().var()), _LEAST_VARIATION)
        noise = information[kept].clamp_min(1e-9).reciprocal()
        self.factor = safe_cholesky(self._covariance(self.sites) + noise.diag())

    def __call__(self, U: Tensor) -> Tensor:
        """The `n` factors at `n x d` scaled points."""
        explained = whiten(self.factor, self._covariance(U)).square().sum(-1)
        return (self.variance - explained).clamp_min(0).sqrt().exp()

    def _covariance(self, U: Tensor) -> Tensor:
        return self.variance * correlations(U, self.sites, self.lengths)
