import math

import pytest
import torch
from scipy.optimize import brentq

from gp_acq.problems import GenzOscillatory, Piston


def test_piston_balances_its_forces():
    """Find the gas volume as the root of the force balance, not by the closed form."""
    M, S, V0, k, P0, Ta, T0 = x = [45.0, 0.0125, 0.006, 3000.0, 1e5, 293.0, 350.0]
    gas = P0 * V0 / T0 * Ta
    V = brentq(lambda V: gas * S / V - P0 * S - 19.62 * M - k * (V - V0) / S, 1e-6, 1, xtol=1e-16)
    expected = 2 * math.pi * math.sqrt(M / (k + gas * S**2 / V**2))
    assert Piston()(torch.tensor([x], dtype=torch.float64)).item() == pytest.approx(expected)


@pytest.mark.parametrize(("dim", "phase"), [(4, 0.43), (8, 0.4), (3, 0.4)])
def test_oscillatory_frequencies_sum_to_nine(dim, phase):
    problem = GenzOscillatory(dim)
    expected = [math.cos(2 * math.pi * phase), math.cos(9 + 2 * math.pi * phase)]
    assert problem(problem.bounds).tolist() == pytest.approx(expected)
    with pytest.raises(ValueError, match="one frequency for each"):
        GenzOscillatory(dim, c=[1.0])
