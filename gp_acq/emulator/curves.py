"""Many correlated outputs, as a few signals and what those leave."""

from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from gp_acq._checks import as_tensor
from gp_acq._files import Record
from gp_acq._linalg import whiten
from gp_acq.covariance.component import Component
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.kriging import kriging

Outputs = Sequence[int] | slice

_PREDICTED = 0.9


class Basis(NamedTuple):
    """Y ^ powers ≈ centre + scale · (scores · vectors), for `k x m` orthonormal vectors.

    A power is 1, or for a positive output 1/2, or 0 for its logarithm. The vectors are principal
    components, or else each picks out one output, which is then called an anchor.
    """

    centre: Tensor
    scale: Tensor
    vectors: Tensor
    powers: Tensor

    @classmethod
    def principal(cls, Y: Tensor, powers: Tensor) -> tuple[Self, Tensor]:
        """All components of `n x m` results, and the share of the variance in the first 1, 2, …"""
        raised = _raised(Y, powers)
        centre, scale = raised.mean(0), raised.std(0)
        # An output that hardly varies yet may do so later, and must not swamp the rest then.
        scale = scale.clamp_min(scale[varies(Y)].median() / 10)
        _, sizes, vectors = torch.linalg.svd((raised - centre) / scale, full_matrices=False)
        return cls(centre, scale, vectors, powers), sizes.square().cumsum(0) / sizes.square().sum()

    def first(self, count: int) -> Self:
        """With so many of its vectors."""
        return self._replace(vectors=self.vectors[:count])

    def anchored_at(self, outputs: Tensor) -> Self:
        """With these outputs in place of its components."""
        columns = torch.arange(len(self.centre), device=outputs.device)
        return self._replace(vectors=(outputs[:, None] == columns).to(self.vectors))

    @property
    def anchored(self) -> bool:
        """Whether its vectors pick out anchors."""
        return int((self.vectors != 0).sum()) == len(self.vectors)

    @classmethod
    def restored(cls, stored: Record | None, like: Tensor) -> Self | None:
        """From what `stored` gave."""
        return cls(**{k: as_tensor(v, k, like) for k, v in stored.items()}) if stored else None

    def stored(self) -> Record:
        """As JSON data."""
        return {name: part.tolist() for name, part in self._asdict().items()}

    def takes(self, Y: Tensor) -> bool:
        """Whether it can describe these results, which it may not have been made for."""
        return bool(((Y > 0) | (self.powers == 1)).all() and not Y.isnan().any())

    def standardized(self, Y: Tensor) -> Tensor:
        """`n x m` results on the scale of the vectors."""
        return (_raised(Y, self.powers) - self.centre) / self.scale

    def results(self, values: Tensor, outputs: Outputs = slice(None)) -> Tensor:
        """The inverse, for some outputs."""
        V, powers = self.centre[outputs] + self.scale[outputs] * values, self.powers[outputs]
        if (powers == 1).all():
            return V
        squares, exponentials = V.clamp_min(0).square(), V.clamp_max(80).exp()
        return V.where(powers == 1, squares.where(powers > 0, exponentials))

    def scores(self, Y: Tensor) -> Tensor:
        """The `n x k` components of `n x m` results."""
        return self.standardized(Y) @ self.vectors.T

    def quantiles(
        self, mean: Tensor, std: Tensor, z: Tensor, outputs: Outputs = slice(None)
    ) -> Tensor:
        """The results at standard normal scores z, for Gaussians on the scale of the vectors."""
        # A root that is predicted below 0 is at least 0, and its error bar starts from there.
        zero = -self.centre[outputs] / self.scale[outputs]
        mean = mean.where(self.powers[outputs] != 0.5, mean.maximum(zero))
        return self.results(mean + z * std, outputs)

    def moments(self, mean: Tensor, std: Tensor, outputs: Outputs) -> Tensor:
        """The results' medians and standard deviations, stacked, for such Gaussians."""
        z = mean.new_tensor([-1.0, 0.0, 1.0])[:, None, None]
        lower, median, upper = self.quantiles(mean, std, z, outputs)
        return torch.stack([median, (upper - lower) / 2])


