"""Which of a few fits predicts best, in the user's units."""

import math
from collections.abc import Sequence

import torch
from scipy.special import ndtri

from gp_acq.models.fitting.folds import Trial, can_fold, held_out
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.result import Fitted

_MARGIN = 1.3  # A later fit must lower the squared error by this factor.
_BULK = 0.8  # This share of the held-out scores sets the scale of a fit's own error.


def most_accurate(finalists: Sequence[Fitted], data: Observations) -> Fitted:
    """The one with the least expected error. Where that is nearly the same, the first."""
    if len(finalists) == 1:
        return finalists[0]
    best, to_beat = finalists[0], math.inf
    for fitted in finalists:
        error = _expected_error(fitted, data, to_beat)
        if error < to_beat:
            best, to_beat = fitted, error / _MARGIN
    return best


@torch.inference_mode()
def _expected_error(fitted: Fitted, data: Observations, to_beat: float) -> float:
    """The larger of two mean squared errors, or infinity as soon as it must exceed `to_beat`.

    One is at held-out runs. The other is the fit's own over the domain, scaled by how it did at
    those. That one sees a wild swing between the runs, which no fold can.
    """
    trial = Trial(fitted, data)
    found = trial.left_out()
    # Folds are costly, and seldom kinder than hyperparameters that have seen every run.
    if found.squared_error < to_beat and can_fold(fitted, data):
        found = held_out(fitted, data, to_beat)
    if not found.squared_error < to_beat:
        return math.inf
    # Runs that straddle a front have huge scores, which say nothing of the rest of the domain.
    scale = float(found.scores.abs().quantile(_BULK)) / float(ndtri((1 + _BULK) / 2))
    return max(trial.own_error(scale), found.squared_error)
