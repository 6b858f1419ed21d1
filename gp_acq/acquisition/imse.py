"""IMSE by sample average."""

import warnings
from functools import partial
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from gp_acq._checks import as_count, as_weights
from gp_acq._linalg import safe_log
from gp_acq.acquisition.base import Criterion, Greedy, Score
from gp_acq.acquisition.integrated import gain_from_root
from gp_acq.covariance.component import Component
from gp_acq.covariance.pool import PoolCovariance
from gp_acq.covariance.targets import Targets
from gp_acq.domains import Pool

_MAX_FEATURES = 2**28  # The default points' features take at most 2 GiB.


class IMSE(Criterion):
    """The fall in mean posterior variance that a batch brings, by sample average.

        gain(X) = Σ_z w_z c(z, X) (c(X, X) + N)⁻¹ c(X, z)

    This is the IVAR of Gorodetsky and Marzouk, and it takes the place of BoTorch's
    `qNegIntegratedPosteriorVariance`. Choose it for any kernel, any domain and any noise. With
    n runs and M points, building it costs O(n³ + n² M) and a candidate O(n² + n M).

    Args:
        model: A BoTorch model with a Gaussian posterior.
        mc_points: The `M x d` integration points. Give these or a `domain`.
        sampler: Accepted for BoTorch's sake. Nothing is sampled, so it has no effect.
        posterior_transform: Scalarizing weights for several outputs.
        X_pending: `k x d` runs under way.
        domain: A domain or `2 x d` bounds from which to draw Sobol points.
        weights: `M` weights of the `mc_points`, which are scaled to sum to 1.
        num_points: How many points to draw. The default is a power of 2, at least 1,024 and at
            least 8 for each run. A `Pool` of up to 16,384 rows is used whole.
        seed: Seeds the points drawn.
        **keywords: Shared by all criteria. `noise` is the noise variance of a new run, as a
            number or a function of X, and defaults to the model's. `trend="constant"` or
            `"linear"` adds the variance of universal kriging. `log=False` gives the plain gain.
    """

    def __init__(
        self,
        model: Model,
        mc_points: Tensor | None = None,
        sampler: MCSampler | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        *,
        domain: Any = None,
        weights: Tensor | None = None,
        num_points: int | None = None,
        seed: int | None = None,
        _planned: int = 0,
        **keywords: Any,
    ) -> None:
        if (mc_points is None) == (domain is None):
            raise ValueError("IMSE needs integration points: give either mc_points or a domain.")
        if (weights if mc_points is None else num_points) is not None:
            raise ValueError("weights go with mc_points, and num_points with a domain.")
        super().__init__(model, posterior_transform=posterior_transform, **keywords)
        if mc_points is None:
            domain = self._runs.domain(domain)
            if num_points is None:
                added = _planned + (0 if X_pending is None else len(X_pending))
                num_points = self._default_count(added)
                if isinstance(domain, Pool) and len(domain.points) <= 16_384:
                    num_points = len(domain.points)
            mc_points, weights = domain.quadrature(as_count(num_points, "num_points"), seed)
        self.mc_points = self._runs.points(mc_points, self._points_name)
        self.weights = as_weights(weights, self.mc_points)
        with torch.no_grad():
            self._targets = [Targets(c, self.mc_points, self.weights) for c in self._components]
        self._width = self._targets[0].sites.diagonal.numel()
        self.set_X_pending(X_pending)

    _points_name = "mc_points"

    def _default_count(self, added: int) -> int:
        """The posterior varies between neighbouring runs, so the points must be much denser."""
        features = max(component.covariance.size for component in self._components)
        made = 0 if self._runs.X is None else len(self._runs.X)
        # A sparse GP has fewer features than runs, and resolves no more than its features do.
        count = max(1024, 1 << (8 * (min(made, features or made) + added) - 1).bit_length())
        limit = _MAX_FEATURES // max(features, 1)
        if count > 2 * limit:
            warnings.warn(
                f"This design calls for {count} integration points, but memory allows {limit}, so "
                "the gains may be inaccurate. Set num_points, or use a sparse kernel.",
                RuntimeWarning,
                stacklevel=3,
            )
        return min(count, limit)

    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        return partial(_log_gain, component, self._targets[index].under(component.covariance))

    def _greedy(self, index: int, component: Component, candidates: Tensor) -> Greedy:
        targets = self._targets[index].under(component.covariance)
        pool = PoolCovariance(component, candidates, targets)
        while True:
            pool.add((yield safe_log(pool.squares / pool.pivots)))


def _log_gain(component: Component, targets: Targets, X: Tensor) -> Tensor:
    sites = component.covariance.embed(X)
    factor = component.covariance.noisy_factor(sites, component.noise(X))
    return safe_log(gain_from_root(factor, targets(sites)))
