import math

import pytest
import torch
from scipy.integrate import dblquad

from gp_acq.problems.interpolation import Franke, Friedman, GenzCornerPeak


def at(problem, *x):
    return problem(torch.tensor(x, dtype=torch.float64)).item()


def test_franke_has_its_known_integral():
    nodes = (torch.arange(400, dtype=torch.float64) + 0.5) / 400
    mean = Franke()(torch.cartesian_prod(nodes, nodes)).mean()
    assert mean.item() == pytest.approx(0.40696958949, abs=1e-5)  # The midpoint rule's h².


def test_squared_franke_differs_in_the_second_term_only():
    difference = at(Franke(), 2 / 3, 1 / 3) - at(Franke(squared=True), 2 / 3, 1 / 3)
    assert difference == pytest.approx(0.75 * (math.exp(-1.4) - math.exp(-2.6)))


def test_corner_peak_has_its_analytic_integral():
    integral = dblquad(lambda y, x: at(GenzCornerPeak(), x, y), 0, 1, 0, 1)[0]
    assert integral == pytest.approx(2 * (1 - 1 / 2 - 1 / 1.25 + 1 / 2.25))
    assert at(GenzCornerPeak(3, weights=[1, 2, 3]), 1, 0.5, 0) == pytest.approx(3**-4)


def test_corner_peak_refuses_bad_weights():
    with pytest.raises(ValueError, match="3 non-negative numbers"):
        GenzCornerPeak(3, weights=[1, 2])


def test_friedman():
    assert at(Friedman(), 1, 0.5, 0, 0.2, 0.6) == pytest.approx(10 + 5 + 2 + 3)


@pytest.mark.parametrize("problem", [Franke(), GenzCornerPeak(4), Friedman()])
def test_batches_and_float32(problem):
    values = problem(torch.full((3, 4, problem.dim), 0.3, dtype=torch.float32))
    assert values.shape == (3, 4) and values.dtype == torch.float32
