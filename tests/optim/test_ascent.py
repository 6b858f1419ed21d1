import numpy as np
import pytest
import torch
from scipy.optimize import minimize, rosen, rosen_der
from torch.testing import assert_close

from gp_acq.optim.ascent import climb
from tests.examples import points, unit


def valley(U):
    x = 2 * U.flatten(1)
    return -(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(-1)


@pytest.mark.parametrize("top", [[1.0, 1.0], [0.3, 1.0], [1.0, 0.0]])
def test_it_ends_where_lbfgsb_does_inside_the_box_and_on_its_faces(top):
    top = torch.tensor(top, dtype=torch.float64)
    starts = points(6, 2, bounds=unit(2)) * top
    limits = [(0, 2 * t) for t in top.tolist() * 2]
    peer = minimize(rosen, np.full(4, 0.1), jac=rosen_der, bounds=limits, tol=1e-14)
    ends = climb(valley, starts, top, 500, 1e-14)
    assert_close(2 * ends.flatten(1), torch.tensor(peer.x).expand(6, 4), rtol=0, atol=1e-5)


def test_starts_do_not_affect_each_other_and_never_end_lower():
    starts, top = points(5, 2, bounds=unit(2)), unit(2)[1]
    ends = climb(valley, starts, top, 3, 1e-9)
    assert_close(ends, torch.cat([climb(valley, start[None], top, 3, 1e-9) for start in starts]))
    assert (valley(ends) > valley(starts)).all()


def test_it_backs_away_from_nan():
    def cliff(U):
        return U[:, 0, 0] + 0 * (0.5 - U[:, 0, 0]).sqrt()

    assert 0.49 < climb(cliff, unit(1)[:1, None], unit(1)[1], 100, 1e-9).item() <= 0.5
