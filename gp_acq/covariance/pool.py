"""The covariance over a fixed set of candidates, updated by rank one as they are picked."""

from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from gp_acq._linalg import blocks, safe_log
from gp_acq.covariance.base import Sites
from gp_acq.covariance.component import Component
from gp_acq.covariance.targets import Targets

_KEPT = 2**28  # Entries kept between picks: 2 GiB. Blocks beyond that are computed again.

Greedy = Generator[Tensor, int, None]
"""Yields the logarithms at all candidates, and is sent the index of each pick in turn."""


class PoolCovariance:
    """Tracks c(x, x) at `N x d` candidates, each of which observes one row.

    Given `targets` z, it also tracks `squares`, the weighted sum of c(x, z)².
    """

    def __init__(
        self, component: Component, candidates: Tensor, targets: Targets | None = None
    ) -> None:
        self.covariance, self.candidates, self.targets = component.covariance, candidates, targets
        width = self.covariance.size + (0 if targets is None else targets.size)
        self._blocks = blocks(candidates, width)
        keep = _KEPT // (len(self._blocks[0]) * max(width, 1))
        self._kept = [self._compute(block) for block in self._blocks[:keep]]
        found = [
            (self.covariance.variance(sites), self.covariance.floor(sites), c.square().sum(-1))
            for sites, c in self._each()
        ]
        self.variance, self.floor, self.squares = map(torch.cat, zip(*found, strict=True))
        self.noise = component.noise(candidates)
        self._exact_squares = self.squares.clone()
        # The picks have taken Uᵀ U from c(x, x′), and Uᵀ T from c(x, z).
        self.U = candidates.new_zeros(0, len(candidates))
        self._T = candidates.new_zeros(0, 0 if targets is None else targets.size)

    @property
    def pivots(self) -> Tensor:
        """c(x, x) + N at each candidate."""
        return (self.variance + self.noise).maximum(self.floor)

    @property
    def log_gains(self) -> Tensor:
        """The logarithm of the IMSE gain at each candidate."""
        return safe_log(self.squares / self.pivots)

    def add(self, index: int) -> None:
        """Condition on a run at the candidate `index`."""
        root = self.pivots[index].sqrt()
        pick, with_targets = self._compute(self.candidates[index, None])
        # The pick takes u(x) u(x′) from c(x, x′), and u(x) t(z) from c(x, z).
        t = (with_targets[0] - self.U[:, index] @ self._T) / root
        found = [(self.covariance.cross(sites, pick)[:, 0], c @ t) for sites, c in self._each()]
        column, overlap = map(torch.cat, zip(*found, strict=True))
        # Those two are of the first c, so take away what the earlier picks explain.
        earlier_column, earlier_overlap = torch.stack([self.U[:, index], self._T @ t]) @ self.U
        u = (column - earlier_column) / root
        self.variance = self.variance - u.square()
        self.squares = self.squares + u * (u * (t @ t) - 2 * (overlap - earlier_overlap))
        self.U = torch.cat([self.U, u[None]])
        self._T = torch.cat([self._T, t[None]])
        if self.targets is not None:
            self._refresh_squares()

    def _refresh_squares(self) -> None:
        """The update expands a square. Where that has cost six digits, square the residual."""
        stale = (self.squares < 1e-6 * self._exact_squares).nonzero()[:, 0]
        if len(stale) == 0:
            return
        for rows in blocks(stale, self._T.shape[1]):
            residual = self._compute(self.candidates[rows])[1] - self.U[:, rows].T @ self._T
            self.squares[rows] = self._exact_squares[rows] = residual.square().sum(-1)

    def _compute(self, X: Tensor) -> tuple[Sites, Tensor]:
        """The sites of `n x d` points, and their weighted c(x, z) before any pick."""
        sites = self.covariance.embed(X)
        if self.targets is None:
            return sites, X.new_zeros(len(X), 0)
        return sites, self.targets(sites)

    def _each(self) -> Iterator[tuple[Sites, Tensor]]:
        yield from self._kept
        yield from map(self._compute, self._blocks[len(self._kept) :])
