"""The variance at a point given the rest of a grid: the denominator of mutual information."""

from copy import copy

import torch
from torch import Tensor

from gp_acq._linalg import roundoff, safe_cholesky, whiten
from gp_acq.covariance.exact import Design, ExactCovariance
from gp_acq.covariance.prior import Prior


class GridCovariance:
    """A GP that has seen the `G x d` grid with a `nugget` on each row. One factor serves all.

    With P the precision of the grid and λ(x) the kriging weights, forgetting the rows J raises
    the variance at x by λ_Jᵀ P_JJ⁻¹ λ_J. For x the grid point j itself, that makes it
    1 / P_jj − nugget (Beck and Guillas, Theorem 3.1).
    """

    gone_factor: Tensor
    downdate: Tensor

    def __init__(self, prior: Prior, grid: Tensor, nugget: Tensor, trend: str | None) -> None:
        design = Design(grid, prior.inputs(grid), noise=nugget, levels=nugget[:0])
        self.full = ExactCovariance(prior, design)
        self.full.warn_of_jitter()
        if trend is not None:
            try:
                self.full = self.full.with_trend(trend)
            except ValueError:
                raise _undetermined() from None
        self.p = prior.rows(grid)
        self.nugget = nugget.reshape(-1, self.p)
        self.blocks = self.full.precision_blocks()
        self.gone = grid.new_zeros(0, dtype=torch.long)

    def without(self, gone: Tensor) -> "GridCovariance":
        """The same for the grid less the points with the indices `gone`. A low-rank update."""
        new = copy(self)
        rows = (len(self.nugget) - len(gone) - 1) * self.p  # One more point is displaced.
        if self.full.trend is not None and rows < len(self.full.trend_factor):
            raise _undetermined()
        if len(gone):
            new.gone = self._rows(gone).flatten()
            unit = self.nugget.new_zeros(len(new.gone), self.full.size)
            columns = self.full.precision_times(unit.scatter_(1, new.gone[:, None], 1.0))
            corner = columns[:, new.gone]
            new.gone_factor = safe_cholesky(corner)
            new.downdate = whiten(new.gone_factor, columns.T).unflatten(0, (-1, self.p))
            new.blocks = self.blocks - new.downdate @ new.downdate.mT
        return new

    def at_grid(self, index: Tensor) -> Tensor:
        """The `n x p x p` covariance at these grid points, each given all the others."""
        return self._inverse(index) - self.nugget[index].diag_embed()

    def in_place_of(self, X: Tensor, index: Tensor | None) -> Tensor:
        """The same at `n x d` points, each of which displaces the grid point at its `index`."""
        sites = self.full.embed(X.unsqueeze(-2))
        covariance = self.full.gram(sites)
        weights, _ = self.full.expand(sites)
        if len(self.gone):
            lost = whiten(self.gone_factor, weights[..., self.gone])
            covariance = covariance + lost @ lost.mT
        if index is None:
            return covariance
        displaced = self._rows(index).unsqueeze(-2).expand(-1, weights.shape[1], -1)
        own = weights.gather(-1, displaced)
        if len(self.gone):
            own = own - lost @ self.downdate[index].mT
        return covariance + own @ self._inverse(index) @ own.mT

    def _inverse(self, index: Tensor) -> Tensor:
        block = self.blocks[index]
        if self.p > 1:
            return torch.linalg.inv(block)
        # It is 0, but for rounding, where a trend cannot do without the point.
        return 1 / block.maximum(roundoff(self.blocks.max()))

    def _rows(self, index: Tensor) -> Tensor:
        return index[:, None] * self.p + torch.arange(self.p, device=index.device)


def _undetermined() -> ValueError:
    return ValueError(
        "The grid points that are not run or pending cannot determine the trend: they are too few, "
        "or do not vary in every input. Use a larger grid, a simpler trend or trend=None."
    )
