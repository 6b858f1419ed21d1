"""Weighted points for a measure, gathered where they matter, however rare that place is."""

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from gp_acq._linalg import blocks
from gp_acq._random import generator, sobol
from gp_acq.domains.base import Domain

_SPREADS = (1.0, 1.0, 1.7, 2.5)  # Of the first points about the centre.
_ROUNDS = 2  # After the first.
_CENTRES = 64  # Of the mixture in each of those.


def focused(
    domain: Domain, interest: Callable[[Tensor], Tensor], n: int, seed: int, like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Up to `n x d` points, their weights in the measure, and their `interest`.

    That maps points to `n x k` logarithms of k densities, up to a factor and relative to the
    measure, from which points should come. This is population Monte Carlo in Gaussian scores: each
    round is drawn around the best points so far, and all are weighted as one mixture. A domain
    without `quantiles` gives its own points.
    """
    d, random = domain.dim, generator(seed)
    if domain.quantiles(like.new_full((1, d), 0.5)) is None:
        X, weights = (part.to(like) for part in domain.quadrature(n, seed))
        return X, weights, interest(X)
    size, tail = n // (_ROUNDS + 1), torch.finfo(like.dtype).eps
    centres, spreads = like.new_zeros(len(_SPREADS), d), like.new_tensor(_SPREADS)
    rounds: list[tuple[Tensor, Tensor]] = []
    found: list[tuple[Tensor, ...]] = []
    while True:
        rounds.append((centres, spreads))
        count = max(size // len(centres), 1)
        noise = sobol(count * len(centres), d, seed + len(rounds), like).clamp(tail, 1 - tail)
        Z = centres.repeat_interleave(count, 0)
        Z += spreads.repeat_interleave(count)[:, None] * torch.special.ndtri(noise)
        X = cast(Tensor, domain.quantiles(torch.special.ndtr(Z).clamp(tail, 1 - tail)))
        inside = slice(None) if domain.independent else domain.supports(X)
        found.append((Z[inside], X[inside], interest(X[inside])))
        Z, X, logs = map(torch.cat, zip(*found, strict=True))
        proposal = torch.stack([_log_mixture(Z, *mixture) for mixture in rounds]).logsumexp(0)
        log_weights = -Z.square().sum(1) / 2 - proposal - math.log(size)
        if len(rounds) > _ROUNDS:
            return X, log_weights.exp() if domain.independent else log_weights.softmax(0), logs
        masses = (logs + log_weights[:, None]).softmax(0).mean(1)
        centres = Z[resampled(masses, _CENTRES, random)]
        spreads = like.new_full((_CENTRES,), 0.8)


def resampled(masses: Tensor, n: int, random: torch.Generator) -> Tensor:
    """`n` indices in proportion to the masses, by systematic sampling."""
    total = masses.cpu().double().cumsum(0)
    levels = torch.arange(n, device="cpu") + torch.rand(1, generator=random, device="cpu").double()
    index = torch.searchsorted(total, levels * total[-1] / n, right=True)
    return index.clamp_max(len(total) - 1).to(masses.device)


def _log_mixture(Z: Tensor, centres: Tensor, spreads: Tensor) -> Tensor:
    """The log density of an equal mixture of round Gaussians, times (2π)^(d/2)."""
    scale = Z.shape[1] * spreads.log() + math.log(len(centres))
    scores = (torch.cdist(z, centres) / spreads for z in blocks(Z, len(centres)))
    return torch.cat([(-r.square() / 2 - scale).logsumexp(1) for r in scores])
