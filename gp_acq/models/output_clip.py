"""An outcome transform for responses with a floor or a cap."""

import math

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from torch import Tensor

from gp_acq._checks import as_tensor
from gp_acq._torch import on_device
from gp_acq.domains import Box
from gp_acq.models.fitting.descent import descend
from gp_acq.models.fitting.frame import default_kernel
from gp_acq.models.fitting.likelihood import Likelihood
from gp_acq.models.fitting.observations import Observations, Output
from gp_acq.models.fitting.plateaus import latent_rows, sides
from gp_acq.models.fitting.stationary import StationaryFamily
from gp_acq.models.posterior import MappedPosterior

_FEWEST_FREE = 3


class OutputClip(OutcomeTransform):
    """One output as a smooth function that is clipped to a floor, a cap or both.

    Predictions and samples stay within the limits. In training, each result at a limit is replaced
    by what the other runs suggest that the smooth function is there, so the GP sees no kink. Chain
    it before `Standardize`. `fit_model(structure="auto")` finds the limits by itself, and also
    allows for how little those replaced values are known.

    Args:
        floor: The least result that there can be, if there is one.
        cap: The largest.
        censors: If false, results at a limit are fitted as they are. That suits a function that
            jumps to its limit.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.models.transforms import ChainedOutcomeTransform, Standardize
        >>> transform = ChainedOutcomeTransform(clip=OutputClip(floor=0), scale=Standardize(1))
        >>> clipped = SingleTaskGP(X, (X - 0.15).relu(), outcome_transform=transform)
        >>> bool(clipped.posterior(grid).rsample().min() >= 0)
        True
    """

    limits: Tensor

    def __init__(
        self, floor: float | None = None, cap: float | None = None, *, censors: bool = True
    ) -> None:
        super().__init__()
        lower = -math.inf if floor is None else float(as_tensor(floor, "floor"))
        upper = math.inf if cap is None else float(as_tensor(cap, "cap"))
        if (floor is None and cap is None) or lower >= upper:
            raise ValueError(f"Give a floor, a cap, or a floor below a cap, not {floor} and {cap}.")
        limits = torch.tensor([lower, upper], dtype=torch.float64, device="cpu")
        self.register_buffer("limits", limits)
        self.censors = censors
        self._smooth = limits[:0]

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The smooth function's values for `n x 1` results. Only training changes them."""
        if Y.shape[-1] != 1:
            raise ValueError(
                f"OutputClip is for one output, not {Y.shape[-1]}. Give each a model of its own."
            )
        if not self.training:
            # BoTorch's `load_state_dict` clips the training data, and then sends it through here.
            return (self._smooth.to(Y) if self._is_training_data(Y) else Y), Yvar
        self.check(Y)
        if self.censors:
            if X is None or Y.ndim != 2:
                raise ValueError("In training, OutputClip needs the n x d inputs X, and no batch.")
            with on_device(Y.device), torch.no_grad():
                Y = _uncensored(X, Y, *self.limits.tolist())
            self._smooth = Y
        self.eval()
        return Y, Yvar

    def check(self, Y: Tensor) -> None:
        """Refuse results that lie beyond the limits."""
        if not Y.equal(self.untransform(Y)[0]):
            raise ValueError(
                f"Some results lie beyond OutputClip's limits, {self.limits.tolist()}. Fit the "
                "model again, or give it other limits."
            )

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Clip the values."""
        return Y.clamp(*self.limits.to(Y)), Yvar

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        """The posterior of the clipped values. Its mean and variance are found by quadrature."""
        return MappedPosterior.of(posterior, lambda Y: self.untransform(Y)[0])

    def subset_output(self, idcs: list[int]) -> "OutputClip":
        """Itself, since it has one output."""
        return self

    def _is_training_data(self, Y: Tensor) -> bool:
        if Y.shape != self._smooth.shape:
            return False
        results = self.untransform(self._smooth.to(Y))[0]
        return bool((Y - results).abs().max() <= 1e-4 * results.std())


def _uncensored(X: Tensor, Y: Tensor, floor: float, cap: float) -> Tensor:
    """With each result at a limit replaced by the mean of a Matérn GP that knows of the limits."""
    data = Observations(Output(X, Y, None, None), Box(torch.stack(X.aminmax(dim=0))))
    side = sides(data, floor, cap)
    if not side.any():
        return Y
    free = data.subset((side == 0).nonzero()[:, 0].cpu())
    if len(free.U) < _FEWEST_FREE:
        raise ValueError(
            f"Only {len(free.U)} runs lie off OutputClip's limits, which is too few to learn a "
            "smooth function from. Add runs, or pass censors=False."
        )
    kernel = default_kernel(2.5, X.shape[1])
    likelihood = Likelihood(StationaryFamily(kernel, free.U, data.extent), free)
    start = likelihood(likelihood.pack(likelihood.family.centre - 0.5, 1e-2))
    assert start is not None
    best = descend(likelihood, start)[0]
    R = StationaryFamily(kernel, data.U, data.extent).gram(best.x[likelihood.theta]).matrix
    K, noise = best.variance * R, best.noise.mean().expand(len(R))
    values, noise = latent_rows(K, data.y - best.mean, noise, side)
    smooth = best.mean + K @ torch.linalg.solve(K + noise.diag(), values)
    smooth = smooth.where(side * (smooth - data.y) > 0, data.y)
    results = (data.offset + data.std * smooth)[data.source, None].to(Y)
    return results.where(side[data.source, None] != 0, Y)
