import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from torch.testing import assert_close

from gp_acq.kernels.dense import DenseKernel
from tests.examples import points, unit

KERNELS = {
    "rbf": lambda: RBFKernel(ard_num_dims=3),
    "1/2": lambda: MaternKernel(0.5),
    "3/2": lambda: ScaleKernel(MaternKernel(1.5, active_dims=[0, 2])),
    "5/2": lambda: ScaleKernel(ScaleKernel(MaternKernel(2.5, ard_num_dims=3))),
    "nested": lambda: ScaleKernel(RBFKernel(active_dims=[1]) * RQKernel()) + MaternKernel(),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("width", [1.0, 30.0])
def test_values_and_gradients_match_gpytorch(name, width):
    kernel = KERNELS[name]().double()
    for parameter in kernel.parameters():
        parameter.data.normal_()
    a = points(2, 4, bounds=width * unit(3)).requires_grad_()
    dense = DenseKernel(kernel, 3.0)
    for b in a[0].detach() + 0.3, a.detach() + 0.3:
        ours, theirs = dense(a, b.requires_grad_()), 3 * kernel(a, b).to_dense()
        assert_close(ours, theirs)
        assert_close(*(torch.autograd.grad(k.square().sum(), (a, b)) for k in (ours, theirs)))
    assert_close(dense.diagonal(a), 3 * kernel(a, diag=True))


def test_matern_one_half_is_accurate_at_short_distances():
    kernel, x = MaternKernel(0.5).double(), torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    value = DenseKernel(kernel)(x + 1e-9, x)[1, 1]
    assert_close(1 - value, 1e-9 / kernel.lengthscale[0, 0], rtol=1e-6, atol=0)
