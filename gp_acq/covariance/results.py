"""What the runs returned. The criteria never need it, but cross-validation does."""

from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from botorch.models.multitask import MultiTaskGP
from torch import Tensor

from gp_acq._torch import frozen_copy, on_device
from gp_acq.covariance import members
from gp_acq.covariance.emulator import _leaves
from gp_acq.models.gradient import GradientEnhancedGP


class Results(NamedTuple):
    """One component's data, in the units of its covariance."""

    values: Tensor
    """The `n` values."""
    centred: Tensor
    """Each observed row less its prior mean."""


@torch.no_grad()
def read_results(model: Model, like: Tensor) -> list[Results]:
    """The results of an exact GP, or of a list of them, in the order of its components."""
    with on_device(like.device):
        leaves = [frozen_copy(leaf, like.dtype) for leaf in _leaves(model)]
        return [results for leaf in leaves for results in _read(leaf)]


def _read(model: Any) -> list[Results]:
    targets = model.train_targets
    centred = targets - model.forward(*model.train_inputs).mean
    if isinstance(model, GradientEnhancedGP):
        scale = model.units()[1]
        return [Results(model._runs.Y[:, 0], centred * scale.repeat(len(model._runs.Y)))]

    n, m = targets.shape[-1], 1 if isinstance(model, MultiTaskGP) else model.num_outputs
    Y, centred = targets.reshape(-1, m, n)[0].T, centred.reshape(-1, m, n)
    transform = getattr(model, "outcome_transform", None)
    if transform is not None and transform._is_linear:  # No other leaves the posterior Gaussian.
        found = transform.untransform(Y, torch.ones_like(Y), X=members.training_inputs(model))
        Y, variances = (part.reshape(-1, n, m)[0] for part in found)
        centred = centred * variances.T.sqrt()
    return [Results(*pair) for member in centred for pair in zip(Y.T, member, strict=True)]
