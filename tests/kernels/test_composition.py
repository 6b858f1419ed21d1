import pytest
import torch
from gpytorch.kernels import ConstantKernel, MaternKernel, RBFKernel, RBFKernelGrad, ScaleKernel
from torch.testing import assert_close

from gp_acq.kernels import GeneralMaternKernel, MehlerKernel, MercerKernel, WendlandKernel
from gp_acq.kernels.composition import has_formula_of, split_kernel
from tests.kernels.contract import dense, points


def nested():
    product = RBFKernel(ard_num_dims=2, active_dims=(2, 0)) * MaternKernel(active_dims=(1,))
    return ScaleKernel(ScaleKernel(product), active_dims=(3, 1, 0))


@pytest.mark.parametrize(
    ("kernel", "dims"),
    [
        (RBFKernel(), [(0,), (1,), (2,), (3,)]),
        (RBFKernel(batch_shape=torch.Size([2]), active_dims=(1, 2)), [(1,), (2,)]),
        (ScaleKernel(MaternKernel(active_dims=(3, 1))), [(3, 1)]),
        (ConstantKernel() * MehlerKernel(), [(0, 1, 2, 3)]),
        (ScaleKernel(RBFKernel() + MaternKernel(active_dims=(0,))), [(0, 1, 2, 3)]),
        (nested(), [(0,), (1,), (3,)]),
    ],
)
def test_the_factors_multiply_back_to_the_kernel(kernel, dims):
    for seed, parameter in enumerate(kernel.double().parameters()):
        parameter.data = points(parameter.numel(), seed=seed).view_as(parameter)
    X, Y = points(2, 5, 4)
    with torch.device("meta"):
        product, factors = split_kernel(kernel, 4)
    assert [factor.dims for factor in factors] == dims
    for factor in factors:
        product = product * factor.covariance(X[:, factor.dims], Y[:, factor.dims])
    assert_close(product, dense(kernel, X, Y))


def test_refuses_factors_that_share_an_input():
    with pytest.raises(NotImplementedError, match=r"share inputs \[1\]"):
        split_kernel(RBFKernel() * MaternKernel(active_dims=(1,)), 2)


def test_a_subclass_counts_only_while_it_keeps_the_formula():
    class Named(RBFKernel):
        name = "mine"

    assert has_formula_of(Named(), RBFKernel)
    assert not has_formula_of(RBFKernelGrad(), RBFKernel)
    patched = RBFKernel()
    patched.forward = MaternKernel().forward
    assert not has_formula_of(patched, RBFKernel)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (GeneralMaternKernel, ()),
        (WendlandKernel, (1, 4)),
        (MehlerKernel, ()),
        (MercerKernel, (torch.sin, [1.0])),
    ],
)
def test_a_mistyped_keyword_is_refused(kind, arguments):
    with pytest.raises(TypeError, match=f"{kind.__name__} .* 'ard_num_dim'.*ard_num_dims"):
        kind(*arguments, ard_num_dim=3)
    assert kind(*arguments, ard_num_dims=3, lengthscale_prior=None, eps=1e-6).ard_num_dims == 3
