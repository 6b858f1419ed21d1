"""The integral as a weighted sum over points. It takes any model, and never cancels."""

import warnings
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._linalg import safe_log
from gp_acq._random import resolve_seed
from gp_acq.covariance.component import Component
from gp_acq.covariance.pool import Greedy, PoolCovariance
from gp_acq.covariance.targets import Targets
from gp_acq.integration.base import Integral, Integrator, Measure, gain_from_root

_MANY = 16_384  # Short correlations raise the default count to at most this.
_MAX_FEATURES = 2**28  # The default points' features take at most 2 GiB.


class Sum(Integral):
    """Σ_z w_z c(z, X) (c(X, X) + N)⁻¹ c(X, z), over a rule's `M x d` points."""

    def __init__(
        self, component: Component, measure: Measure, points: Tensor, weights: Tensor
    ) -> None:
        points, weights = self.rule = points.to(measure.bounds), weights.to(measure.bounds)
        self.component = component
        self.targets = Targets(component, points, measure.weighted(component, points, weights))
        self.width = self.targets.sites.diagonal.numel()

    def __call__(self, X: Tensor) -> Tensor:
        covariance = self.component.covariance
        sites = covariance.embed(X)
        factor = covariance.noisy_factor(sites, self.component.noise(X))
        return safe_log(gain_from_root(factor, self.targets(sites)))

    def given(self, component: Component, pending: Tensor | None) -> "Sum":
        new = copy(self)
        new.component, new.targets = component, self.targets.under(component.covariance)
        return new

    def greedy(self, candidates: Tensor) -> Greedy:
        pool = PoolCovariance(self.component, candidates, self.targets)
        while True:
            pool.add((yield pool.log_gains))

    def reach(self, probes: Tensor) -> Tensor:
        """The share of the measure that a run informs: ∫ c(x, z)² dμ(z) over c(x, x)².

        Where it is below 1 / M, a search gains more by sitting on one of the M points. Returns
        that of all `probes` together, which the most uncertain lead, and that of the median one.
        """
        covariance, targets = self.component.covariance, self.targets
        sites = covariance.embed(probes)
        # From `cross`, which leaves out the variance that FITC gives each run alone.
        variances = covariance.cross(sites, sites).diagonal().reshape(len(probes), -1)[:, 0]
        squares = targets(sites).square().sum(-1).reshape(len(probes), -1)[:, 0]
        scale = targets.readout.square().sum(0).max() * targets.mass
        together = squares.sum() / (scale * variances.square().sum())
        each = (squares / (scale * variances.square())).sort().values
        return torch.stack([together, each[len(each) // 2]]).nan_to_num(1.0)


@dataclass(frozen=True)
class Sample(Integrator):
    """The domain's own points: `num_points`, or enough for the design and the correlations."""

    num_points: int | None = None
    seed: int | None = None

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        domain = measure.domain

        def sums(count: int, seed: int | None) -> list[Sum]:
            rule = domain.quadrature(count, seed)
            return [Sum(component, measure, *rule) for component in components]

        if self.num_points is not None:
            return [*sums(as_count(self.num_points, "num_points"), self.seed)]
        seed = resolve_seed(self.seed)
        if domain.size <= _MANY:
            return [*sums(_MANY, seed)]
        count = first = _default_count(components, measure)
        found = sums(count, seed)
        probes = domain.sample(32, seed + 1).to(measure.bounds)
        reach, typical = torch.stack([each.reach(probes) for each in found]).amax(0).tolist()
        while count < _MANY and count * reach < 8:  # A run should inform at least 8 points.
            count *= 2
        if count * max(reach, typical) < 1:  # One probe in an unexplored corner is no cause.
            warnings.warn(
                f"The posterior's correlations are too short for {count} integration points, so "
                "the gains are rough. Raise num_points, or use ALM, which then picks alike.",
                RuntimeWarning,
                stacklevel=4,
            )
        return [*(found if count == first else sums(count, seed))]


def _default_count(components: list[Component], measure: Measure) -> int:
    """The posterior varies between neighbouring runs, so the points must be much denser."""
    features = max(component.covariance.size for component in components)
    made = 0 if measure.snapshot.X is None else len(measure.snapshot.X)
    # A sparse GP has fewer features than runs, and resolves no more than its features do.
    runs = min(made, features or made) + len(measure.pending) + measure.q - 1
    count = max(1024, power_of_two_from(8 * runs))
    limit = _MAX_FEATURES // max(features, 1)
    if count > 2 * limit:
        warnings.warn(
            f"This design calls for {count} integration points, but memory allows {limit}, so "
            "the gains may be inaccurate. Set num_points, or use a sparse kernel.",
            RuntimeWarning,
            stacklevel=5,
        )
    return min(count, limit)


def power_of_two_from(n: int) -> int:
    """The least that is at least a positive `n`. So many Sobol points are evenly spread."""
    return 1 << (n - 1).bit_length()
