"""Learning where a simulator fails."""

from dataclasses import replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from gp_acq._files import Record
from gp_acq._linalg import blocks
from gp_acq._random import generator
from gp_acq._threads import threads_for
from gp_acq._torch import constant
from gp_acq.domains import Domain
from gp_acq.domains.restricted import restricted
from gp_acq.domains.rows import first_rows, row_labels
from gp_acq.emulator.data import Data
from gp_acq.emulator.fit import Fit, restored_fits
from gp_acq.emulator.patterns import has_pattern

_FEWEST = 3  # Runs of either kind.
_MOST = 800  # Points to learn from.
_BLUR = 0.03  # A noise variance that lets a smooth chance pass for a sharp edge.
_RISK = 0.2  # The highest chance of failure, beyond the background, at which a run is placed.
_EDGE = 0.5  # From this chance on, the simulator is taken to have no result.
_EDGE_DOUBT = 0.45  # The true edge may lie anywhere that the chance is within this of that.


class Hazard:
    """The chance that a run fails: a GP's regression on the share of failures at each point.

    Without a fit, failures strike at random, and no place is shunned.

    Attributes:
        patterned: Whether there is one.
        rate: The overall rate.
        background: The rate where the chance is low.
    """

    def __init__(self, fit: Fit | None, rate: float) -> None:
        self._fit, self.patterned, self.rate, self.background = fit, fit is not None, rate, rate
        if fit is not None:
            labels = fit.data.Y[:, 0]
            left_out = (labels - fit.processes[0].left_out.misses).clamp(0, 1)
            self.background = float(labels[left_out <= left_out.median()].mean())

    @classmethod
    def learned(cls, worked: Tensor, failed: Tensor, domain: Domain) -> Self | None:
        """From the points of both kinds of run, or `None` if there are too few of either."""
        if min(len(worked), len(failed)) < _FEWEST:
            return None
        X, rate = torch.cat([worked, failed]), len(failed) / (len(worked) + len(failed))
        sites, first = row_labels(X), first_rows(X)
        lost = sites[len(worked) :].bincount(minlength=len(first))
        shares = (lost.to(X) / sites.bincount())[sites[first]]
        rows = torch.randperm(len(first), generator=generator(0), device="cpu")[:_MOST]
        points, shares = X[first][rows], shares[rows]
        if len(shares.unique()) < 2:
            return None
        with threads_for(len(points)):
            if not has_pattern(domain.features(domain.to_unit(points)), shares):
                return cls(None, rate)
        return cls(_regression(points, shares, domain), rate)

    @classmethod
    def restored(cls, stored: Record, domain: Domain) -> Self:
        """From what `stored` gave."""
        data = Data.checked(stored["X"], stored["Y"], domain, noise=None, dY=None)
        fits = restored_fits(stored["outputs"], data, kernel=None)
        return cls(Fit(data, fits, kernel=None), float(stored["rate"]))

    def stored(self) -> Record:
        """A pattern as JSON data."""
        assert self._fit is not None
        X, Y = self._fit.data.X.tolist(), self._fit.data.Y.tolist()
        return {"X": X, "Y": Y, "outputs": self._fit.records, "rate": self.rate}

    @constant()
    def chance(self, X: Tensor) -> Tensor:
        """The `n` chances at `n x d` points."""
        if self._fit is None or not self.patterned or len(X) == 0:
            return X.new_full(X.shape[:1], self.rate)
        process, runs = self._fit.processes[0], self._fit.data.X
        found = [process.median(block) for block in blocks(X.to(runs), len(runs))]
        return torch.cat(found).clamp(0, 1).to(X)

    def safe(self, domain: Domain) -> Domain:
        """Where in `domain` a run is worth the risk."""
        return self._below(domain, _RISK)

    def working(self, measure: Domain) -> Domain:
        """The part of `measure` where the simulator probably has a result."""
        return self._below(measure, _EDGE)

    def extremes(self, measure: Domain) -> list[Domain]:
        """The least and the most of `measure` that may have results, for all that the runs show."""
        return [self._below(measure, _EDGE + side * _EDGE_DOUBT) for side in (-1, 1)]

    def _below(self, domain: Domain, risk: float) -> Domain:
        limit = self.background + (1 - self.background) * risk
        return restricted(domain, partial(self._is_below, limit)) if self.patterned else domain

    def _is_below(self, limit: float, X: Tensor) -> Tensor:
        return self.chance(X) < limit


def _regression(X: Tensor, shares: Tensor, domain: Domain) -> Fit:
    """With a learned noise or a set one, whichever predicts left-out runs better.

    The likelihood loves to interpolate equal labels, even with a lengthscale that predicts nothing.
    """
    data = Data.checked(X, shares, domain, noise=None, dY=None)
    blurred = Fit.tuned(replace(data, noise=X.new_tensor(_BLUR)), kernel=None, structure=None)
    fits = Fit.tuned(data, kernel=None, structure=None), Fit(data, blurred.fits, kernel=None)
    return min(fits, key=lambda fit: fit.processes[0].left_out.squared_error)