class Remainder:
    """What a basis leaves of some outputs, predicted with the GP of one of its signals.

    Of its own principal components, those that this GP predicts are kept, and the rest cut off.
    Both count in the error bars, by their leave-one-out errors.

    Attributes:
        missed: Rows whose sum of outer products is the covariance of the outputs' errors, over the
            GP's variance.
        cut: Rows that give the covariance of what is cut off, in the same way.
    """

    def __init__(self, rest: Tensor, lender: Component, sites: Tensor) -> None:
        """`rest` is `N x m`, and `sites` gives each run's row in the GP."""
        means = site_means(rest, sites)
        self.lender, self.centre = lender, means.mean(0)
        left, sizes, vectors = torch.linalg.svd(means - self.centre, full_matrices=False)
        scores = (left * sizes).T
        residuals, variances = kriging(lender.covariance).held_out(scores)
        kept = are_predicted(scores, residuals)
        self.vectors, self.whitened = (
            vectors[kept],
            whiten(cast(ExactCovariance, lender.covariance).factor, scores[kept]),
        )
        missed = residuals[kept].T @ self.vectors
        carried = self.centre + scores[kept].T @ self.vectors
        self.missed = missed / (len(missed) * variances[:, None]).sqrt()
        self.cut = (rest - carried[sites]) / len(rest) ** 0.5
        self._factors, self._cut_variances = self.missed.square().sum(0), self.cut.square().sum(0)
        self._left_out = carried - missed, variances

    @classmethod
    def all_of(
        cls, basis: Basis, Y: Tensor, gps: Sequence[Component], sites: Tensor
    ) -> dict[int, Self]:
        """Remainders that add up to all that is left, by the number of the GP that each borrows.

        Components leave one, which borrows the last one's GP. With anchors, each output borrows the
        GP that predicts it best.
        """
        rest = basis.standardized(Y) - basis.scores(Y) @ basis.vectors
        if not basis.anchored:
            return {len(gps) - 1: cls(rest, gps[-1], sites)}
        means = site_means(rest, sites).T
        errors = [kriging(gp.covariance).held_out(means)[0].square().sum(1) for gp in gps]
        lenders = torch.stack(errors).argmin(0)
        return {k: cls(rest * (lenders == k), gps[k], sites) for k in sorted(set(lenders.tolist()))}

    def lent(self, X: Tensor, outputs: Outputs) -> tuple[Tensor, Tensor, Tensor]:
        """The `n x m` means at `n x d` points, and the GP's own `n` variances and noises."""
        covariance = self.lender.covariance
        sites = covariance.embed(X)
        mean = self.centre[outputs] + sites.explained @ self.whitened.T @ self.vectors[:, outputs]
        return mean, covariance.variance(sites).clamp_min(0), self.lender.noise(X[:, None])[:, 0]

    def moments(self, X: Tensor, noise: bool, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """The `n x m` means and variances at `n x d` points, in units of the basis's scale."""
        mean, latent, noises = self.lent(X, outputs)
        return mean, self._variances(latent + noises if noise else latent, outputs)

    def left_out(self, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """The same at each site, given the others."""
        mean, variances = self._left_out
        return mean[:, outputs], self._variances(variances, outputs)

    def _variances(self, lent: Tensor, outputs: Outputs) -> Tensor:
        return lent[:, None] * self._factors[outputs] + self._cut_variances[outputs]


def varies(Y: Tensor) -> Tensor:
    """Whether each column does by more than rounding."""
    return Y.std(0) > 16 * torch.finfo(Y.dtype).eps * Y.abs().amax(0)


def are_predicted(scores: Tensor, residuals: Tensor) -> Tensor:
    """For each of `k x n` centred signals, whether its left-out residuals are clearly smaller."""
    return residuals.square().sum(1) < _PREDICTED * scores.square().sum(1)


def site_means(values: Tensor, sites: Tensor) -> Tensor:
    """The mean of the `N x m` values at each site, given each run's."""
    counts = sites.bincount()[:, None]
    return values.new_zeros(len(counts), values.shape[1]).index_add_(0, sites, values) / counts


def _raised(Y: Tensor, powers: Tensor) -> Tensor:
    return Y.where(powers == 1, Y.sqrt().where(powers > 0, Y.log()))
