"""A tensor Gauss-Legendre rule on a box, with enough nodes on each axis for the gains."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from gp_acq._linalg import blocks
from gp_acq.acquisition.closed.probes import Probes
from gp_acq.acquisition.closed.setting import NoClosedForm, Setting
from gp_acq.acquisition.closed.sines import gauss_legendre


def choose_counts(
    setting: Setting, probes: Probes, counts: Sequence[int], rtol: float, limit: int
) -> list[int]:
    """Raise `counts` until a fifth fewer nodes on any axis move the gains by less than rtol."""
    gram = partial(_gram, setting, probes)
    counts = list(counts)
    while math.prod(counts) <= limit:
        G, errors = gram(counts), []
        for a, count in enumerate(counts):
            fewer = [*counts[:a], math.floor(0.8 * count), *counts[a + 1 :]]
            errors.append(probes.distance(gram(fewer), G) if count > 1 else 0.0)
        if sum(errors) <= rtol:
            return counts
        for a, error in enumerate(errors):
            if error > rtol / len(counts):
                counts[a] = math.ceil(counts[a] * (1.4 if error < 10 * rtol else 2))
    raise NoClosedForm(f"A Gauss rule needs more than {limit} nodes.")


def tensor_rule(counts: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes in (−1, 1)ᵈ and the weights of a product of Gauss-Legendre rules."""
    rules = zip(*(gauss_legendre(count, like) for count in counts), strict=True)
    nodes, weights = (torch.cartesian_prod(*parts).reshape(-1, len(counts)) for parts in rules)
    return nodes, weights.prod(-1)


def _gram(setting: Setting, probes: Probes, counts: Sequence[int]) -> Tensor:
    """G at the probes by a tensor rule. No node needs a solve, as it would in `IMSE`."""
    G = torch.zeros_like(probes.factor)
    width = probes.a.shape[-1] + probes.pivots.numel()
    rule = (blocks(part, 4 * width) for part in tensor_rule(counts, setting.centre))
    for nodes, weights in zip(*rule, strict=True):
        z = setting.centre + (offsets := setting.spread * nodes)
        monomials = offsets.unsqueeze(1).where(setting.powers, 1).prod(-1).T
        f = torch.cat([setting.amplitude * monomials, setting.prior(probes.anchors, z)])
        residuals = (setting.prior(probes.x, z) - probes.a @ f) / setting.amplitude
        G += residuals * weights @ residuals.mT
    return G
