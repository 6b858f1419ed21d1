"""An outcome transform for responses that are products of effects, or have peaks."""

from typing import Any

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from torch import Tensor

from gp_acq._checks import as_tensor
from gp_acq.kernels.mapped import bend, bend_slope, exprel
from gp_acq.models.posterior import MappedPosterior

BEND_SPREAD = 2.0
"""The prior standard deviation of the strength."""


class OutputWarp(OutcomeTransform):
    """Each output, as a share t of its range, becomes log(1 + (eᶜ − 1) t) / c, in the same range.

    That is no change at c = 0. A positive strength c acts as a logarithm, and a negative one as
    its mirror image. Unlike `Log`, it takes values of any sign, and every prediction has an
    inverse. Chain it with `Standardize`. The range is that of the first training data.

    Args:
        strength: c, for all outputs or for each. By default it is the one under which the
            training data look most Gaussian. `fit_model(structure="auto")` does better, by
            learning it together with the kernel.
        bounds: The `2 x m` range, in place of that of the data.

    Example:
        >>> from botorch.models.transforms import ChainedOutcomeTransform, Standardize
        >>> transform = ChainedOutcomeTransform(warp=OutputWarp(), scale=Standardize(1))
    """

    strength: Tensor
    bounds: Tensor

    def __init__(self, strength: Any = None, *, bounds: Any = None) -> None:
        super().__init__()
        for name, value in ("strength", strength), ("bounds", bounds):
            unset = torch.zeros(0, dtype=torch.float64, device="cpu")
            self.register_buffer(name, unset if value is None else as_tensor(value, name).clone())

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Warp `... x n x m` results. Their variances follow the slope at each."""
        rows = Y.detach().flatten(0, -2)
        if self.bounds.numel() == 0:
            lower, upper = rows.aminmax(dim=0)
            self.bounds = torch.stack([lower, upper.where(upper > lower, lower + 1)])
        lower, width = self._range(Y)
        if self.strength.numel() == 0:
            self.strength = _most_gaussian((rows - lower) / width)
        if not self.covers(Y):
            raise ValueError(
                "Some results lie so far outside the range that OutputWarp was fitted to that its "
                "logarithm is not defined. Fit the model again."
            )
        t, c = (Y - lower) / width, self.strength.to(Y)
        return lower + width * bend(t, c), None if Yvar is None else Yvar * bend_slope(t, c) ** 2

    def covers(self, Y: Tensor) -> bool:
        """Whether the warp is defined at all these results."""
        lower, width = self._range(Y)
        return bool((self.strength.to(Y).expm1() * (Y - lower) / width > -1).all())

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The inverse of `forward`."""
        (lower, width), c = self._range(Y), self.strength.to(Y)
        b = (Y - lower) / width
        slope = (c * b).exp() / exprel(c)
        results = lower + width * b * exprel(c * b) / exprel(c)
        return results, None if Yvar is None else Yvar * slope**2

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of a result whose warped value is Gaussian with these."""
        rate = self.strength.to(mean) / self._range(mean)[1]
        # The inverse is an exponential, so the result is a shifted log-normal.
        mean, local = self.untransform(mean + rate * variance / 2, variance)
        assert local is not None
        return mean, local * exprel(rate**2 * variance)

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        """The posterior in the results' own units, with its exact mean and variance."""
        return MappedPosterior.of(posterior, lambda Y: self.untransform(Y)[0], self.moments)

    def subset_output(self, idcs: list[int]) -> "OutputWarp":
        """The warp of some of the outputs."""
        strength = self.strength.expand(self.bounds.shape[1:])
        return OutputWarp(strength[idcs], bounds=self.bounds[:, idcs]).train(self.training)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in "strength", "bounds":  # They have no shape until they are set.
            if prefix + name in state:
                setattr(self, name, state[prefix + name].clone())
        super()._load_from_state_dict(state, prefix, *args)

    def _range(self, like: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.bounds.to(like)
        return lower, upper - lower


def _most_gaussian(t: Tensor) -> Tensor:
    """For each column, the strength under which independent Gaussian rows are likeliest."""
    c = torch.linspace(-8, 8, 161, dtype=t.dtype, device=t.device)[:, None, None]
    spread = bend(t, c).std(1, correction=0).clamp_min(1e-30)
    loss = len(t) * spread.log() - bend_slope(t, c).log().sum(1) + (c[:, 0] / BEND_SPREAD) ** 2 / 2
    return c.flatten()[loss.nan_to_num(torch.inf).argmin(0)]
