"""Criteria that use the results: EIGF and VIGF."""

from abc import abstractmethod
from functools import partial

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from gp_acq._linalg import cholesky, nearest
from gp_acq._torch import constant
from gp_acq.acquisition.base import Criterion, Score
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component, NoiseLike, read_out


class _GlobalFit(Criterion):
    """A moment of the improvement (f(x) − y*)², where y* is the result at the nearest run."""

    def __init__(
        self,
        model: Model | Snapshot,
        *,
        X_pending: Tensor | None = None,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = True,
    ) -> None:
        super().__init__(
            model, noise=noise, trend=trend, posterior_transform=posterior_transform, log=log
        )
        if self.snapshot.X is None or len(self.snapshot.X) == 0:
            raise UnsupportedError(f"{type(self).__name__} needs a model that keeps its runs.")
        self.set_X_pending(X_pending)

    @staticmethod
    @abstractmethod
    def _moment(square: Tensor, variance: Tensor) -> Tensor:
        """From the squared gap between the mean and y*, and the posterior variance."""

    @constant()
    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        assert self.snapshot.X is not None
        width = self.snapshot.X.shape[1] - (self.snapshot.task_column is not None)
        runs = self.snapshot.taken(width, pending)
        return partial(self._log_sum, component, _seen(component, runs), _means(component, runs))

    def _log_sum(self, part: Component, runs: Tensor, results: Tensor, X: Tensor) -> Tensor:
        """Each point counts given those before it, which are taken to return their means."""
        covariance, readout, (b, q) = part.covariance, part.targets(X), X.shape[:2]
        sites = covariance.embed(X)
        c = read_out(read_out(covariance.gram(sites), readout).mT, readout)
        floor, noise = (
            read_out(v, readout.square()) for v in (covariance.floor(sites), part.noise(X))
        )
        earlier = cholesky(c + torch.diag_embed(noise), floor)[0].tril(-1).square().sum(-1)
        variance = (c.diagonal(dim1=-2, dim2=-1) - earlier).maximum(floor).view(b, q, -1)

        means, U = (
            _means(part, X.flatten(0, 1)).view(b, q, -1),
            _seen(part, X.detach().flatten(0, 1)),
        )
        distance, index = (found.view(b, q) for found in nearest(U, runs))
        known, U = results[index], U.view(b, q, -1)
        later = torch.ones(q, q, dtype=torch.bool, device=X.device).triu()
        gap, partner = (
            (U[:, :, None] - U[:, None]).norm(dim=-1).masked_fill(later, torch.inf).min(-1)
        )
        known = known.where(
            (distance <= gap)[..., None], means.take_along_dim(partner[..., None], 1)
        )
        return self._moment((means - known).square(), variance).sum((1, 2)).log()


class EIGF(_GlobalFit):
    """The expected improvement for global fit, (m(x) − y*)² + s²(x), of Lam and Notz.

    m and s² are the posterior mean and variance, and y* is the mean at the run nearest to x in the
    model's scaled inputs. It seeks out where the output is steep. A batch scores the sum of its
    points, each given those before it. Several outputs are summed too.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.
    """

    @staticmethod
    def _moment(square: Tensor, variance: Tensor) -> Tensor:
        return square + variance


class VIGF(_GlobalFit):
    """The variance of that improvement, 4 s² (m − y*)² + 2 s⁴, of Mohammadi and Challenor.

    Unlike `EIGF`, it leaves a steep place once the model knows it.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.
    """

    @staticmethod
    def _moment(square: Tensor, variance: Tensor) -> Tensor:
        return 2 * variance * (2 * square + variance)


def _means(part: Component, X: Tensor) -> Tensor:
    means = part.mean(X)
    return means @ part.targets(X)[:, : means.shape[1]].T


def _seen(part: Component, X: Tensor) -> Tensor:
    """`n x d` points as the model scales them. Those that name no task stand for the first."""
    if (
        prior := getattr(part.covariance, "prior", None) or getattr(part.mean, "prior", None)
    ) is None:
        return X
    inputs = prior.transform(prior.each_output(X))
    return inputs[:: len(inputs) // len(X)]
