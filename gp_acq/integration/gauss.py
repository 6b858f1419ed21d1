"""A tensor Gauss-Legendre rule on a box, with enough nodes on each axis for the gains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from gp_acq._checks import as_number
from gp_acq._linalg import blocks
from gp_acq.covariance.component import Component
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.targets import Targets
from gp_acq.integration.base import Integral, Integrator, Measure, Refused
from gp_acq.integration.probes import Probes, draw_probes
from gp_acq.integration.sample import Sum

MAX_INPUTS = 4
PANEL = 256  # Nodes in each panel of a large rule.


@dataclass(frozen=True)
class Gauss(Integrator):
    """Refined until a fifth fewer nodes on any axis move the gains by less than `rtol`.

    It takes any model, never cancels, and is far more accurate than as many Sobol points.
    """

    rtol: float = 1e-2

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        rtol = as_number(self.rtol, "rtol", positive=True)
        domain = measure.domain
        dim = sum(domain.continuous)
        ahead = measure.ahead()
        if domain.marginals is None or domain.marginals.normal or not 1 <= dim <= MAX_INPUTS:
            raise Refused(f"A Gauss rule needs a Box in which 1 to {MAX_INPUTS} inputs vary.")
        n = max(component.covariance.size for component in components) + len(ahead)
        X = draw_probes(measure, ahead)
        nodes = max(1024, 6 * n)
        side = round(nodes ** (1 / dim)) if dim > 1 else max(256, 4 * n)
        counts = [side if varies else 1 for varies in domain.continuous]
        errors = []
        for component in components:
            counts, error = _refined(component, measure, X, counts, rtol, limit=8 * nodes)
            errors.append(error)
        sums = [Sum(component, measure, *_rule(measure, counts)) for component in components]
        for integral, error in zip(sums, errors, strict=True):
            integral.error = error
        return [*sums]


def _refined(
    component: Component, measure: Measure, X: Tensor, counts: list[int], rtol: float, limit: int
) -> tuple[list[int], float]:
    """The nodes on each axis, from `counts` up, that meet `rtol` at the probes X, and the error."""
    later = component.given(measure.ahead())
    probes = Probes(later, X)
    counts = list(counts)
    gram = partial(_gram, component, later, measure, probes)
    while math.prod(counts) <= limit:
        G = gram(counts)
        errors = []
        for a, count in enumerate(counts):
            fewer = [*counts[:a], math.floor(0.8 * count), *counts[a + 1 :]]
            errors.append(probes.distance(gram(fewer), G) if count > 1 else 0.0)
        if sum(errors) <= rtol:
            return counts, sum(errors)
        for a, error in enumerate(errors):
            if error > rtol / len(counts):
                counts[a] = math.ceil(counts[a] * (1.4 if error < 10 * rtol else 2))
    raise Refused(f"A Gauss rule needs more than {limit} nodes.")


def _gram(
    now: Component, later: Component, measure: Measure, probes: Probes, counts: Sequence[int]
) -> Tensor:
    """G at the probes, once the runs ahead are in."""
    covariance, sites = now.covariance, probes.sites
    G = torch.zeros_like(probes.factor)
    expands = isinstance(covariance, ExactCovariance) and covariance.rows(measure.bounds) == 1
    alpha, beta = later.covariance.expand(sites) if expands else (None, None)
    width = 4 * (covariance.size + probes.pivots.numel())
    all_nodes, all_weights = _rule(measure, counts)
    for Z, weights in zip(blocks(all_nodes, width), blocks(all_weights, width), strict=True):
        weights = measure.weighted(now, Z, weights)
        if alpha is not None and isinstance(covariance, ExactCovariance):  # No node needs a solve.
            prior = covariance.prior
            z = prior.inputs(Z)
            c = prior(sites.inputs, z) - alpha @ prior(later.covariance.anchors, z)
            if beta is not None:
                c = c + beta @ covariance.basis(Z).T
            root = c * weights.sqrt()
        else:
            root = Targets(now, Z, weights).under(later.covariance)(sites)
        G += root @ root.mT
    return G


def _rule(measure: Measure, counts: Sequence[int]) -> tuple[Tensor, Tensor]:
    nodes, weights = tensor_rule(counts, measure.bounds)
    return measure.domain.from_unit((nodes + 1) / 2), weights


def tensor_rule(counts: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes in (−1, 1)ᵈ and the weights of a product of Gauss-Legendre rules."""
    rules = [gauss_legendre(count, like) for count in counts]
    axis_nodes, axis_weights = zip(*rules, strict=True)
    nodes = torch.cartesian_prod(*axis_nodes).reshape(-1, len(counts))
    weights = torch.cartesian_prod(*axis_weights).reshape(-1, len(counts))
    return nodes, weights.prod(-1)


def gauss_legendre(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """At least `n` nodes in (−1, 1), and weights that sum to 1.

    Finding n nodes takes time n², so a large rule is made of equal panels.
    """
    panels = 1 if n <= 2 * PANEL else math.ceil(n / PANEL)
    nodes, weights = _roots(n if panels == 1 else PANEL)
    nodes = (nodes + np.arange(1 - panels, panels, 2)[:, None]).ravel() / panels
    return like.new_tensor(nodes), like.new_tensor(np.tile(weights, panels) / (2 * panels))


@lru_cache(maxsize=256)
def _roots(n: int) -> tuple[np.ndarray, np.ndarray]:
    return roots_legendre(n)
