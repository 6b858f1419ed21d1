"""How much each input matters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gp_acq._random import sobol
from gp_acq.domains import Domain
from gp_acq.emulator.draws import Draws
from gp_acq.emulator.estimates import REPEATS, repeat_error, with_interval
from gp_acq.emulator.fit import Fit

_MANY = 12  # More outputs than this get an eighth of the points.
_POINTS, _DRAWN_POINTS, _DRAWS = 2**12, 2**10, 128  # In each repeat; for the draws; and those.


class _Shares(NamedTuple):
    first_order: np.ndarray
    total_order: np.ndarray


class SobolIndices(_Shares):
    """Shares of an output's variance: `d` each for one output, or `m x d`. It unpacks as two.

    Attributes:
        first_order: What each input explains alone.
        total_order: That, with all its interactions.
        first_interval: The lower and the upper ends of the 95% intervals of `first_order`, stacked.
        total_interval: The same for `total_order`.
    """

    first_interval: np.ndarray
    total_interval: np.ndarray


def sobol_indices(fit: Fit, measure: Domain, outputs: Sequence[int]) -> SobolIndices:
    """Those of the prediction. They are 0 for an output that only rounding varies."""
    fewer = 8 if len(outputs) > _MANY else 1

    def of_prediction(X: Tensor) -> Tensor:
        return _saltelli(fit.medians(X.flatten(0, 1), outputs).unflatten(0, X.shape[:2]))

    designs = (_design(measure, _POINTS // fewer, seed, fit.data.X) for seed in range(REPEATS))
    repeats = torch.stack(list(map(of_prediction, designs)))
    sampling = repeat_error(repeats)

    X = _design(measure, _DRAWN_POINTS // fewer, 0, fit.data.X)
    drawn = Draws(fit, X.flatten(0, 1), _DRAWS, outputs, seed=0).all().unflatten(1, X.shape[:2])
    shifts = torch.stack(list(map(_saltelli, drawn))) - of_prediction(X)
    # Errors make an idle input seem to matter, in the prediction as they do in the draws.
    found = with_interval(repeats.mean(0), torch.cat([shifts, -shifts]), sampling, sampling)

    found = found.clamp(0, 1) * (fit.data.spread[list(outputs), None] > 0)
    first, total = found.squeeze(2).transpose(0, 1).cpu().numpy()
    indices = SobolIndices(first[0], total[0])
    indices.first_interval, indices.total_interval = first[1:], total[1:]
    return indices


def independent_points(domain: Domain, P: Tensor) -> Tensor:
    """The domain's `quantiles`, if each input can be changed without the others."""
    if not domain.independent or (X := domain.quantiles(P.clamp(1e-9, 1 - 1e-7))) is None:
        raise ValueError(
            "Sobol indices and main effects need independent inputs. Those of a Region, a Pool, a "
            "table, or a Space with constraints or a correlation are not. Give Emulator.fit or "
            "Emulator.load a `measure` that is a Box, or a Space of independent inputs."
        )
    return X


def _design(measure: Domain, n: int, seed: int, like: Tensor) -> Tensor:
    """`(2 + d) x n x d` points: two samples A and B, and then A with each input from B."""
    d = measure.dim
    A, B = (independent_points(measure, P) for P in sobol(n, 2 * d, seed, like).split(d, 1))
    return torch.stack([A, B, *(A.slice_scatter(B[:, i, None], 1, i, i + 1) for i in range(d))])


def _saltelli(values: Tensor) -> Tensor:
    """The `2 x m x d` first-order and total indices, from `(2 + d) x n x m` values at a design."""
    samples = values[:2].flatten(0, 1)
    changes = values[2:] - values[0]
    first = (changes * (values[1] - samples.mean(0))).mean(1)
    total = changes.square().mean(1) / 2
    variances = samples.var(0)
    varies = variances.sqrt() > 1e3 * torch.finfo(values.dtype).eps * samples.abs().amax(0)
    return (torch.stack([first, total]) / variances).where(varies, 0.0).mT
