"""The borehole function."""

import math

import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor


class Borehole(SyntheticTestFunction):
    """The flow of water, in m³ a year, through a borehole that joins two aquifers.

        f = 2π T_u (H_u − H_l) / (log(r/r_w) (1 + T_u/T_l) + 2 L T_u / (r_w² K_w))

    The 8 inputs are the borehole's radius r_w, the radius of influence r, the upper aquifer's
    transmissivity T_u and head H_u, the lower one's T_l and H_l, the borehole's length L and its
    conductivity K_w. It is smooth, and r, T_u and T_l are nearly inert.
    """

    dim = 8
    continuous_inds = list(range(8))
    _bounds = [
        (0.05, 0.15),
        (100.0, 50_000.0),
        (63_070.0, 115_600.0),
        (990.0, 1110.0),
        (63.1, 116.0),
        (700.0, 820.0),
        (1120.0, 1680.0),
        (9855.0, 12_045.0),
    ]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        r_w, r, T_u, H_u, T_l, H_l, L, K_w = X.unbind(-1)
        resistance = torch.log(r / r_w) * (1 + T_u / T_l) + 2 * L * T_u / (r_w**2 * K_w)
        return 2 * math.pi * T_u * (H_u - H_l) / resistance
