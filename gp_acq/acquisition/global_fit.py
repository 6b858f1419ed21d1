"""Criteria that use the results: EIGF and VIGF."""

from abc import abstractmethod
from functools import partial

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from gp_acq._linalg import nearest
from gp_acq._torch import constant
from gp_acq.acquisition.base import Criterion, Score
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component, NoiseLike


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
        width = self.snapshot.X.shape[1]
        if self.snapshot.task_column is not None:
            width -= 1
        runs = self.snapshot.taken(width, pending)
        return partial(self._log_sum, component, _seen(component, runs), _means(component, runs))

    def _log_sum(self, part: Component, runs: Tensor, results: Tensor, X: Tensor) -> Tensor:
        """Each point counts given those before it, which are taken to return their means."""
        b, q = X.shape[:2]
        variance = part.in_turn(X, part.targets(X))[0].view(b, q, -1)
        means = _means(part, X.flatten(0, 1)).view(b, q, -1)
        U = _seen(part, X.detach().flatten(0, 1)).view(b, q, -1)
        # y* is from the nearest run, or from an earlier point of the batch if that is nearer.
        to_run, run = nearest(U, runs)
        later = torch.ones(q, q, dtype=torch.bool, device=X.device).triu()
        apart = (U[:, :, None] - U[:, None]).norm(dim=-1).masked_fill(later, torch.inf)
        to_partner, partner = apart.min(-1)
        partners_mean = means.take_along_dim(partner[..., None], 1)
        known = results[run].where((to_run <= to_partner)[..., None], partners_mean)
        return self._moment((means - known).square(), variance).sum((1, 2)).log()


class EIGF(_GlobalFit):
    """The expected improvement for global fit, (m(x) − y*)² + s²(x), of Lam (2008).

    m and s² are the posterior mean and variance, and y* is the mean at the run nearest to x in the
    model's scaled inputs. It seeks out where the output is steep. A batch scores the sum of its
    points, each given those before it. Several outputs are summed too.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.

    Example:
        >>> grid[EIGF(model)(grid[:, None]).argmax()].item()
        0.6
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

    Example:
        >>> grid[VIGF(model)(grid[:, None]).argmax()].item()
        0.6

    References:
        Mohammadi and Challenor (2022), https://arxiv.org/abs/2206.12113
    """

    @staticmethod
    def _moment(square: Tensor, variance: Tensor) -> Tensor:
        return 2 * variance * (2 * square + variance)


def _means(part: Component, X: Tensor) -> Tensor:
    """The `n x t` means of what is scored at `n x d` points."""
    means = part.mean(X)
    return means @ part.targets(X)[:, : means.shape[1]].T


def _seen(part: Component, X: Tensor) -> Tensor:
    """`n x d` points as the model scales them. Those that name no task stand for the first."""
    prior = part.covariance.prior or getattr(part.mean, "prior", None)
    if prior is None:
        return X
    inputs = prior.transform(prior.each_output(X))
    return inputs[:: len(inputs) // len(X)]
