"""Learning how the noise depends on the inputs.

As in Binois, Gramacy and Ludkovski, the log noise g is a second GP. It is found by Fisher scoring
on the joint density, for a fixed kernel of the mean. Each step is a regression on working
responses, and the likelihood of those gives g's own hyperparameters.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gp_acq.domains import Box
from gp_acq.models.fitting.evidence import guess, refitted
from gp_acq.models.fitting.family import kernel_matrix
from gp_acq.models.fitting.observations import Observations, Output
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.noise import NoiseShape, correlations
from gp_acq.models.parts import Lengths

FEWEST_RUNS = 20
_MOST_SITES = 500  # The noise is learned from so many.
_STEPS = 8  # Of Fisher scoring.
_TOLERANCE = 0.05  # In log density.
_PRICE = 3.0  # In log evidence, for the hyperparameters of g.


class _State(NamedTuple):
    """Minus the log likelihood at g, with the step and the information that each site suggests."""

    g: Tensor
    loss: float
    step: Tensor
    information: Tensor


def with_varying_noise(
    fit: Callable[[Observations, Fitted | None, str | None], Fitted],
    data: Observations,
    warm: Fitted | None,
    structure: str | None,
) -> Fitted:
    """Take turns to fit the GP of the mean, and the noise.

    `fit` does the first, from earlier values, for a `structure` or as a quick `"draft"`.
    """
    shape = None if warm is None else warm.shape
    # A shape that is known already needs one turn less.
    later_ways = ["same", structure] if shape is None else [structure]
    if shape is not None or structure == "same":
        fitted = fit(data.shaped(shape), warm, "same")
    else:  # Replicates at quiet places would pass the noise elsewhere off as the function's detail.
        fitted = fit(data.unreplicated(), warm, "draft")
    for way in later_ways:
        earlier = shape
        shape, level = _learn_shape(replace(fitted, shape=earlier), data)
        fitted = replace(fitted, noise=(level * data.std**2,))
        if shape is None and earlier is None:
            return fitted if structure == "same" else fit(data, warm, structure)
        fitted = fit(data.shaped(shape), fitted, way)
    return replace(fitted, shape=shape)


def warn_if_few(outputs: list[Observations]) -> None:
    """Say so if a varying noise is asked of too few runs."""
    n = min(len(data.output.X) for data in outputs)
    if outputs[0].output.varying and n < FEWEST_RUNS:
        warnings.warn(
            f"{n} runs are too few to show how the noise varies, so it is taken as constant. "
            f"Give at least {FEWEST_RUNS}, and for a good estimate several times that.",
            stacklevel=3,
        )


@torch.no_grad()
def _learn_shape(values: Fitted, data: Observations) -> tuple[NoiseShape | None, float]:
    """The noise's shape and level under the GP of `values`. A constant noise has no shape."""
    data, level = data.thinned(_MOST_SITES), float(values.run_noise(data)[0])
    K = values.scale(data) * kernel_matrix(values.kernel(data), data.U).to_dense()
    likelihood = _Likelihood(K, data, data.standardized(values.mean))
    if level < 1e3 * data.floor(False) * K.diagonal().mean():
        return None, level
    flat = here = likelihood(torch.full_like(data.y, math.log(level)))
    lengths, rounds = data.extent * 0.3 * math.sqrt(len(data.extent)), 2
    if values.shape is not None:
        here = likelihood(flat.g + values.shape(data.U).log())
        flat = _best_constant(likelihood, here)
        lengths, rounds = values.shape.lengths.to(lengths), 1
    for _ in range(rounds):
        lengths, variance = _hyperparameters(here, data, lengths)
        prior = variance * correlations(data.U, data.U, lengths)
        here, weights, offset, cost = _descend(likelihood, here, prior)
    if cost + _PRICE > flat.loss:
        return None, float(flat.g[0].exp())
    centre = here.g.mean()
    return NoiseShape(data.U, lengths, variance * weights, offset - centre), float(centre.exp())


class _Likelihood:
    """That of the log noises g at the sites, under a fixed prior covariance K of the mean."""

    def __init__(self, K: Tensor, data: Observations, mean: float) -> None:
        self.K, self.centred, runs = K, data.y - mean, data.replicates
        self.counts = data.counts
        self.scatter = torch.zeros_like(data.y) if runs is None else runs.scatter(runs.y)
        self.floor = data.floor(False) * K.diagonal()

    def __call__(self, g: Tensor) -> _State:
        noise, within, repeats = g.exp() / self.counts, self.scatter / g.exp(), self.counts - 1
        L, failed = torch.linalg.cholesky_ex(self.K + (noise + self.floor).diag())
        if failed:
            return _State(g, math.inf, g, g)
        P = torch.cholesky_inverse(L)
        a = P @ self.centred
        loss = L.diagonal().log().sum() + (a @ self.centred + within.sum() + repeats @ g) / 2
        slope = (noise * (a.square() - P.diagonal()) + within - repeats) / 2
        # A smooth g moves neighbours together, so each row of the information counts whole.
        information = ((noise * (P.square() @ noise) + repeats) / 2).clamp_min(1e-3)
        return _State(g, float(loss), slope / information, information)


def _best_constant(likelihood: _Likelihood, varying: _State) -> _State:
    """The level that goes with a shape is not the best constant, so step on from its mean."""
    flat = likelihood(varying.g.exp().mean().log().expand_as(varying.g))
    for _ in range(2):
        step = flat.step @ flat.information / flat.information.sum()
        flat = likelihood(flat.g + step.clamp(-1, 1))
    return flat


def _hyperparameters(here: _State, data: Observations, lengths: Tensor) -> tuple[Tensor, float]:
    """The lengths and the variance of g. A large step overshoots, and is drawn in."""
    z = here.g + here.step.where(here.step < 3, 3 + (here.step - 2).log())
    responses = Output(data.U, z[:, None], dY=None, noise=1 / here.information)
    working = Observations(responses, Box(data.frame.box), scale_inputs=False)
    start = Structure.stationary(2.5, np.log(lengths.cpu().numpy()))
    found = refitted(guess(start, working, nugget=0.0), working, revive=True)
    (log_lengths,) = found.structure.all(Lengths)
    assert found.variance is not None
    return z.new_tensor(np.exp(log_lengths.values)), found.variance


def _descend(
    likelihood: _Likelihood, here: _State, prior: Tensor
) -> tuple[_State, Tensor, Tensor, float]:
    """The likeliest g = offset + prior · weights, and minus the log of Laplace's evidence."""
    weights, offset, cost = torch.zeros_like(here.g), here.g.mean(), math.inf
    for _ in range(_STEPS):
        L = torch.linalg.cholesky(prior + here.information.reciprocal().diag())
        step = here.step if cost < math.inf else here.step.clamp_max(3)
        z = here.g + step
        ones, solved = torch.cholesky_solve(torch.stack([torch.ones_like(z), z], 1), L).T
        mean = solved.sum() / ones.sum()
        for share in (1.0, 0.3, 0.1):
            new_weights = weights.lerp(solved - mean * ones, share)
            new_offset = offset.lerp(mean, share)
            there = likelihood(new_offset + prior @ new_weights)
            new_cost = there.loss + float(new_weights @ prior @ new_weights) / 2
            if new_cost < cost:
                break
        else:
            break
        converged = cost - new_cost < _TOLERANCE
        here, weights, offset, cost = there, new_weights, new_offset, new_cost
        if converged:
            break
    L = torch.linalg.cholesky(prior + here.information.reciprocal().diag())
    return here, weights, offset, cost + float((L.diagonal() * here.information.sqrt()).log().sum())
