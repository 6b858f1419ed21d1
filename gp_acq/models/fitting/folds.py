"""How a structure predicts runs that it has not seen, and how sure it is over the domain."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gp_acq._linalg import safe_cholesky, whiten
from gp_acq._random import generator
from gp_acq.kernels.dense import DenseKernel
from gp_acq.models.fitting.evidence import refitted
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.plateaus import latent_rows
from gp_acq.models.fitting.readout import Readout
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.structured import StructuredFamily
from gp_acq.models.parts import Clip

MOST_FOLDED = 400
"""With more sites, the hyperparameters owe little to any one of them."""
_FEWEST_FOLDED = 4
_FOLDS = 8


class HeldOut(NamedTuple):
    """For each site, its prediction from the others. All but `misses` are on the GP's scale.

    Attributes:
        means: The prediction.
        residuals: The result less the prediction. It is NaN at a plateau that was predicted.
        variances: The prediction's variance, without noise.
        noises: The noise variance of the site's result.
        misses: The residuals in the user's units.
        last: 1 if the site is of the last level of fidelity, or there are no levels. Otherwise 0.
    """

    means: Tensor
    residuals: Tensor
    variances: Tensor
    noises: Tensor
    misses: Tensor
    last: Tensor

    @classmethod
    def of(
        cls,
        y: Tensor,
        mean: Tensor,
        variances: Tensor,
        noises: Tensor,
        readout: Readout,
        last: Tensor,
    ) -> Self:
        """From the results y and their predicted `mean`."""
        misses = readout.median(y) - readout.median(mean)
        residuals = y - mean
        if readout.clip is not None and readout.clip.censors:
            floor, cap = readout.limits
            rounding = 1e-9 * (readout.known[1] - readout.known[0])
            on_floor = y.maximum(mean) <= floor + rounding
            on_cap = y.minimum(mean) >= cap - rounding
            residuals = residuals.masked_fill(on_floor | on_cap, torch.nan)
        return cls(mean, residuals, variances.clamp_min(0), noises, misses, last.to(y))

    def at_last_level(self) -> Self:
        """Those of the version to emulate."""
        return type(self)(*(each[self.last > 0] for each in self))

    @property
    def squared_error(self) -> float:
        """The mean squared miss, at the last level."""
        return float(self.misses[self.last > 0].square().mean())

    @property
    def scores(self) -> Tensor:
        """The known residuals, over their standard deviations."""
        scores = self.residuals / (self.variances + self.noises).sqrt()
        return scores[~self.residuals.isnan()]


class Trial:
    """The GP of a structured fit, on all the sites. It is far lighter than a BoTorch model."""

    def __init__(self, fitted: Fitted, data: Observations) -> None:
        self.fitted, self.data = fitted, data
        self.readout, self.mean = Readout.of(fitted.structure, data), data.standardized(fitted.mean)
        family, variance = StructuredFamily(fitted.structure, data), fitted.scale(data)
        gram = family.gram(family.initial)
        self.y = data.y if gram.results is None else gram.results.y
        learned = (
            fitted.run_noise(data) * data.learns[0] * (1 if data.weights is None else data.weights)
        )
        self.noises = data.noise.maximum(learned).clamp_min(data.floor(False) * variance)
        K, self.rows, self.row_noises = variance * gram.matrix, self.y - self.mean, self.noises
        if (clip := fitted.structure.find(Clip)) is not None and clip.censors:
            self.rows, self.row_noises = latent_rows(K, self.rows, self.noises, clip.sides(data))
        self.factor = safe_cholesky(K + self.row_noises.diag())

    def precision(self) -> Tensor:
        """The inverse of the rows' covariance, if the constant mean is unknown."""
        inverse = torch.cholesky_inverse(self.factor)
        level = inverse.sum(1)
        return inverse - level.outer(level) / level.sum()

    def left_out(self) -> HeldOut:
        """Each site given the others, at these hyperparameters. The mean is left out too."""
        precision = self.precision()
        variances = precision.diagonal().reciprocal()
        mean = self.mean + self.rows - variances * (precision @ self.rows)
        latent, last = variances - self.row_noises, self.data.at_last_level
        return HeldOut.of(self.y, mean, latent, self.noises, self.readout, last)

    def own_error(self, scale: float) -> float:
        """The mean variance of a run over the domain, in the user's units and under a `scale`."""
        points, weights = self.data.probes
        kernel = DenseKernel(self.fitted.kernel(self.data), self.fitted.scale(self.data))
        explained = whiten(self.factor, kernel(points, self.data.U))
        mean = self.mean + explained @ whiten(self.factor, self.rows[None])[0]
        variance = (kernel.diagonal(points) - explained.square().sum(1)).clamp_min(0)
        std = scale * (variance + self.noises.mean()).sqrt()
        return float(weights @ self.readout.spread(mean, std).square())


def can_fold(fitted: Fitted, data: Observations) -> bool:
    """Whether the fit's values are worth fitting again without each of a few folds."""
    if not fitted.is_structured or data.output.dY is not None:
        return False
    return _FEWEST_FOLDED <= len(fitted.structure.view(data).U) and len(data.U) <= MOST_FOLDED


@torch.inference_mode()
def held_out(fitted: Fitted, data: Observations, to_beat: float = math.inf) -> HeldOut:
    """Each site's prediction, by hyperparameters that were fitted without its fold.

    The prediction itself uses all the other runs, so that it is as good as the model's own.
    Once the mean squared miss is sure to exceed `to_beat`, the folds that are left stay zero.
    """
    n, clip = len(data.U), fitted.structure.find(Clip)
    order = torch.randperm(n, generator=generator(0), device="cpu")
    if clip is not None:  # Each fold gets its share of the runs off the plateau.
        order = order[clip.sides(data).abs().cpu()[order].argsort(stable=True)]
    order = order[data.levels.cpu()[order].argsort(stable=True)]  # And of each level.
    fold = torch.empty_like(order)
    fold[order] = torch.arange(n, device="cpu") % _FOLDS
    loosened = tuple(part.loosened() for part in fitted.structure.parts)
    start = replace(fitted, structure=replace(fitted.structure, parts=loosened))
    found = data.y.new_zeros(len(HeldOut._fields), n)
    found[-1] = data.at_last_level
    for k in range(min(_FOLDS, n)):
        rest, own = (fold != k).nonzero()[:, 0], (fold == k).nonzero()[:, 0]
        without = refitted(start, data.subset(rest), revive=True)
        found[:, own] = torch.stack(Trial(without, data).left_out())[:, own]
        if HeldOut(*found).squared_error > to_beat:
            break
    return HeldOut(*found)


def robust_spread(scores: Tensor) -> float:
    """A standard deviation that holds 95% of the scores, and that no single one can blow up."""
    sizes = scores.abs().nan_to_num(0.0)
    capped = sizes.minimum(sizes.topk(min(2, len(sizes))).values[-1])
    return max(float(capped.square().mean().sqrt()), float(capped.quantile(0.95)) / 1.96)
