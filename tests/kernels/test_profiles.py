import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel
from torch.testing import assert_close

from gp_acq.kernels.profiles import MaternProfile, matern_profile


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
def test_value_and_slope_match_gpytorch(nu):
    kernel = (RBFKernel() if nu == math.inf else MaternKernel(nu)).double()
    profile = matern_profile(kernel)
    x = torch.linspace(0.1, 3, 12, dtype=torch.float64).requires_grad_()
    k = 1.7 * kernel(x, x.new_zeros(1)).to_dense()[:, 0]
    stretch = profile.rate / kernel.lengthscale.item()
    squared = (stretch * x.detach()).square().view(2, 3, 2)
    value, slope = profile.evaluate_(squared.clone(), 1.7)
    assert_close(value.flatten(), k)
    assert_close(slope.flatten(), -torch.autograd.grad(k.sum(), x)[0] / (stretch**2 * x))
    assert_close(profile.evaluate_(squared, 1.7, slope=False)[0], value)


@pytest.mark.parametrize(("nu", "slope"), [(0.5, 0), (1.5, 1), (2.5, 1 / 3), (math.inf, 1)])
def test_at_distance_zero(nu, slope):
    found = MaternProfile(nu).evaluate_(torch.zeros((), dtype=torch.float64))
    assert [part.item() for part in found] == pytest.approx([1, slope])


def test_other_formulas_have_none():
    class Squared(RBFKernel):
        def forward(self, *args, **params):
            return super().forward(*args, **params) ** 2

    assert matern_profile(Squared()) is None
    assert matern_profile(RQKernel()) is None
