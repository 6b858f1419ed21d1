"""A sudden change of slope, as where the larger of two effects takes over."""

from typing import Self

import numpy as np

from gp_acq.kernels.augmented import KinkKernel
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues
from gp_acq.models.parts.surface import Surface, best_cut

_SHARP = 4.0  # A rounder one is just another smooth coordinate, and goes unmentioned.


class Kink(Surface):
    """The surface of a `KinkKernel`."""

    name = "kink"
    kernel_class = KinkKernel

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        """Surfaces that part the runs into two groups with unlike gradients."""
        slopes = clues.slopes()
        contrasts = np.linalg.svd(slopes - slopes.mean(0), full_matrices=False)[0].T
        return [cls.parting(clues, each > best_cut(each), 3.0) for each in contrasts[:2]]

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        if self.steepness < _SHARP:
            return None
        return "It is modelled with a kink, across which its slope may change suddenly."
