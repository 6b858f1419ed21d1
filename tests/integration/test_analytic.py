"""Each 1-D integral against adaptive quadrature of the kernel's textbook formula."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from gp_acq.integration.analytic import (
    GaussianOnBox,
    GaussianOnNormal,
    MaternOnBox,
    MehlerOnNormal,
)

CENTRE, SPREAD = 0.5, 0.75
# Far outside, outside, on both edges of the box, inside, and a repeat.
POINTS = [-3.0, -0.5, -0.25, 0.1, 0.1, 0.9, 1.25, 1.5, 2.5]


def vector(value):
    return torch.tensor([value], dtype=torch.float64)


def rbf(x, z):
    return math.exp(-((x - z) ** 2) / (2 * 0.4**2))


def mehler(x, z, t=0.6):
    exponent = (2 * t * x * z - t**2 * (x**2 + z**2)) / (2 * (1 - t**2))
    return math.exp(exponent) / math.sqrt(1 - t**2)


def matern(nu):
    def kernel(x, z):
        t = max(math.sqrt(2 * nu) * abs(x - z) / 0.4, 1e-30)
        return 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t)

    return kernel


def box_mean(f):
    lower, upper = CENTRE - SPREAD, CENTRE + SPREAD
    return integrate.quad(f, lower, upper, points=[0.1, 0.9], epsabs=1e-13)[0] / (2 * SPREAD)


def normal_mean(f):
    z, w = special.roots_hermitenorm(200)
    return np.array([f(CENTRE + SPREAD * node) for node in z]) @ w * stats.norm.pdf(0)


MEASURE = (vector(CENTRE), vector(SPREAD))
CASES = {
    "rbf-box": (GaussianOnBox([0], vector(0.4), *MEASURE), rbf, box_mean),
    "rbf-normal": (GaussianOnNormal([0], vector(0.4), *MEASURE), rbf, normal_mean),
    "mehler": (MehlerOnNormal([0], vector(0.6), *MEASURE), mehler, normal_mean),
    **{
        f"matern-{nu}": (MaternOnBox([0], nu, vector(0.4), *MEASURE), matern(nu), box_mean)
        for nu in (0.5, 1.5, 2.5, 3.5)
    },
}


@pytest.mark.parametrize("case", CASES)
def test_integrals_agree_with_quadrature(case):
    integral, k, mean = CASES[case]
    X = torch.tensor(POINTS, dtype=torch.float64).unsqueeze(-1)
    pair = [[mean(lambda z, x=x, y=y: k(x, z) * k(z, y)) for y in POINTS] for x in POINTS]
    moments = [
        [[mean(lambda z, x=x, j=j: (z - CENTRE) ** j * k(x, z))] for x in POINTS] for j in (0, 1)
    ]
    close = {"rtol": 1e-11, "atol": 1e-13}  # What the quadrature reaches.
    np.testing.assert_allclose(integral.pair(integral.embed(X), integral.embed(X)), pair, **close)
    np.testing.assert_allclose(torch.stack(integral.moments(X)), moments, **close)


@pytest.mark.parametrize("case", [case for case in CASES if case != "matern-0.5"])
def test_gradients_hold_on_the_edges_and_where_points_coincide(case):
    integral = CASES[case][0]
    X = torch.tensor(POINTS, dtype=torch.float64).unsqueeze(-1)
    anchors = integral.embed(X)
    assert torch.autograd.gradcheck(
        lambda X: (integral.pair(integral.embed(X), anchors), *integral.moments(X)),
        X.clone().requires_grad_(),
    )
