"""What all criteria share: the keywords, the checks, pending runs, and the sum over components."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_tensor
from gp_acq._linalg import BLOCK, blocks
from gp_acq._torch import constant
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component, NoiseLike
from gp_acq.covariance.pool import Greedy

Score = Callable[[Tensor], Tensor]
"""Maps `b x q x d` points to the `b` logarithms of a criterion on one component."""


class Criterion(AcquisitionFunction):
    """A function of the posterior covariance, to be maximized.

    It reads the model once, when it is built. After a refit, build a new criterion.

    A subclass defines `_score`, perhaps `_greedy`, and ends its constructor with `set_X_pending`.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        noise: The noise variance of a new run, in the outcome's units: a number, one for each
            output, or a function from `n x d` points to `n` or `n x m` variances. The default is
            the model's noise, or the mean of its fixed noises.
        trend: `"constant"` or `"linear"` adds the variance of universal kriging.
        posterior_transform: Scalarizing weights w. Independent outputs count by w². Without
            them, one output keeps its units and several are summed on their standardized scales.
        log: Whether to return the logarithm. L-BFGS-B stops early on the small plain values.
    """

    starts: Tensor | None = None
    """`k x d` points near which it is likely to be high, for a search to try."""
    _width = 0  # Entries that one row of a candidate needs, beyond its features.

    def __init__(
        self,
        model: Model | Snapshot,
        *,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = True,
    ) -> None:
        if log not in (True, False):
            raise ValueError(
                f"log says whether to return a logarithm, and cannot be {log!r}. For an input on a "
                "log scale, use scipy.stats.loguniform in a Space."
            )
        self.snapshot = snapshot = Snapshot.of(model)
        super().__init__(snapshot.model)
        self._components = snapshot.components(
            noise=noise, trend=trend, posterior_transform=posterior_transform
        )
        self.posterior_transform, self._trend, self._log = posterior_transform, trend, log

    @abstractmethod
    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        """Prepare to score the component at `index`, which is conditioned on the `pending` runs."""

    def _greedy(self, index: int, component: Component, candidates: Tensor) -> Greedy | None:
        """Score `N x d` candidates of one row each by rank-one updates, if there is a way."""
        return None

    @property  # type: ignore[override]
    def X_pending(self) -> Tensor | None:
        """The `k x d` runs under way. The value is the further gain once they are in."""
        return self._X_pending

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self.set_X_pending(X_pending)

    @constant()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the runs under way by these `k x d` points, or by none."""
        pending = self.snapshot.pending(X_pending)
        given = [component.given(pending) for component in self._components]
        scores = [self._score(i, component, pending) for i, component in enumerate(given)]
        self._pending, self._given, self._scores = pending, given, scores
        if pending is not None and isinstance(X_pending, Tensor):
            pending = pending.to(X_pending)  # BoTorch joins these with its own, so keep the dtype.
        self._X_pending = pending

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points as `batch` designs of q joint runs each."""
        X = as_tensor(X, "X", like=self.snapshot.like)
        if X.ndim < 2 or X.shape[-2] == 0:
            raise ValueError(f"X must have shape batch x q x d, but has shape {tuple(X.shape)}.")
        self.snapshot.check_width(X.shape[-1], "X")
        if X.ndim == 2:
            value = self._log_value_of_one(X)
        else:
            value = self._log_value(X.flatten(0, -3)).reshape(X.shape[:-2])
        return (value if self._log else value.exp()).to(self.snapshot.dtype)

    def objective(self, X: Tensor) -> Tensor:
        """What a search maximizes at `b x q x d` points: the logarithm, in the working dtype."""
        if _overrides_forward(self):
            return torch.cat([self(block) for block in X.split(512)])
        return self._log_value(X.to(self.snapshot.like))

    def greedy(self, candidates: Tensor) -> Greedy | None:
        """The objective at `N x d` candidates, by rank-one updates after each pick, if it can."""
        candidates = self.snapshot.points(candidates, "candidates")
        if _overrides_forward(self):
            return None
        if any(component.covariance.rows(candidates) > 1 for component in self._given):
            return None
        found = (self._greedy(i, component, candidates) for i, component in enumerate(self._given))
        updates = [update for update in found if update is not None]
        return self._in_step(updates) if updates else None

    def _in_step(self, updates: list[Greedy]) -> Greedy:
        """Yield the total of the components' values, and send each pick on to them all."""
        logs = [next(update) for update in updates]
        while True:
            pick = yield self._total(logs)
            logs = [update.send(pick) for update in updates]

    def _log_value_of_one(self, X: Tensor) -> Tensor:
        """The logarithm for a single `q x d` design, with shape 1."""
        return self._log_value(X[None])

    def _log_value(self, X: Tensor) -> Tensor:
        """The `b` logarithms at checked `b x q x d` points, in the working dtype."""
        if len(X) == 0:
            return X.new_zeros(0)
        covariance = self._given[0].covariance
        width = X.shape[1] * covariance.rows(X) * (covariance.size + self._width)
        if len(X) * width <= BLOCK:
            return self._total([score(X) for score in self._scores])
        # Results go straight into one tensor. Small survivors between the large temporaries
        # would fragment the heap, and memory would grow with the number of blocks.
        values, start = X.new_empty(len(X)), 0
        for part in blocks(X, width):
            values[start : start + len(part)] = self._total([score(part) for score in self._scores])
            start += len(part)
        return values

    def _total(self, logs: list[Tensor]) -> Tensor:
        """The logarithm of the weighted sum over the components."""
        terms = [log + math.log(c.weight) for log, c in zip(logs, self._components, strict=True)]
        return terms[0] if len(terms) == 1 else torch.stack(terms).logsumexp(0)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "Criterion":
        if fn(self.snapshot.like).device != self.snapshot.like.device:
            raise ValueError(
                "A criterion cannot change device. Move the model, and build it again."
            )
        return super()._apply(fn, *args, **kwargs)


def _overrides_forward(criterion: Criterion) -> bool:
    """If a subclass does, only its `forward` knows the value, so no shortcut may be taken."""
    return type(criterion).forward is not Criterion.forward
