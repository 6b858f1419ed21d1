"""A GP of the smooth function behind a floor or a cap."""

import math
from collections.abc import Mapping
from typing import Any, Self, cast

from botorch.models.transforms.outcome import ChainedOutcomeTransform
from torch import Tensor

from gp_acq.models.fitting.plateaus import truncation
from gp_acq.models.noise import PooledGP
from gp_acq.models.output_clip import OutputClip
from gp_acq.models.output_warp import OutputWarp
from gp_acq.models.posterior import MappedPosterior


class ClippedGP(PooledGP):
    """A `SingleTaskGP` whose outcome transform begins with an `OutputClip`.

    The training row of a run at a limit holds what is known of the smooth function there, with a
    noise that says how well.
    """

    outcome_transform: ChainedOutcomeTransform

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        """As in BoTorch, which takes the training rows through the transforms and back.

        The clip would lose what lies beyond it, so it is open until the state sets its limits.
        """
        limits = self.get_buffer("outcome_transform.clip.limits")
        before = limits.clone()
        limits.copy_(limits.new_tensor([-math.inf, math.inf]))
        try:
            super().load_state_dict(state_dict, *args, **kwargs)
        finally:
            if limits.isinf().all():
                limits.copy_(before)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A copy with more runs. One at a limit counts as the mean of what may lie beyond it."""
        steps = self.outcome_transform
        clip = cast(OutputClip, steps["clip"])
        warp = cast(OutputWarp, steps["warp"]) if "warp" in steps else None
        clip.check(Y)
        floor, cap = clip.limits.to(Y)
        side = (cap <= Y).to(Y) - (floor >= Y).to(Y)
        # It is of the warped values. A warp leaves the limits where they are.
        gaussian = cast(MappedPosterior, self.posterior(X)).gaussian
        mean, std = gaussian.mean, gaussian.variance.sqrt()
        latent = mean + side * std * truncation(side * (mean - Y) / std)[0]
        latent = latent if warp is None else warp.untransform(latent)[0]
        return super().condition_on_observations(X, latent.where(side != 0, Y), noise, **kwargs)
