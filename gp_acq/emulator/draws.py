"""Joint draws from an emulator's calibrated posterior."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from gp_acq._linalg import blocks
from gp_acq._random import generator
from gp_acq.domains.rows import first_by_label, row_labels
from gp_acq.emulator.curves import Remainder
from gp_acq.emulator.fields import Field, normals
from gp_acq.emulator.fit import Fit

_MOST_PATTERNS = 12  # Of what a basis leaves, so many patterns across the outputs are drawn.
_ENOUGH = 0.995  # Fewer do, if they have this share of its variance.


class Draws:
    """`k` random simulators that agree with the runs, to be evaluated at some `n x d` points.

    Args:
        fit: The posterior.
        X: The points.
        k: How many simulators.
        outputs: The numbers of the m outputs that are wanted.
        seed: Makes them repeat.
        noise: Whether each value has the noise of a new run.
    """

    def __init__(
        self, fit: Fit, X: Tensor, k: int, outputs: Sequence[int], seed: int, noise: bool = False
    ) -> None:
        self.fit, self.X, self.k, self.outputs, self.noise = fit, X, k, list(outputs), noise
        self.random, basis = generator(seed), fit.data.basis
        signals = self.outputs if basis is None else range(len(fit.processes))
        self.fields = {j: self.field(j, k) for j in signals}
        self.remainders: list[_RemainderDraws] = []
        for j, remainder in ({} if basis is None else fit.remainders).items():
            self.remainders.append(_RemainderDraws(self, j, remainder))

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Some of the points after another, each with its `k x b x m` values."""
        width = self.fit.size + self.k * len(self.outputs)
        start = 0
        for X in blocks(self.X, width):
            yield slice(start, start + len(X)), self._at(X)
            start += len(X)

    def all(self) -> Tensor:
        """The `k x n x m` values."""
        found = self.X.new_empty(self.k, len(self.X), len(self.outputs))
        for rows, values in self.blocks():
            found[:, rows] = values
        return found

    def normals(self, *shape: int) -> Tensor:
        """Independent ones, for each of the k simulators."""
        return normals((self.k, *shape), self.random, self.X)

    def field(self, j: int, k: int) -> Field:
        """`k` new draws of the errors of the GP with this number."""
        return Field(self.fit.processes[j].component.covariance, self.X, k, self.random)

    def _at(self, X: Tensor) -> Tensor:
        signals = torch.stack([self._signal(j, X) for j in self.fields], -1)
        if (basis := self.fit.data.basis) is None:
            return signals
        vectors = basis.vectors[:, self.outputs]
        medians = torch.stack([process.median(X) for process in self.fit.processes], -1)
        mean, errors = medians @ vectors, (signals - medians) @ vectors
        for remainder in self.remainders:
            more_mean, more_errors = remainder(X)
            mean, errors = mean + more_mean, errors + more_errors
        return basis.quantiles(mean, errors, X.new_ones(()), self.outputs)

    def _signal(self, j: int, X: Tensor) -> Tensor:
        """The `k x b` draws of what one GP models."""
        process, calibration = self.fit.processes[j], self.fit.calibrations[j]
        mean, latent, scatter = process.calibrated_parts(X, calibration, smooth=False)
        values = self.fields[j](X).mul_(latent.sqrt()).add_(mean)
        if self.noise or calibration.deterministic:
            values.addcmul_(self.normals(len(X)), scatter.sqrt())
        return process.readout.results(values, mean)


class _RemainderDraws:
    """What a basis leaves. Its errors across the outputs are like those of left-out runs."""

    def __init__(self, draws: Draws, lender: int, remainder: Remainder) -> None:
        self.draws, self.remainder, outputs = draws, remainder, draws.outputs
        self.optimism = draws.fit.optimism(lender) ** 0.5
        self.missed = _Patterns(remainder.missed[:, outputs], draws, lender)
        self.cut = _Patterns(remainder.cut[:, outputs], draws, lender)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `b x m` means and the `k x b x m` errors."""
        draws = self.draws
        mean, latent, noise = self.remainder.lent(X, draws.outputs)
        errors = self.missed(X) * latent.sqrt()[:, None] + self.cut(X)
        if draws.noise:
            errors += self.missed.independent(len(X)) * noise.sqrt()[:, None]
        return mean, self.optimism * errors


class _Patterns:
    """Random combinations of `r x m` rows, each with a coefficient that is a `Field`."""

    def __init__(self, rows: Tensor, draws: Draws, lender: int) -> None:
        _, sizes, vectors = torch.linalg.svd(rows, full_matrices=False)
        energies = sizes.square().cumsum(0)
        count = min(int((energies < _ENOUGH * energies[-1]).sum()) + 1, _MOST_PATTERNS)
        self.draws, self.leading = draws, (sizes[:, None] * vectors)[:count]
        self.rest = (sizes[:, None] * vectors)[count:].norm(dim=0)
        self.field = draws.field(lender, draws.k * count)

    def __call__(self, X: Tensor) -> Tensor:
        """The `k x b x m` values at `b x d` points."""
        return self._combined(self.field(X).unflatten(0, (self.draws.k, -1)).mT)

    def independent(self, b: int) -> Tensor:
        """The same with no correlation between the points."""
        return self._combined(self.draws.normals(b, len(self.leading)))

    def _combined(self, coefficients: Tensor) -> Tensor:
        rest = self.draws.normals(coefficients.shape[1], len(self.rest)).mul_(self.rest)
        return rest.add_(coefficients @ self.leading)


def sample(fit: Fit, X: Tensor, k: int, outputs: Sequence[int], seed: int, noise: bool) -> Tensor:
    """The `k x n x m` draws at `n x d` points. Without noise, equal points have equal values."""
    if len(X) == 0:
        return X.new_zeros(k, 0, len(outputs))
    labels = row_labels(X)
    first = first_by_label(labels)
    if noise or len(first) == len(X):
        return Draws(fit, X, k, outputs, seed, noise).all()
    return Draws(fit, X[first], k, outputs, seed).all()[:, labels]
