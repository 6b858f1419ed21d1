"""What a run costs, so that a criterion can give its gain for each unit of that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.acquisition.cost_aware import CostAwareUtility
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_array
from gp_acq.covariance.pool import Greedy
from gp_acq.domains import Domain

CostLike = Callable[[Tensor], Any] | Model | None


class Cost:
    """The `cost` keyword: a function of `n x d` points in this `dtype`, or a BoTorch model."""

    def __init__(self, given: CostLike, dtype: torch.dtype) -> None:
        if isinstance(given, CostAwareUtility):
            raise TypeError("cost must be a cost model, not a utility. Pass its `.cost_model`.")
        if not callable(given):
            raise TypeError(
                "cost must be a function from n x d points to their n costs, or a BoTorch cost "
                f"model, not {given!r}. For versions of a simulator, give the Space a Fidelity."
            )
        self.given, self.dtype = given, dtype

    def __call__(self, X: Tensor) -> Tensor:
        """The `...` costs of `... x d` points."""
        rows = X.flatten(0, -2)
        try:
            costs = self._checked(rows)
        except RuntimeError:  # NumPy refuses a tensor that has a graph.
            if not rows.requires_grad:
                raise
            costs = self._by_differences(rows)
        return costs.view(X.shape[:-1])

    def divided(self, gains: Greedy, candidates: Tensor) -> Greedy:
        """Each pick's own gain for its own cost, in logarithms."""
        log_costs, logs = self(candidates).log(), next(gains)
        while True:
            pick = yield logs - log_costs
            logs = gains.send(pick)

    def _checked(self, X: Tensor) -> Tensor:
        points, n = X.to(self.dtype), len(X)
        if isinstance(self.given, Model):
            found = self.given.posterior(points[:, None]).mean[..., 0]  # type: ignore[attr-defined]
        else:
            found = self.given(points)
        costs = found.to(X) if isinstance(found, Tensor) else X.new_tensor(as_array(found, "cost"))
        if costs.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"For {n} points, cost must give {n} numbers, but gave shape {tuple(costs.shape)}."
            )
        costs = costs.flatten()
        if (bad := ~((costs > 0) & costs.isfinite())).any():
            raise ValueError(
                f"A cost must be positive and finite, but is {costs[bad][0].item():g} at "
                f"{X[bad][0].tolist()}. Add the fixed cost of a run to it."
            )
        return costs

    def _by_differences(self, X: Tensor) -> Tensor:
        """The costs, with a graph that has their slopes by forward differences."""
        here = X.detach()
        costs = self._checked(here)
        sizes = here.abs().amax(0)
        steps = torch.finfo(self.dtype).eps ** 0.5 * sizes.where(sizes > 0, 1.0)
        rises = torch.stack([self._checked(here + step) - costs for step in steps.diag()], 1)
        return costs + ((X - here) * rises / steps).sum(1)


def stated_cost(domain: Domain) -> CostLike:
    """The costs that a domain's `Fidelity` states, as a function of points."""
    levels = domain.fidelity
    return None if levels is None or levels.costs is None else partial(levels.priced, levels.costs)
