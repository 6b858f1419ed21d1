"""A jump, or a steep change."""

from typing import Self

import numpy as np

from gp_acq.kernels.mapped import FrontKernel
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues
from gp_acq.models.parts.surface import Surface, best_cut

_STEEP = 4.0  # A gentler one is just another smooth coordinate, and goes unmentioned.


class Front(Surface):
    """The surface of a `FrontKernel`."""

    name = "front"
    kernel_class = FrontKernel

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        """Surfaces that part the runs with high results from those with low ones."""
        y, ordered = clues.results, np.sort(clues.results)
        below_gaps = ordered[1:-2][np.argsort(-np.diff(ordered)[1:-1])]
        # A second front is likely at one of the widest gaps between results, as the first was.
        cuts = set(below_gaps[:3]) if clues.siblings else {best_cut(y), below_gaps[0]}
        return [
            cls.parting(clues, y > cut, sharpness)
            for cut in sorted(cuts)
            for sharpness in (2.5, 4.0)
        ]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        if self.steepness < _STEEP:
            return None
        return "It is modelled with a front, across which it may change steeply."
