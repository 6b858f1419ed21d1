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
from gp_acq._random import resolve_seed
from gp_acq.acquisition.base import Criterion, Greedy, Score
from gp_acq.acquisition.integrated import gain_from_root
from gp_acq.covariance.component import Component
from gp_acq.covariance.pool import PoolCovariance
from gp_acq.covariance.targets import Targets
from gp_acq.domains import Domain, Pool

_MANY = 16_384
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
            least 8 for each run. It rises to as many as 16,384 if the posterior's correlations are
            short. A `Pool` of up to 16,384 rows is used whole.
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
        if isinstance(mc_points, Domain):
            raise ValueError("Pass a domain by its keyword: IMSE(model, domain=...).")
        if (mc_points is None) == (domain is None):
            raise ValueError("IMSE needs integration points: give either mc_points or a domain.")
        if (weights if mc_points is None else num_points) is not None:
            raise ValueError("weights go with mc_points, and num_points with a domain.")
        super().__init__(model, posterior_transform=posterior_transform, **keywords)
        if mc_points is not None:
            self._integrate(mc_points, weights)
            self._warn_of_bounds()
        elif num_points is not None:
            self._integrate(
                *self._runs.domain(domain).quadrature(as_count(num_points, "num_points"), seed)
            )
        else:
            added = _planned + (0 if X_pending is None else len(X_pending))
            self._draw(self._runs.domain(domain), added, resolve_seed(seed))
        self.set_X_pending(X_pending)

    _points_name = "mc_points"

    @torch.no_grad()
    def _integrate(self, points: Tensor, weights: Tensor | None) -> None:
        self.mc_points = self._runs.points(points, self._points_name)
        self.weights = as_weights(weights, self.mc_points)
        self._targets = [Targets(c, self.mc_points, self.weights) for c in self._components]
        self._width = self._targets[0].sites.diagonal.numel()

    def _warn_of_bounds(self) -> None:
        Z, X = self.mc_points, self._runs.X
        if X is None or len(X) <= 2 or Z.shape != (2, X.shape[1]):
            return
        if ((Z[0] <= X) & (X <= Z[1])).all():
            message = f"{self._points_name} look like bounds. For a box, use IMSE(domain=...)."
            warnings.warn(message, UserWarning, stacklevel=3)

    def _draw(self, domain: Domain, added: int, seed: int) -> None:
        """Enough points for the design, and enough that a run is correlated with several."""
        pool = len(domain.points) if isinstance(domain, Pool) else None
        if pool is not None and pool <= _MANY:
            return self._integrate(*domain.quadrature(pool))
        count = self._default_count(added)
        self._integrate(*domain.quadrature(count, seed))
        reach = self._reach(domain.sample(32, seed + 1).to(self.mc_points))
        if count < _MANY and count * reach < 8:
            while count < _MANY and count * reach < 8:
                count *= 2
            self._integrate(*domain.quadrature(count, seed))
        if count * reach < 1:
            warnings.warn(
                f"The posterior's correlations are too short for {count} integration points, so "
                "the gains are rough. Raise num_points, or use ALM, which then picks alike.",
                RuntimeWarning,
                stacklevel=3,
            )

    @torch.no_grad()
    def _reach(self, probes: Tensor) -> float:
        """The share of the measure that a run informs: ∫ c(x, z)² dμ(z) over c(x, x)².

        Where it is below 1 / M, a search gains more by sitting on one of the M points.
        """
        shares = []
        for targets in self._targets:
            sites = targets.covariance.embed(probes)
            # From `cross`, which leaves out the variance that FITC gives each run alone.
            shared = targets.covariance.cross(sites, sites).diagonal()
            variances = shared.reshape(len(probes), -1)[:, 0]
            squares = targets(sites).square().sum(-1).reshape(len(probes), -1)[:, 0]
            scale = targets.readout.square().sum(0).max()
            shares.append(squares.sum() / (scale * variances.square().sum()))
        return torch.stack(shares).nan_to_num(1.0).max().item()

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
