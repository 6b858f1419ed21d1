import pytest
import torch
from torch.testing import assert_close

from gp_acq.kernels import MercerKernel
from tests.kernels.contract import KernelContract, dense, points


def quadratics(X):
    return torch.cat([torch.ones_like(X[:, :1]), X, X**2], -1)


class TestMercer(KernelContract):
    def make(self, **options):
        return MercerKernel(quadratics, [1, 0.5, 0.4, 0.3, 0.2, 0.1, 0], **options)


def test_gives_the_polynomial_kernels_of_a_batch_of_eigenvalues():
    X, kernel = points(5, 1), MercerKernel(quadratics, [[1, 2, 1], [9, 6, 1]])
    assert_close(dense(kernel, X), torch.stack([(1 + X @ X.T) ** 2, (3 + X @ X.T) ** 2]))


def test_learns_the_parameters_of_a_module():
    layer = torch.nn.Linear(2, 3).double()
    dense(kernel := MercerKernel(layer, [3, 2, 1]), points(4, 2)).sum().backward()
    assert [p.grad is not None for p in kernel.parameters()] == [True, True]


@pytest.mark.parametrize("eigenvalues", [1.0, [], [1, -1], [1, float("nan")]])
def test_refuses_bad_eigenvalues(eigenvalues):
    with pytest.raises(ValueError, match="eigenvalues"):
        MercerKernel(quadratics, eigenvalues)


def test_refuses_bad_features():
    with pytest.raises(TypeError, match="features must be a function"):
        MercerKernel(points(4, 3), [1, 1, 1])
    with pytest.raises(ValueError, match=r"shape \(4, 1\).* returned \(4, 3\)"):
        dense(MercerKernel(quadratics, [1]), points(4, 1))
