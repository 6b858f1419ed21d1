"""Active learning Cohn."""

from typing import Any

from botorch.models.model import Model
from torch import Tensor

from gp_acq.acquisition.imse import IMSE


class ALC(IMSE):
    """The fall in mean posterior variance over a reference set (Beck and Guillas, section 2.2).

    It is `IMSE` under its name in the literature on computer experiments. Choose it when you
    know the points at which the emulator will be used.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        reference_points: The `M x d` points at which accuracy matters.
        **keywords: `weights` for those points, and `X_pending`, `noise`, `trend`,
            `posterior_transform` and `log`, as in `IMSE`.
    """

    _points_name = "reference_points"

    def __init__(self, model: Model, reference_points: Tensor, **keywords: Any) -> None:
        if reference_points is None:
            raise ValueError("ALC needs reference_points: the M x d points where accuracy matters.")
        super().__init__(model, reference_points, **keywords)

    @classmethod
    def _drawn(cls, model: Model, **keywords: Any) -> "ALC":
        """ALC with its reference points drawn from a `domain`, as `IMSE` draws them."""
        new = cls.__new__(cls)
        IMSE.__init__(new, model, **keywords)
        return new
