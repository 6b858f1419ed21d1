"""Active learning Cohn."""

from collections.abc import Callable
from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from gp_acq.acquisition.cost import CostLike
from gp_acq.acquisition.imse import IMSE
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import NoiseLike


class ALC(IMSE):
    """The fall in mean posterior variance over a reference set (Beck and Guillas, section 2.2).

    It is `IMSE` under its name in the literature on computer experiments. Choose it when you
    know the points at which the emulator will be used.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        reference_points: The `M x d` points at which accuracy matters.
        weights: `M` weights for those points.
        domain: A domain from which to draw them instead. This and the keywords after it are as in
            `IMSE`.

    Example:
        >>> acqf = ALC(model, reference_points=[[0.5]])
        >>> grid[acqf(grid[:, None]).argmax()].item()
        0.5

    References:
        Beck and Guillas (2016), https://doi.org/10.1137/140989613
    """

    _points_name = "reference_points"

    def __init__(
        self,
        model: Model | Snapshot,
        reference_points: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        domain: Any = None,
        num_points: int | None = None,
        seed: int | None = None,
        importance: str | Callable[[Tensor], Any] | None = None,
        q: int = 1,
        X_pending: Tensor | None = None,
        cost: CostLike = None,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = True,
    ) -> None:
        if reference_points is None and domain is None:
            raise ValueError("ALC needs reference_points: the M x d points where accuracy matters.")
        super().__init__(
            model,
            reference_points,
            weights=weights,
            domain=domain,
            num_points=num_points,
            seed=seed,
            importance=importance,
            q=q,
            X_pending=X_pending,
            cost=cost,
            noise=noise,
            trend=trend,
            posterior_transform=posterior_transform,
            log=log,
        )
