import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from scipy import integrate, special, stats
from torch.testing import assert_close

from gp_acq.kernels import GeneralMaternKernel
from tests.kernels.contract import KernelContract, dense, points


class TestRoughMatern(KernelContract):
    def make(self, **options):
        return GeneralMaternKernel(0.3, **options)


class TestSmoothMatern(KernelContract):
    def make(self, **options):
        return GeneralMaternKernel(3, **options)


@pytest.mark.parametrize("nu", [0.01, 0.3, 0.8, 1 - 1e-9, 1, 1 + 1e-9, 2, 3.7, 19.99, 20, 26.5])
def test_agrees_with_scipys_bessel_function(nu):
    r = np.geomspace(1e-9, 60, 2000)
    z = math.sqrt(2 * nu) * r
    expected = z**nu * special.kv(nu, z) * 2 ** (1 - nu) / special.gamma(nu)
    actual = GeneralMaternKernel(nu).profile(torch.tensor(r**2))
    assert_close(actual, torch.tensor(expected), rtol=1e-11, atol=0)


@pytest.mark.parametrize("nu", [150.5, 2000])
def test_is_a_mixture_of_gaussians_where_the_bessel_function_overflows(nu):
    r, mixing = np.array([1e-6, 0.1, 1, 3]), stats.gamma(nu, scale=1 / nu)
    expected, _ = integrate.quad_vec(
        lambda u: mixing.pdf(u) * np.exp(-(r**2) / (2 * u)), *mixing.interval(1 - 1e-15)
    )
    actual = GeneralMaternKernel(nu).profile(torch.tensor(r**2))
    assert_close(actual, torch.tensor(expected), rtol=0, atol=1e-10)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 1e8])
def test_agrees_with_gpytorch(nu):
    ours = GeneralMaternKernel(nu, ard_num_dims=2).double()
    theirs = (MaternKernel(nu, ard_num_dims=2) if nu < 3 else RBFKernel(ard_num_dims=2)).double()
    ours.lengthscale = theirs.lengthscale = torch.tensor([0.2, 1.3])
    X, Y = points(2, 400, 2)  # More than one block.
    # The distance to the RBF kernel is of order 1/ν.
    assert_close(dense(ours, X, Y), dense(theirs, X, Y), rtol=0, atol=1e-11 if nu < 3 else 1 / nu)


@pytest.mark.parametrize("nu", [0, -1, math.inf, math.nan, "smooth"])
def test_refuses_a_bad_nu(nu):
    with pytest.raises(ValueError, match="nu must be a finite, positive number"):
        GeneralMaternKernel(nu)
