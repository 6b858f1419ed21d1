"""Learning where a simulator fails."""

from typing import Self

import torch
from torch import Tensor

from gp_acq._linalg import blocks
from gp_acq._random import generator
from gp_acq._torch import constant
from gp_acq.domains import Domain
from gp_acq.domains.restricted import Restricted
from gp_acq.emulator.data import Data
from gp_acq.emulator.fit import Fit

_FEWEST, _MOST = 3, 400  # Of the failures, and of either kind of run.
_SKILL = 0.8  # The most of the labels' variance that a pattern may leave unexplained.
_RISK = 0.2


class Hazard:
    """The chance that a run fails: a GP's regression on 1 for a failure and 0 for a result.

    Attributes:
        patterned: Whether it predicts left-out runs clearly better than the overall rate does. If
            not, failures are taken to strike at random, and no place is shunned.
        rate: That overall rate.
        background: The rate where the chance is low.
    """

    def __init__(self, fit: Fit, rate: float) -> None:
        self._fit, self.rate, labels = fit, rate, fit.data.Y[:, 0]
        part, residuals = fit.parts[0], fit.left_out[0][0]
        left_out = (labels - residuals * labels.std() / part.mean.values.std()).clamp(0, 1)
        self.patterned = bool((labels - left_out).square().mean() < _SKILL * labels.var())
        self.background = float(labels[left_out <= left_out.median()].mean())

    @classmethod
    def learned(cls, worked: Tensor, failed: Tensor, domain: Domain) -> Self | None:
        """From the points of both kinds of run, or `None` if there are too few of either."""
        if min(len(worked), len(failed)) < _FEWEST:
            return None
        X = torch.cat([worked, failed])
        labels = (torch.arange(len(X), device=X.device) >= len(worked)).to(X)
        rows = torch.randperm(len(X), generator=generator(0), device="cpu")[: 2 * _MOST]
        data = Data.checked(X[rows], labels[rows], domain, None, None)
        if not data.varies.all():
            return None
        return cls(Fit.tuned(data, None, None), len(failed) / len(X))

    @constant()
    def chance(self, X: Tensor) -> Tensor:
        """The `n` chances at `n x d` points."""
        if not self.patterned or len(X) == 0:
            return X.new_full(X.shape[:1], self.rate)
        mean, runs = self._fit.parts[0].mean, self._fit.data.X
        return torch.cat([mean(x)[:, 0] for x in blocks(X.to(runs), len(runs))]).clamp(0, 1).to(X)

    def safe(self, domain: Domain) -> Domain:
        """Where in `domain` a run is worth the risk."""
        return self._below(domain, _RISK)

    def working(self, measure: Domain) -> Domain:
        """The part of `measure` where the simulator probably has a result."""
        return self._below(measure, 0.5)

    def _below(self, domain: Domain, risk: float) -> Domain:
        limit = self.background + (1 - self.background) * risk
        return Restricted(domain, lambda X: self.chance(X) < limit) if self.patterned else domain
