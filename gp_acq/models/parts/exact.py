"""No noise at all, once a repeat has shown that there is none."""

from typing import Self

import numpy as np

from gp_acq.models.fitting.observations import Observations
from gp_acq.models.parts.base import Clues, Part


class Exact(Part):
    """It has no values. Its fit must explain what a nugget would absorb, such as kinks."""

    name = "exact"

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return [cls(np.zeros(0))]

    def renewed(self, data: Observations) -> Self | None:
        return self if data.repeats_exactly else None

    def view(self, data: Observations) -> Observations:
        return data.noiseless()
