"""What a front and a kink share: a quadratic surface that parts the inputs in two."""

from typing import ClassVar, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.kernels.mapped import SurfaceKernel
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.parts.base import Clues, Map, Prior, as_values

_SHARPNESS = 3.0  # The prior mean of the logarithm of the slope across it.
_BLURRED = 2.5
_NEWTON_STEPS = 12


class Surface(Map):
    """A direction and d curvatures about the box's centre, an offset, and the slope's logarithm."""

    kernel_class: ClassVar[type[SurfaceKernel]]
    most = 2
    relief = 0.5

    def prior(self, frame: Frame) -> Prior:
        size = 2 * frame.inputs + 1
        return Prior.of(np.append(np.zeros(size), _SHARPNESS), np.append(np.ones(size), 1.5), 5.0)

    @classmethod
    def parting(cls, clues: Clues, one_side: np.ndarray, sharpness: float) -> Self:
        """The surface that best parts some runs from the rest, by logistic regression."""
        n, d = clues.points.shape
        centred = clues.points - as_values(clues.frame.centre)
        features = np.column_stack([centred, centred**2, -np.ones(n)])
        ridge = np.diag([1e-3] * d + [1e-2] * d + [1e-3])
        weights = np.zeros(2 * d + 1)
        for _ in range(_NEWTON_STEPS):
            chance = (1 + np.tanh(features @ weights / 2)) / 2
            hessian = features.T * (chance * (1 - chance)) @ features + ridge
            weights += np.linalg.solve(hessian, features.T @ (one_side - chance) - ridge @ weights)
        weights /= np.linalg.norm(weights[:-1]) + 1e-12
        return cls(np.append(weights, sharpness))

    @property
    def steepness(self) -> float:
        """About how many times the zone of change would fit across the box."""
        return float(np.linalg.norm(self.values[:-2]) * np.exp(self.values[-1])) / 4

    def loosened(self) -> Self:
        """A sharp one stays between the very runs that are left out, whatever the descent."""
        return self.at(np.append(self.values[:-1], min(self.values[-1], _BLURRED)))

    def after(self, frame: Frame) -> Frame:
        return frame.with_column()

    def move(self, Z: Tensor, values: Tensor, frame: Frame) -> Tensor:
        return self.kernel_class.extended(Z, _about_origin(values, frame))

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        wrapped = self.kernel_class(kernel, ard_num_dims=frame.width).to(frame.box)
        wrapped.surface.data[0] = _about_origin(frame.tensor(self.values), frame)
        return wrapped

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        if type(kernel) is not cls.kernel_class or kernel.ard_num_dims != frame.width:
            return None
        return cls(as_values(_about_centre(kernel.surface[0], frame))), kernel.base_kernel


def _about_origin(values: Tensor, frame: Frame) -> Tensor:
    """The coefficients that the kernel takes."""
    coefficients = values[..., :-1] * values[..., -1:].exp()
    linear, square, offset = coefficients.split(frame.inputs, -1)
    centre = frame.centre
    offset = offset + (centre * (linear - square * centre)).sum(-1, keepdim=True)
    linear = linear - 2 * square * centre
    return torch.cat([frame.padded(linear), frame.padded(square), offset], -1)


def _about_centre(surface: Tensor, frame: Frame) -> Tensor:
    """The inverse."""
    linear, square, offset = surface.to(frame.box).split(frame.width)
    linear, square, centre = linear[: frame.inputs], square[: frame.inputs], frame.centre
    offset = offset - centre @ (linear + square * centre)
    linear = linear + 2 * square * centre
    slope = torch.cat([linear, square]).norm().clamp_min(1e-9)
    return torch.cat([linear / slope, square / slope, offset / slope, slope.log()[None]])


def best_cut(values: np.ndarray) -> float:
    """The level that parts the values into the two groups whose means differ the most."""
    ordered, n = np.sort(values), len(values)
    below = np.arange(1, n)
    between = (np.cumsum(ordered)[:-1] - below * values.mean()) ** 2 / (below * (n - below))
    return float(ordered[between.argmax()])
