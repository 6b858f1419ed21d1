"""Mutual information on a grid, with and without Beck and Guillas's smoothing nugget."""

from functools import partial

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_number
from gp_acq._linalg import blocks, nearest
from gp_acq._torch import constant
from gp_acq.acquisition.base import Criterion, Score
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component, NoiseLike
from gp_acq.covariance.grid import GridCovariance
from gp_acq.covariance.pool import Greedy, PoolCovariance
from gp_acq.domains import Box, among, distinct

MAX_GRID = 10_000


class MICE(Criterion):
    """The posterior variance over the smoothed variance given the rest of the grid.

        MICE(x) = c(x, x) / var(f(x) | the other grid points, each seen with the nugget)

    This is Beck and Guillas's (3.8). It prefers points that are uncertain and that say much about
    the rest, so it goes to the boundary less than `ALM` does. Building it costs O(G³) for G grid
    points. A grid point then costs O(n²), and any other point O(G²).

    Points that are already run or pending leave the grid. Off the grid, x takes the place of the
    nearest grid point. It is optimized one run at a time, so batches go through `X_pending`.

    Args:
        model: A BoTorch model with a Gaussian posterior, which exposes its kernel.
        grid: `G x d` points, at most 10,000. Fewer fit for several outputs or members.
        nugget: The smoothing noise, relative to the prior variance. The noise of a new run takes
            its place where that is larger.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.

    Example:
        >>> suggest(model, box, criterion=MICE(model, grid)).item()
        0.6

    References:
        Beck and Guillas (2016), https://doi.org/10.1137/140989613
    """

    @constant()
    def __init__(
        self,
        model: Model | Snapshot,
        grid: Tensor,
        *,
        nugget: float = 1.0,
        X_pending: Tensor | None = None,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = True,
    ) -> None:
        self.nugget = as_number(nugget, "nugget")
        super().__init__(
            model, noise=noise, trend=trend, posterior_transform=posterior_transform, log=log
        )
        grid = distinct(self.snapshot.points(grid, "grid"))
        self._check_size(grid)
        self._box = Box(torch.stack([grid.amin(0), grid.amax(0)]))
        self.grid = grid[~among(grid, self.snapshot.taken(grid.shape[1]), self.snapshot.dtype)]
        if len(self.grid) == 0:
            raise ValueError("Every point of the grid has been run already. Give a new grid.")
        self._grids = [self._smooth(component) for component in self._components]
        self.set_X_pending(X_pending)

    def _check_size(self, grid: Tensor) -> None:
        rows = sum(component.covariance.rows(grid) ** 2 for component in self._components)
        limit = int(MAX_GRID / rows**0.5)
        if len(grid) > limit:
            raise ValueError(
                f"The grid has {len(grid):,} points, and the limit for this model is {limit:,}, "
                "since its covariance is held in memory. Use fewer, or `suggest`, which draws a "
                "small grid for each pick."
            )

    def _smooth(self, component: Component) -> GridCovariance:
        prior = component.covariance.prior
        if prior is None:
            raise UnsupportedError(
                f"{type(self).__name__} needs the model's prior, which this "
                f"{type(self.model).__name__} does not expose. Use IMSE, ALC or ALM."
            )
        nugget = self.nugget * prior.diagonal(prior.inputs(self.grid))
        nugget = nugget.maximum(component.noise(self.grid))
        return GridCovariance(prior, self.grid, nugget, self._trend)

    def _rest(self, index: int, pending: Tensor | None) -> "_Rest":
        taken = self.snapshot.taken(self.grid.shape[1], pending, made=False)
        gone = among(self.grid, taken, self.snapshot.dtype)
        return _Rest(self._grids[index], self.grid, gone, self._box)

    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        return partial(_log_ratio, component, self._rest(index, pending))

    def _log_value_of_one(self, X: Tensor) -> Tensor:
        """`optimize_acqf_mixed` ends by scoring its batch. Give the product over the picks."""
        if len(X) == 1 or X.requires_grad:
            return self._log_value(X[None])
        total = X.new_zeros(1)
        for k in range(len(X)):
            pending = torch.cat([self.snapshot.taken(X.shape[1], self._pending, made=False), X[:k]])
            scores = [
                self._score(i, c.given(pending), pending) for i, c in enumerate(self._components)
            ]
            total += self._total([score(X[None, k : k + 1]) for score in scores])
        return total

    def _greedy(self, index: int, component: Component, candidates: Tensor) -> Greedy:
        pool = PoolCovariance(component, candidates)
        pending = self.snapshot.taken(candidates.shape[1], self._pending, made=False)
        while True:
            smoothed = self._rest(index, pending)(candidates)[:, 0, 0]
            pick = yield (pool.variance.maximum(pool.floor) / smoothed.maximum(pool.floor)).log()
            pool.add(pick)
            pending = torch.cat([pending, candidates[pick, None]])


class MutualInformation(MICE):
    """The greedy mutual-information criterion: `MICE` with the model's own noise as the nugget.

    It suits regular grids. On others, two close grid points make the denominator tiny, and they
    win wherever they lie (Beck and Guillas, section 3.1.2). Prefer `MICE` there.

    Args:
        model: A BoTorch model with a Gaussian posterior, which exposes its kernel.
        grid: `G x d` points, at most 10,000.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.

    Example:
        >>> suggest(model, box, criterion=MutualInformation(model, grid)).item()
        0.6

    References:
        Beck and Guillas (2016), https://doi.org/10.1137/140989613
    """

    def __init__(
        self,
        model: Model | Snapshot,
        grid: Tensor,
        *,
        X_pending: Tensor | None = None,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = True,
    ) -> None:
        super().__init__(
            model,
            grid,
            nugget=0.0,
            X_pending=X_pending,
            noise=noise,
            trend=trend,
            posterior_transform=posterior_transform,
            log=log,
        )


class _Rest:
    """Maps `n x d` points to their `n x p x p` covariances given the rest of the grid."""

    def __init__(self, covariance: GridCovariance, grid: Tensor, gone: Tensor, box: Box) -> None:
        self.covariance = covariance.without(gone.nonzero()[:, 0])
        self.index, self.box = (~gone).nonzero()[:, 0], box
        self.points = box.to_unit(grid[self.index])

    def __call__(self, X: Tensor) -> Tensor:
        if X.shape[-1] != self.box.dim:
            raise ValueError(f"The grid has {self.box.dim} columns, but X has {X.shape[-1]}.")
        if len(self.index) == 0:
            return self.covariance.in_place_of(X, None)
        distance, closest = nearest(self.box.to_unit(X.detach()), self.points)
        index = self.index[closest]
        result = self.covariance.at_grid(index)
        # The short formula holds only on the grid, and has no gradient.
        needs_gradient = X.requires_grad and torch.is_grad_enabled()
        slow = ((distance > 0) | needs_gradient).nonzero()[:, 0]
        if len(slow) == 0:
            return result
        for rows in blocks(slow, self.covariance.full.size):
            result[rows] = self.covariance.in_place_of(X[rows], index[rows])
        return result


def _log_ratio(component: Component, rest: _Rest, X: Tensor) -> Tensor:
    if X.shape[-2] != 1:
        raise UnsupportedError(
            f"Mutual information scores one run at a time, but q = {X.shape[-2]}. For a batch, "
            "use optimize_acqf(..., sequential=True), select or suggest."
        )
    covariance = component.covariance
    sites = covariance.embed(X)
    posterior, smoothed = (
        component.scored(X, gram, covariance.floor(sites))
        for gram in (covariance.gram(sites), rest(X[:, 0]))
    )
    return (posterior / smoothed).sum(-1).log()
