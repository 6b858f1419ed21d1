"""A floor or a cap, at which many results are equal."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gp_acq.models.fitting.frame import Frame
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.plateaus import find_limits, sides
from gp_acq.models.output_clip import OutputClip
from gp_acq.models.parts.base import Clues, OutcomePart

_FEWEST_FREE = 4  # Runs off the plateaus, from which a smooth function can be learned.


@dataclass(frozen=True, eq=False)
class Clip(OutcomePart):
    """An `OutputClip`'s limits, in the user's units. They are read off the data, and not moved.

    If it `censors`, a result at a limit says only that a smooth function is beyond it. Otherwise
    that result is fitted like any other, which suits a function that jumps to its limit.
    """

    floor: float | None = None
    cap: float | None = None
    censors: bool = False

    name = "clip"

    @classmethod
    def of(cls, transform: OutputClip) -> Self:
        """The inverse of `transform`."""
        floor, cap = (x if math.isfinite(x) else None for x in transform.limits.flatten().tolist())
        return cls(np.zeros(0), floor, cap, transform.censors)

    @classmethod
    def found(cls, data: Observations) -> list[Self]:
        """Both ways to read the data's plateaus, if there are any."""
        ways = (cls(np.zeros(0), censors=censors).renewed(data) for censors in (False, True))
        return [way for way in ways if way is not None]

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return []  # It changes which runs are fitted, so a search begins with what is `found`.

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        limits = {"floor": self.floor, "cap": self.cap}
        said = [f"a {name} at {limit:.4g}" for name, limit in limits.items() if limit is not None]
        return f"It has {' and '.join(said)}, where several runs have the same result."

    def transform(self, like: Tensor) -> OutputClip:
        return OutputClip(self.floor, self.cap, censors=self.censors).to(like)

    def admits(self, data: Observations) -> bool:
        (floor, cap), (least, most) = self.limits, data.ends
        return floor <= least and most <= cap

    def renewed(self, data: Observations) -> Self | None:
        floor, cap = find_limits(data)
        clip = replace(self, floor=floor, cap=cap)
        if floor is None and cap is None:
            return None
        if self.censors and (data.output.varying or not clip.suffices(clip.view(data))):
            return None
        return clip

    @property
    def limits(self) -> tuple[float, float]:
        """The floor and the cap. One that is absent is infinite."""
        floor = -math.inf if self.floor is None else self.floor
        return floor, math.inf if self.cap is None else self.cap

    def suffices(self, free: Observations) -> bool:
        """Whether these `free` sites are enough to learn from."""
        return not self.censors or len(free.U) >= _FEWEST_FREE

    def sides(self, data: Observations) -> Tensor:
        """For each site, −1 if it is censored at the floor, 1 at the cap, and otherwise 0."""
        return sides(data, *self.limits) if self.censors else torch.zeros_like(data.y)

    def view(self, data: Observations) -> Observations:
        """The sites that show the smooth function's value."""
        return data.subset((self.sides(data) == 0).nonzero()[:, 0].cpu()) if self.censors else data
