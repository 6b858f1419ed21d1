"""The piston simulator."""

import math

from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor


class Piston(SyntheticTestFunction):
    """The cycle time of a piston in a cylinder, in seconds (Beck and Guillas, section 5.2).

    The inputs, in their usual order, are the piston's mass (kg) and area (m²), the initial gas
    volume (m³), the spring coefficient (N/m), the atmospheric pressure (N/m²), and the ambient
    and gas temperatures (K).
    """

    dim = 7
    continuous_inds = list(range(7))
    _bounds = [
        (30.0, 60.0),
        (0.005, 0.020),
        (0.002, 0.010),
        (1000.0, 5000.0),
        (90_000.0, 110_000.0),
        (290.0, 296.0),
        (340.0, 360.0),
    ]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        mass, area, initial_volume, spring, pressure, ambient, gas = X.unbind(-1)
        energy = pressure * initial_volume * ambient / gas
        force = pressure * area + 19.62 * mass - spring * initial_volume / area
        volume = area / (2 * spring) * ((force.square() + 4 * spring * energy).sqrt() - force)
        return 2 * math.pi * (mass / (spring + energy * (area / volume).square())).sqrt()
