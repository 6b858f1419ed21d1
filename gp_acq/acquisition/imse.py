"""The integrated mean squared error."""

import warnings
from collections.abc import Callable
from typing import Any, cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._linalg import blocks
from gp_acq._random import generator
from gp_acq._torch import constant
from gp_acq.acquisition.base import Criterion, Score
from gp_acq.acquisition.cost import Cost, CostLike, stated_cost
from gp_acq.acquisition.importance import as_importance
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component, NoiseLike
from gp_acq.covariance.plateaus import with_censoring
from gp_acq.covariance.pool import Greedy
from gp_acq.domains import Domain, Pool, as_domain
from gp_acq.integration.base import Integral, Integrator, Measure
from gp_acq.integration.sample import Sample


class IMSE(Criterion):
    """The fall in mean posterior variance that a batch brings, by sample average.

        gain(X) = Σ_z w_z c(z, X) (c(X, X) + N)⁻¹ c(X, z)

    c is the posterior covariance, N the new runs' noise, and z are points with weights w.
    This is the IVAR of Gorodetsky and Marzouk, and it takes the place of BoTorch's
    `qNegIntegratedPosteriorVariance`. Choose it for any kernel, any domain and any noise. With
    n runs and M points, building it costs O(n³ + n² M) and a candidate O(n² + n M). The error
    of the sample is not checked; `make_criterion` and `suggest` choose a checked rule if they can.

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
        importance: Factors on the weights. `"slope"` aims at the error in the outcome's own units
            under a nonlinear outcome transform. `"error"` does that, and also favours the places
            where the model has erred more than it expected. Or give a function from `n x d` points
            to `n` or `n x m` factors.
        cost: A function from `n x d` points to their `n` costs, or a BoTorch cost model. The value
            is then the gain for each unit of the batch's cost. The default is any that a
            `Fidelity` of the `domain` states.
        integrator: Another way to integrate over the `domain`. `make_criterion` chooses one.
        bounds: `2 x d` bounds of the candidates, if they reach outside `domain`.
        q: How many runs it will place. More runs need a finer integral.
        noise: The noise variance of a new run, in the outcome's units: a number, one for each
            output, or a function of `n x d` points. The default is the model's.
        trend: `"constant"` or `"linear"` adds the variance of universal kriging.
        log: Whether to return the logarithm, or else the plain gain.

    Example:
        >>> acqf = IMSE(model, domain=box, seed=0)
        >>> grid[acqf(grid[:, None]).argmax()].item()  # In the gap between the runs.
        0.6

    References:
        Gorodetsky and Marzouk (2016), https://doi.org/10.1137/15M1017119
    """

    mc_points: Tensor | None
    weights: Tensor | None
    _points_name = "mc_points"
    _cost: Cost | None = None

    @constant()
    def __init__(
        self,
        model: Model | Snapshot,
        mc_points: Tensor | None = None,
        sampler: MCSampler | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        *,
        domain: Any = None,
        weights: Tensor | None = None,
        num_points: int | None = None,
        seed: int | None = None,
        importance: str | Callable[[Tensor], Any] | None = None,
        cost: CostLike = None,
        integrator: Integrator | None = None,
        bounds: Any = None,
        q: int = 1,
        noise: NoiseLike = None,
        trend: str | None = None,
        log: bool = True,
    ) -> None:
        if isinstance(mc_points, Domain):
            raise ValueError("Pass a domain by its keyword: IMSE(model, domain=...).")
        if (mc_points is None) == (domain is None):
            raise ValueError(
                f"{type(self).__name__} needs integration points: give either "
                f"{self._points_name} or a domain."
            )
        misplaced = weights if mc_points is None else num_points
        if misplaced is not None:
            raise ValueError("weights go with mc_points, and num_points with a domain.")
        if not isinstance(integrator, Integrator | None):
            raise TypeError("For an integrator by name, call make_criterion(..., integrator=name).")
        super().__init__(
            model, noise=noise, trend=trend, posterior_transform=posterior_transform, log=log
        )
        self._components = list(map(with_censoring, self._components))
        snapshot = self.snapshot
        if mc_points is not None:
            domain = Pool(snapshot.points(mc_points, self._points_name), weights)
            num_points = len(domain.points)
            self._warn_of_bounds(domain.points)
        self.domain = domain = snapshot.domain(domain)
        if cost is None:
            cost = stated_cost(domain)
        if cost is not None:
            self._cost = Cost(cost, snapshot.dtype)
        hull = _hull(snapshot, domain, bounds)
        pending = snapshot.taken(domain.dim, snapshot.pending(X_pending), made=False)
        several = snapshot.num_outputs > 1 and posterior_transform is None
        weighting = as_importance(importance, snapshot, standardized=several)
        self._measure = Measure(
            snapshot, domain, importance=weighting, bounds=hull, pending=pending, q=as_count(q, "q")
        )
        integrator = integrator or Sample(num_points, seed)
        self._integrals = integrator(self._components, self._measure)
        self.mc_points, self.weights = self._integrals[0].rule
        self.set_X_pending(X_pending)

    @property
    def error(self) -> float:
        """The integral's estimated error relative to the largest gain, for the worst output.

        It is NaN for a sample average, which is not checked.
        """
        errors = [cast(Integral, score).error for score in self._scores]
        return torch.tensor(errors, dtype=torch.float64, device="cpu").max().item()

    @constant()
    def uncertain_points(self, n: int, among: int, seed: int) -> Tensor:
        """Up to `n` of so many points of the measure, mostly where the variance is high."""
        points, weights = self.domain.quadrature(among, seed)
        points, weights = points.to(self.snapshot.like), weights.to(self.snapshot.like)
        counted = torch.zeros_like(weights)
        for component in self._given:
            parts = blocks(points, component.covariance.size)
            variance = torch.cat([component.variance(part) for part in parts])
            counted += self._measure.weighted(component, points, variance)
        # Taking the very highest would leave only the corners.
        odds = (weights * (counted / counted.max()) ** 3).nan_to_num(0.0).clamp_min(1e-30)
        rows = torch.multinomial(odds.cpu(), min(n, len(odds)), generator=generator(seed))
        return points[rows.to(points.device)]

    def greedy(self, candidates: Tensor) -> Greedy | None:
        gains = super().greedy(candidates)
        if gains is None or self._cost is None:
            return gains
        return self._cost.divided(gains, self.snapshot.points(candidates, "candidates"))

    def _log_value(self, X: Tensor) -> Tensor:
        gains = super()._log_value(X)
        if self._cost is None or len(X) == 0:
            return gains
        return gains - self._cost(X).sum(-1).log()

    @property
    def _width(self) -> int:  # type: ignore[override]
        return max(cast(Integral, score).width for score in self._scores)

    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        return self._integrals[index].given(component, pending)

    def _greedy(self, index: int, component: Component, candidates: Tensor) -> Greedy:
        return cast(Integral, self._scores[index]).greedy(candidates)

    def _warn_of_bounds(self, Z: Tensor) -> None:
        X = self.snapshot.X
        if X is None or len(X) <= 2 or Z.shape != (2, X.shape[1]):
            return
        if ((Z[0] <= X) & (X <= Z[1])).all():
            message = f"{self._points_name} look like bounds. For a box, use IMSE(domain=...)."
            warnings.warn(message, UserWarning, stacklevel=4)


def _hull(snapshot: Snapshot, domain: Domain, bounds: Any) -> Tensor:
    """The `2 x d` box around the domain and any `bounds` of the candidates."""
    candidates = domain if bounds is None else as_domain(bounds)
    snapshot.check_width(candidates.dim, "bounds")
    if candidates.dim != domain.dim:  # Only one of them names its task.
        candidates = domain
    corners = torch.cat([domain.bounds.to(snapshot.like), candidates.bounds.to(snapshot.like)])
    return torch.stack(corners.aminmax(dim=0))
