import math

import pytest
import torch
from torch.testing import assert_close

from gp_acq.kernels import GeneralMaternKernel, WendlandKernel
from tests.kernels.contract import dense, points

ROUGH = [GeneralMaternKernel(0.1), GeneralMaternKernel(1), WendlandKernel(0, 2)]
SMOOTH = [GeneralMaternKernel(2.5), GeneralMaternKernel(21), WendlandKernel(2, 8.5)]


@pytest.fixture(params=[*ROUGH, *SMOOTH])
def kernel(request):
    return request.param.double()


@pytest.mark.parametrize("order", [0, 1, 2])
def test_each_profile_is_the_slope_of_the_last_over_r(kernel, order):
    r, step = torch.linspace(0.05, 0.95, 10).double(), 1e-6
    rise = kernel.profile((r + step) ** 2, order) - kernel.profile((r - step) ** 2, order)
    # Central differences err by about eps / step.
    assert_close(kernel.profile(r**2, order + 1), rise / (2 * step * r), rtol=1e-6, atol=0)


@pytest.mark.parametrize("kernel", SMOOTH)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_profile_at_zero_is_its_limit(kernel, order):
    at, near = kernel.profile(torch.tensor([0, 1e-30], dtype=torch.float64), order)
    assert_close(at, near, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("kernel", "curvature"), [(GeneralMaternKernel(1.5), 3), (WendlandKernel(1, 3), 20)]
)
def test_second_derivatives_are_right_at_distance_zero(kernel, curvature):
    x = points(1, 2)
    hessian = torch.func.jacrev(torch.func.jacrev(kernel.double().forward, 0), 1)(x, x)
    assert_close(hessian.squeeze(), curvature / kernel.lengthscale**2 * torch.eye(2))


def test_second_derivatives_match_finite_differences(kernel):
    X, Y = (0.4 * points(2, 2, 2)).requires_grad_()
    assert torch.autograd.gradgradcheck(kernel.forward, (X, Y))


def test_coincident_points_far_from_the_origin_have_covariance_one(kernel):
    X = 1e6 + points(40, 3)
    assert (dense(kernel, X, X.repeat(2, 1)).diagonal() == 1).all()


def test_distant_points_have_no_covariance_and_no_gradient(kernel):
    x = torch.tensor([[1e4], [1e100]], dtype=torch.float64, requires_grad=True)
    K = dense(kernel, x, x.new_zeros(1, 1))
    assert (K == 0).all() and (torch.autograd.grad(K.sum(), x)[0] == 0).all()


def test_nan_is_passed_on(kernel):
    assert kernel.profile(torch.tensor([math.nan])).isnan().all()


def test_takes_no_points(kernel):
    assert kernel.forward(points(0, 2), points(3, 2)).shape == (0, 3)
    assert kernel.forward(points(3, 2), points(0, 2)).shape == (3, 0)


def test_last_dim_is_batch_gives_a_matrix_for_each_input(kernel):
    X = points(4, 3)
    expected = torch.stack([dense(kernel, column) for column in X.T])
    assert_close(kernel.forward(X, X, last_dim_is_batch=True), expected)
