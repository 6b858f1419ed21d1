"""What the runs of an exact GP returned, and the posterior mean that follows."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gp_acq._linalg import whiten
from gp_acq._torch import constant, on_device
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.gradient import GradientPrior
from gp_acq.covariance.prior import TaskPrior
from gp_acq.covariance.sparse import SparseCovariance


class KrigingMean:
    """m(x) + k(x, X) K⁻¹ (y − m(X)), for one GP in the batch of a frozen model.

    Most criteria never look at results, so they are read when they are first needed.
    """

    def __init__(
        self, model: Any, covariance: ExactCovariance | SparseCovariance, outputs: range
    ) -> None:
        self.model, self.covariance, self.prior = model, covariance, covariance.prior
        # Tasks share one column of results, and independent outputs have one each.
        tasks = isinstance(self.prior, TaskPrior)
        self.columns: int = 1 if tasks else model.num_outputs
        self.column = 0 if tasks else outputs.start

    def __call__(self, X: Tensor) -> Tensor:
        """The `n x t` means of the outputs at `n x d` points."""
        moved = self.covariance.fitted(X, self.coefficients)
        return (self._prior_mean(X) + moved).reshape(len(X), -1)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n` means and variances of a single output, from one evaluation of the kernel."""
        covariance = self.covariance
        several_rows = self.prior.rows(X) > 1
        sites = covariance.embed_targets(X) if several_rows else covariance.embed(X)
        variance = covariance.variance(sites).maximum(covariance.floor(sites))
        if isinstance(covariance, SparseCovariance):
            return self(X)[:, 0], variance
        return self._prior_mean(X) + sites.explained @ self._whitened, variance

    @cached_property
    @constant()
    def _whitened(self) -> Tensor:
        return whiten(self.covariance.factor, self.centred[None])[0]

    @cached_property
    @constant()
    def values(self) -> Tensor:
        """The `n` results."""
        X = self.covariance.design.X
        return self._in_outcome_units(self._targets[:: self.prior.rows(X)], X)

    @cached_property
    @constant()
    def centred(self) -> Tensor:
        """Each observed row less its prior mean."""
        values = self.values - self._prior_mean(self.covariance.design.X)
        if not isinstance(self.prior, GradientPrior):
            return values
        slopes = (self._targets.view(len(values), -1) * self.prior.scale)[:, 1:]
        return torch.column_stack([values, slopes]).flatten()

    @cached_property
    @constant()
    def coefficients(self) -> Tensor:
        """The weights of the kernel's columns in the mean."""
        return self.covariance.coefficients(self.centred)

    @property
    def _targets(self) -> Tensor:
        return self.prior.transform.own(self.model.train_targets)

    def _prior_mean(self, X: Tensor) -> Tensor:
        X = self.prior.each_output(X)
        with on_device(X.device):
            mean = self.model.forward(self.prior.transform(X)).mean
        return self._in_outcome_units(self.prior.transform.own(mean)[:: self.prior.rows(X)], X)

    def _in_outcome_units(self, values: Tensor, X: Tensor) -> Tensor:
        transform = getattr(self.model, "outcome_transform", None)
        if transform is None:
            return values
        with on_device(X.device):
            Y = transform.untransform(values[:, None].expand(-1, self.columns), X=X)[0]
        return Y.reshape(-1, len(X), self.columns)[0, :, self.column]
