"""Weighted points at which accuracy matters, made ready once."""

from copy import copy

from torch import Tensor

from gp_acq.covariance.base import Covariance, Sites
from gp_acq.covariance.component import Component, read_out


class Targets:
    """`M x d` points z with weights w. It maps runs to the root of their G: √w c(x, z)."""

    def __init__(self, component: Component, points: Tensor, weights: Tensor) -> None:
        self.covariance = component.covariance
        self.sites = self.covariance.embed_targets(points)
        rows = len(self.sites.diagonal) // len(points)  # For each point. Slopes may be left out.
        self.readout = component.targets(points)[:, :rows]
        self.roots = weights.sqrt().repeat_interleave(len(self.readout))
        self.size, self.mass = len(self.roots), weights.sum()
        if self.readout.shape[1] == 1:  # Saves a pass over each block of covariances.
            self.roots = self.roots * self.readout[0]

    def __call__(self, runs: Sites) -> Tensor:
        """The `... x r x size` matrix C, such that G = C Cᵀ."""
        c = self.covariance.cross(runs, self.sites)
        return (c if self.readout.shape[1] == 1 else read_out(c, self.readout)) * self.roots

    def under(self, covariance: Covariance) -> "Targets":
        """The same targets once runs are pending, by a low-rank update."""
        new = copy(self)
        new.covariance, new.sites = covariance, covariance.update(self.sites)
        return new
