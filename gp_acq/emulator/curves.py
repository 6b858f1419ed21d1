"""Many correlated outputs, as a few principal components and what those leave."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gp_acq._checks import as_count, as_tensor
from gp_acq._linalg import whiten
from gp_acq.covariance.kriging import kriging

_MANY, _MOST = 12, 8  # More outputs than the first are reduced, to at most so many components.
_ENOUGH, _CORRELATED = 1 - 1e-5, 0.8  # Shares of the variance.


class Basis(NamedTuple):
    """Y ≈ centre + scale · (scores · vectors), for `k x m` orthonormal vectors."""

    centre: Tensor
    scale: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, Y: Tensor, components: Any) -> Self | None:
        """For `n x m` results and the keyword `components`, or `None` to leave them whole."""
        auto = isinstance(components, str) and components == "auto"
        if components is None or (auto and (Y.shape[1] <= _MANY or Y.isnan().any())):
            return None
        most = _MOST if auto else as_count(components, "components, if not 'auto' or None,")
        if Y.isnan().any():
            raise ValueError("Components need every output of every run. Pass components=None.")
        centre, scale = Y.mean(0), Y.std(0)
        varies = scale > 16 * torch.finfo(Y.dtype).eps * Y.abs().amax(0)
        if not varies.any():
            return None
        # An output that hardly varies yet may do so later, and must not swamp the rest then.
        scale = scale.clamp_min(scale[varies].median() / 10)
        _, sizes, vectors = torch.linalg.svd((Y - centre) / scale, full_matrices=False)
        shares = (sizes.square().cumsum(0) / sizes.square().sum())[:most]
        if auto and shares[-1] < _CORRELATED:
            return None
        count = min(int((shares < (_ENOUGH if auto else 1 - 1e-12)).sum()) + 1, most)
        return cls(centre, scale, vectors[:count])

    @classmethod
    def restored(cls, stored: dict[str, Any] | None, like: Tensor) -> Self | None:
        """From what `stored` gave."""
        return cls(**{k: as_tensor(v, k, like) for k, v in stored.items()}) if stored else None

    def stored(self) -> dict[str, Any]:
        """As JSON data."""
        return {name: part.tolist() for name, part in self._asdict().items()}

    def scores(self, Y: Tensor) -> Tensor:
        """The `n x k` components of `n x m` results."""
        return (Y - self.centre) / self.scale @ self.vectors.T


class Remainder:
    """What a basis leaves of the results. It borrows the GP of the last component, `part`.

    Of its own principal components, those that this GP predicts are kept, and the rest cut off.
    Both count in the error bars, by their leave-one-out errors.
    """

    def __init__(self, basis: Basis, Y: Tensor, part: Any, sites: Tensor) -> None:
        """`sites` gives each run's row in the GP."""
        rest = (Y - basis.centre) / basis.scale - basis.scores(Y) @ basis.vectors
        counts = sites.bincount()[:, None]
        means = rest.new_zeros(len(counts), rest.shape[1]).index_add_(0, sites, rest) / counts
        self.part, self.centre = part, means.mean(0)
        left, sizes, vectors = torch.linalg.svd(means - self.centre, full_matrices=False)
        scores = (left * sizes).T
        residuals, variances = kriging(part.covariance).held_out(scores)
        kept = residuals.square().sum(1) < 0.9 * scores.square().sum(1)
        self.vectors, self.whitened = vectors[kept], whiten(part.covariance.factor, scores[kept])
        missed = residuals[kept].T @ self.vectors
        self.factors = (missed.square() / variances[:, None]).mean(0)
        self.cut = (rest - self.centre - (scores[kept].T @ self.vectors)[sites]).square().mean(0)

    def moments(self, X: Tensor, noise: bool, outputs: slice) -> tuple[Tensor, Tensor]:
        """The `n x m` means and variances at `n x d` points, in units of the basis's scale."""
        covariance = self.part.covariance
        sites = covariance.embed(X)
        variance = covariance.variance(sites).clamp_min(0)
        variance = variance + self.part.noise(X[:, None])[:, 0] if noise else variance
        mean = self.centre[outputs] + sites.explained @ self.whitened.T @ self.vectors[:, outputs]
        return mean, variance[:, None] * self.factors[outputs] + self.cut[outputs]
