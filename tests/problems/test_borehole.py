import math

import pytest
import torch

from gp_acq.problems import Borehole


def test_matches_the_usual_form():
    problem = Borehole()
    x = torch.lerp(*problem.bounds, torch.linspace(0.1, 0.9, 8, dtype=torch.float64))
    r_w, r, T_u, H_u, T_l, H_l, L, K_w = x.tolist()
    log = math.log(r / r_w)
    divisor = log * (1 + 2 * L * T_u / (log * r_w**2 * K_w) + T_u / T_l)
    assert problem(x[None]).item() == pytest.approx(2 * math.pi * T_u * (H_u - H_l) / divisor)
