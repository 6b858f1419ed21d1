import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, rosen, rosen_der
from torch.testing import assert_close

from gp_acq.optim.ascent import Pace, climb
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
    ends = climb(valley, starts, top, Pace(500, 1e-14, width=0.3))
    assert_close(2 * ends.flatten(1), torch.tensor(peer.x).expand(6, 4), rtol=0, atol=1e-5)


def test_starts_do_not_affect_each_other_and_never_end_lower():
    starts, top, pace = points(5, 2, bounds=unit(2)), unit(2)[1], Pace(3, 1e-9)
    ends = climb(valley, starts, top, pace)
    assert_close(ends, torch.cat([climb(valley, start[None], top, pace) for start in starts]))
    assert (valley(ends) > valley(starts)).all()


def test_it_stays_clear_of_nan_and_passes_on_only_the_objectives_warnings():
    def cliff(U):
        warnings.warn("steep", stacklevel=1)
        return U[:, 0, 0] + 0 * (0.5 - U[:, 0, 0]).sqrt()

    with pytest.warns(Warning) as caught:
        end = climb(cliff, unit(1)[:1, None], unit(1)[1], Pace(100, 1e-9, width=0.5))
    assert 0 <= end.item() <= 0.5 and {str(each.message) for each in caught} == {"steep"}


def test_an_objective_without_a_gradient_stays_where_it_starts():
    starts = points(2, 1, bounds=unit(2))
    assert_close(climb(lambda U: torch.ones(len(U)), starts, unit(2)[1], Pace(9, 1e-9)), starts)
