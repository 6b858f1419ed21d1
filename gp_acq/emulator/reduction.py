"""Choosing which few signals of many outputs get a GP, by how well they predict the outputs."""

import torch
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq.domains import Domain
from gp_acq.domains.rows import first_rows
from gp_acq.emulator.curves import Basis, are_predicted, varies
from gp_acq.models.fitting.folds import Trial
from gp_acq.models.fitting.observations import Observations, Output
from gp_acq.models.fitting.tuning import fit_default_kernel

_MANY = 12  # More outputs than this are reduced, and this many serve as anchors.
_MOST = 8  # Components.
_ENOUGH = 1 - 1e-5  # Once components carry this share of the variance, no more are taken.
_CORRELATED = 0.8  # If they carry less than this share, the outputs stay whole.
_MOST_RUNS = 200  # The choice is made on so many.
_ANCHORS_WORTHWHILE = 0.8  # They need more GPs, and must lower the error to this share.


def choose_basis(
    X: Tensor, Y: Tensor, domain: Domain, components: int | str | None, warps: bool
) -> Basis | None:
    """For `n x m` results and the keyword `components`, or `None` to leave them whole.

    With `warps`, positive outputs may be replaced by their roots or logarithms.
    """
    auto = isinstance(components, str) and components == "auto"
    if components is None or (auto and (Y.shape[1] <= _MANY or Y.isnan().any())):
        return None
    most = _MOST if auto else as_count(components, "components, if not 'auto' or None,")
    if Y.isnan().any():
        raise ValueError("Components need every output of every run. Pass components=None.")
    if not varies(Y).any():
        return None
    bases, positive = [], (Y > 0).all(0)
    for power in (1.0, 0.5, 0.0) if warps and positive.any() else (1.0,):
        basis, shares = Basis.principal(Y, torch.ones_like(Y[0]).masked_fill(positive, power))
        count = int((shares < (_ENOUGH if auto else 1 - 1e-12)).sum()) + 1
        if not auto or shares[:most][-1] >= _CORRELATED:
            bases.append(basis.first(min(count, most)))
    if not bases:
        return None
    rows = first_rows(X)[:_MOST_RUNS]
    judge = _Judge(X[rows], Y[rows], domain)
    basis = bases[0] if len(bases) == 1 else min(bases, key=judge.with_one_gp)
    if not auto:
        return basis
    errors, predicted = judge.by_count(basis)
    anchored = basis.anchored_at(_evenly_spaced(varies(Y).nonzero()[:, 0], _MANY))
    if judge.with_anchors(anchored) < _ANCHORS_WORTHWHILE * min(errors):
        return anchored
    # A component that a stationary GP can predict at all may gain far more from a structure.
    count = [*predicted, False].index(False)
    return basis.first(max(count, 1))


class _Judge:
    """Leave-one-out errors in the user's units, with a stationary GP for each signal."""

    def __init__(self, X: Tensor, Y: Tensor, domain: Domain) -> None:
        self.X, self.Y, self.domain = X, Y, domain

    def with_one_gp(self, basis: Basis) -> float:
        """If all outputs shared the GP of the second component."""
        second = basis.scores(self.Y)[:, :2][:, -1]
        return self._error(basis, self._misses(second) @ basis.standardized(self.Y))

    def by_count(self, basis: Basis) -> tuple[list[float], list[bool]]:
        """The errors with 1, 2, … components, and whether each of those is predicted at all.

        What they leave borrows the GP of the last.
        """
        rest, errors, predicted = basis.standardized(self.Y), [], []
        residuals = torch.zeros_like(rest)
        for scores, vector in zip(basis.scores(self.Y).T, basis.vectors, strict=True):
            misses = self._misses(scores)
            missed = misses @ scores
            predicted.append(bool(are_predicted(scores[None], missed[None])))
            residuals = residuals + missed.outer(vector)
            rest = rest - scores.outer(vector)
            errors.append(self._error(basis, residuals + _as_remainder(rest, misses)))
        return errors, predicted

    def with_anchors(self, basis: Basis) -> float:
        """If each output borrows the GP of the anchor that suits it best."""
        values = basis.standardized(self.Y)
        residuals = torch.stack([self._misses(y) @ values for y in basis.scores(self.Y).T])
        best = residuals.square().sum(1, keepdim=True).argmin(0, keepdim=True)
        return self._error(basis, residuals.take_along_dim(best, 0)[0])

    def _misses(self, signal: Tensor) -> Tensor:
        """The matrix from any results to their leave-one-out residuals under this signal's GP."""
        data = Observations(Output(self.X, signal[:, None], None, None), self.domain)
        precision = Trial(fit_default_kernel(data, None, 0, 0), data).precision()
        return precision / precision.diagonal()[:, None]

    def _error(self, basis: Basis, residuals: Tensor) -> float:
        return float((basis.results(basis.standardized(self.Y) - residuals) - self.Y).norm())


def _as_remainder(rest: Tensor, misses: Tensor) -> Tensor:
    """The residuals of what components leave. A `Remainder` cuts off what it cannot predict."""
    left, sizes, vectors = torch.linalg.svd(rest - rest.mean(0), full_matrices=False)
    scores = (left * sizes).T
    residuals = scores @ misses.T
    return residuals.where(are_predicted(scores, residuals)[:, None], scores).T @ vectors


def _evenly_spaced(items: Tensor, count: int) -> Tensor:
    count = min(count, len(items))
    return items[[(2 * k + 1) * len(items) // (2 * count) for k in range(count)]]
