"""Active learning MacKay."""

from functools import partial

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from gp_acq.acquisition.base import Criterion, Score
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component, NoiseLike
from gp_acq.covariance.pool import Greedy, PoolCovariance


class ALM(Criterion):
    """The posterior variance, and for a batch det(c(X, X) + N) − det N.

    This is maximum-entropy design (Beck and Guillas, section 2.2). It is the cheapest criterion,
    O(n²) for a candidate, but it ignores where accuracy matters and favours the boundary.

    The determinant covers all that the runs observe, correlated tasks and gradients too. With
    scalarizing weights on correlated tasks, it covers their weighted sum.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.

    Example:
        >>> variance = ALM(model, log=False)(grid[:, None])
        >>> grid[variance.argmax()].item()
        0.6

    References:
        Beck and Guillas (2016), https://doi.org/10.1137/140989613
    """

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
        self.set_X_pending(X_pending)

    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        return partial(_log_excess, component)

    def _greedy(self, index: int, component: Component, candidates: Tensor) -> Greedy:
        pool = PoolCovariance(component, candidates)
        scale = component.observed(candidates)[0].square()
        while True:
            pick = yield (scale * pool.variance.maximum(pool.floor)).log()
            pool.add(pick)


def _log_excess(component: Component, X: Tensor) -> Tensor:
    """log(det(c + N) − det N) for `b x q x d` batches."""
    readout = component.observed(X)
    if X.shape[1] == 1 and len(readout) == 1:
        c, floor = component.joint(X, readout)
        # With no runs, a stationary variance does not depend on X, but optimizers need a graph.
        return c[..., 0].maximum(floor)[..., 0].log() + 0 * X[:, 0, 0]
    # det(c + N) = Π (v + N), where v is each row's variance given those before it. Working with
    # v keeps the difference of the determinants accurate when c is far smaller than N.
    v, noise = component.in_turn(X, readout)
    log_ratio = (v / noise).log1p().sum(-1)
    log_det = (v + noise).log().sum(-1)
    return log_det + log_ratio.neg().expm1().neg().log()  # That adds log(1 − det N / det(c + N)).
