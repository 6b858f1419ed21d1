import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

from gp_acq.kernels import (
    DirectionKernel,
    FrontKernel,
    GradientKernel,
    InteractionKernel,
    KinkKernel,
    RotatedKernel,
    WarpedKernel,
)
from gp_acq.kernels.dense import DenseKernel
from tests.kernels.contract import DIM, KernelContract, dense, points


def inner(options, more=0):
    d = len(options.get("active_dims", range(DIM)))
    return MaternKernel(ard_num_dims=d + more, batch_shape=options.get("batch_shape", torch.Size()))


class TestInteraction(KernelContract):
    def make(self, **options):
        return InteractionKernel(**options)


class TestWarped(KernelContract):
    def make(self, **options):
        return WarpedKernel(inner(options), **options)


class TestRotated(KernelContract):
    def make(self, **options):
        return RotatedKernel(inner(options), **options)


class TestFront(KernelContract):
    def make(self, **options):
        return FrontKernel(inner(options, 1), **options)


class TestKink(KernelContract):
    def make(self, **options):
        return KinkKernel(inner(options, 1), **options)


class TestDirection(KernelContract):
    def make(self, **options):
        return DirectionKernel(inner(options, 1), **options)


@pytest.mark.parametrize(
    "around", [ScaleKernel, lambda k: ScaleKernel(ScaleKernel(k)), lambda k: k + RBFKernel()]
)
def test_the_number_of_inputs_is_seen_through_scalings_and_sums(around):
    base = around(RBFKernel(ard_num_dims=3))
    assert WarpedKernel(base).strength.shape == (1, 3)
    assert FrontKernel(base).surface.shape == KinkKernel(base).surface.shape == (1, 5)
    assert DirectionKernel(base).direction.shape == (1, 2)


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
def test_interactions_are_a_product_of_gpytorchs_kernels(nu):
    kernel, X, Z = (
        InteractionKernel(nu, ard_num_dims=2).double(),
        points(5, 2),
        points(4, 2, seed=1),
    )
    kernel.share, kernel.lengthscale = [0.9, 0.02], torch.tensor([0.25, 2.0])
    expected = 1
    for i, (share, lengthscale) in enumerate([(0.9, 0.25), (0.02, 2.0)]):
        factor = (RBFKernel() if nu == math.inf else MaternKernel(nu)).double()
        factor.lengthscale = torch.tensor(lengthscale, dtype=X.dtype)
        expected = expected * (1 - share + share * dense(factor, X[:, [i]], Z[:, [i]]))
    assert_close(dense(kernel, X, Z), expected)
    with torch.no_grad():  # This takes another route.
        assert_close(dense(kernel, X, Z), expected)


def test_the_gradients_of_interactions_match_autograd():
    kernel, (x, z) = TestInteraction().build(ard_num_dims=DIM), points(2, DIM)
    hessian = torch.autograd.functional.hessian(
        lambda x, z: dense(kernel, x[None], z[None])[0, 0], (x, z)
    )
    assert_close(dense(GradientKernel(kernel), x[None], z[None])[1:, 1:], hessian[0][1])


@pytest.mark.parametrize("c", [-6.0, -9e-4, 0.0, 2e-3, 3.0])
def test_a_warp_follows_its_formula_and_goes_on_straight(c):
    kernel = WarpedKernel(RBFKernel(), bounds=[[2], [4]]).double()
    kernel.strength.data.fill_(c)
    x = torch.linspace(0, 6, 25, dtype=torch.float64)
    found = kernel.coordinates(x[:, None])[:, 0]
    expected = [2 + 2 * (math.log1p(math.expm1(c) * t) / c if c else t) for t in (x[8:17] / 2 - 1)]
    assert_close(found[8:17], torch.tensor(expected, dtype=x.dtype), rtol=0, atol=1e-10)
    assert found[:9].diff(n=2).abs().max() < 1e-9 > found[16:].diff(n=2).abs().max()
    assert (found.diff() > 0).all()


def test_a_rotation_is_a_mahalanobis_distance_and_a_front_parts_its_sides():
    kernel, X = RotatedKernel(RBFKernel(ard_num_dims=2)).double(), points(5, 2)
    kernel.base_kernel.lengthscale = torch.tensor([0.25, 2.0])
    kernel.mixing.data[0, 1] = 0.5
    z = X / torch.tensor([0.25, 2.0]) @ torch.tensor([[1, 0.5], [0, 1]], dtype=X.dtype)
    assert_close(dense(kernel, X), torch.exp(-(torch.cdist(z, z) ** 2) / 2))
    front = FrontKernel(RBFKernel(ard_num_dims=2)).double()
    front.surface.data[:] = torch.tensor([0, 4e3, 1e3])  # At x = 0.5.
    K = dense(front, torch.tensor([[0.47], [0.49], [0.51]], dtype=X.dtype))
    assert K[0, 1] > 0.999 and K[1, 2] < 0.4


def test_the_dense_route_agrees_for_all_parts_at_once():
    kernel = FrontKernel(
        WarpedKernel(RotatedKernel(InteractionKernel(2.5, ard_num_dims=4)))
    ).double()
    for parameter in kernel.parameters():
        parameter.data += points(*parameter.shape)
    X = points(6, 3).requires_grad_()
    assert_close(DenseKernel(kernel, 2.0)(X, X[:2]), 2 * dense(kernel, X, X[:2]))
    assert_close(DenseKernel(kernel).diagonal(X), dense(kernel, X).diagonal())
    assert torch.autograd.gradcheck(DenseKernel(kernel).against(X.detach()), X)
