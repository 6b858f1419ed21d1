import itertools
import math

import pytest
import torch
from gpytorch.kernels import (
    MaternKernel,
    PeriodicKernel,
    RBFKernel,
    RBFKernelGrad,
    RQKernel,
    ScaleKernel,
)
from scipy.special import gamma, kv
from torch.testing import assert_close

from gp_acq.kernels import GeneralMaternKernel, GradientKernel, WendlandKernel
from tests.kernels.contract import KernelContract, points

ELL = torch.tensor([0.7, 1.9, 1.2], dtype=torch.float64)
X, Z = torch.rand(2, 4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def make(cls, lengthscale=ELL, **options):
    kernel = cls(ard_num_dims=lengthscale.shape[-1], **options).double()
    kernel.lengthscale = lengthscale
    if cls is RQKernel:
        kernel.alpha = 0.5
    return kernel


class Bessel(torch.autograd.Function):
    """K_ν by SciPy, with the derivative from the recurrence."""

    @staticmethod
    def forward(ctx, z, nu):
        ctx.save_for_backward(z)
        ctx.nu = nu
        return z.new_tensor(kv(nu, z.item()))

    @staticmethod
    def backward(ctx, upstream):
        (z,) = ctx.saved_tensors
        return -upstream * (Bessel.apply(z, ctx.nu - 1) + Bessel.apply(z, ctx.nu + 1)) / 2, None


def matern(nu):
    c = math.sqrt(2 * nu)
    return lambda r: 2 ** (1 - nu) / gamma(nu) * (c * r) ** nu * Bessel.apply(c * r, nu)


def wendland(power, *coefficients):
    return lambda r: (
        (1 - r).clamp_min(0) ** power * sum(c * r**i for i, c in enumerate(coefficients))
    )


# The kernel, φ(r), and −φ″(0).
CASES = {
    "rbf": (make(RBFKernel), lambda r: torch.exp(-(r**2) / 2), 1),
    "imq": (make(RQKernel), lambda r: (1 + r**2) ** -0.5, 1),
    "matern 3/2": (make(MaternKernel, nu=1.5), matern(1.5), 3),
    "matern 5/2": (make(MaternKernel, nu=2.5), matern(2.5), 5 / 3),
    **{
        f"matern {nu}": (make(GeneralMaternKernel, nu=nu), matern(nu), nu / (nu - 1))
        for nu in (1.1, 2, 3.7)
    },
    "wendland 1": (make(WendlandKernel, kappa=1, mu=3), wendland(4, 1, 4), 20),
    "wendland 3": (make(WendlandKernel, kappa=3, mu=5), wendland(8, 1, 8, 25, 32), 22),
}


def by_autograd(k):
    """The matrix between X and Z of the formula k(x, z)."""
    K = X.new_zeros(4, 4, 4, 4)
    for i, j in itertools.product(range(4), repeat=2):
        dx, dz = torch.autograd.functional.jacobian(k, (X[i], Z[j]))
        K[i, 0, j, 0], K[i, 1:, j, 0], K[i, 0, j, 1:] = k(X[i], Z[j]), dx, dz
        K[i, 1:, j, 1:] = torch.autograd.functional.hessian(k, (X[i], Z[j]))[0][1]
    return K.reshape(16, 16)


@pytest.mark.parametrize("case", CASES)
def test_blocks_match_autograd_of_the_formula(case):
    kernel, phi, _ = CASES[case]
    expected = by_autograd(lambda x, z: phi(((x - z) / ELL).norm()))
    assert_close(GradientKernel(kernel)(X, Z).to_dense(), expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_limit_at_distance_zero(case):
    kernel, _, curvature = CASES[case]
    expected = torch.cat([ELL.new_ones(1), curvature / ELL**2])
    joint = GradientKernel(kernel)
    assert_close(joint(X).to_dense()[4:8, 4:8], expected.diag())
    assert_close(joint(X, diag=True), expected.repeat(4))
    assert_close(joint(X).diagonal(), expected.repeat(4))
    if case != "matern 1.1":  # That one nears its limit only as the fifth root of the distance.
        assert_close(joint(X[:1], X[:1] + 1e-12).to_dense(), expected.diag())


@pytest.mark.parametrize("case", CASES)
def test_differentiable_in_points_and_lengthscales_with_coincident_points(case):
    joint = GradientKernel(CASES[case][0])
    x = X[:2].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: joint(x).to_dense(), x)
    raw = joint.base_kernel.raw_lengthscale  # gradcheck perturbs it in place.
    assert torch.autograd.gradcheck(lambda _: joint.forward(X[:2], X[:2]), raw)


def test_scales_sums_products_and_active_dims():
    scaled = ScaleKernel(make(RBFKernel, ELL[:2], active_dims=[2, 0])).double()
    scaled.outputscale = 3.0
    kernel = scaled * make(RQKernel) + make(RBFKernel, ELL[:1], active_dims=[1])

    def formula(x, z):
        first = 3 * torch.exp(-((x - z)[[2, 0]] / ELL[:2]).square().sum() / 2)
        second = (1 + ((x - z) / ELL).square().sum()) ** -0.5
        return first * second + torch.exp(-(((x - z)[1] / ELL[0]) ** 2) / 2)

    joint, expected = GradientKernel(kernel), by_autograd(formula)
    assert_close(joint(X, Z).to_dense(), expected)
    assert_close(kernel(X, Z).to_dense(), expected[::4, ::4])
    for left, right in itertools.product([False, True], repeat=2):
        part = expected[:: 1 if left else 4, :: 1 if right else 4]
        assert_close(joint.forward(X, Z, gradients=(left, right)), part)


def test_matches_gpytorchs_rbf_in_batches():
    lengthscale, batch = torch.stack([ELL, 2 * ELL]).unsqueeze(1), torch.Size([2])
    ours = GradientKernel(make(RBFKernel, lengthscale, batch_shape=batch))
    theirs = make(RBFKernelGrad, lengthscale, batch_shape=batch)
    x, z = torch.stack([X, Z]), torch.stack([Z, X + 1])[:, :3]
    assert_close(ours(x, z).to_dense(), theirs(x, z).to_dense())
    assert_close(ours(x, diag=True), theirs(x, diag=True))
    assert_close(ours[1](X, Z).to_dense(), ours(X, Z).to_dense()[1])


@pytest.mark.parametrize(
    "kernel",
    [
        MaternKernel(nu=0.5),
        ScaleKernel(GeneralMaternKernel(1.0)),
        RBFKernel() + WendlandKernel(0, 3),
        WendlandKernel(0.5, 3),
    ],
)
def test_refuses_a_rough_kernel(kernel):
    with pytest.raises(ValueError, match="too rough"):
        GradientKernel(kernel)


@pytest.mark.parametrize("kernel", [PeriodicKernel(), RBFKernelGrad(), GradientKernel(RBFKernel())])
def test_refuses_an_unknown_formula(kernel):
    with pytest.raises(TypeError, match="are not known"):
        GradientKernel(kernel)


def test_refuses_the_wrong_number_of_inputs():
    with pytest.raises(ValueError, match="3 lengthscales"):
        GradientKernel(make(RBFKernel))(X[:, :2]).to_dense()
    with pytest.raises(ValueError, match="mu"):
        GradientKernel(WendlandKernel(1, 2))(X).to_dense()


class TestContract(KernelContract):
    def make(self, **options):
        return GradientKernel(MaternKernel(2.5, **options))

    def rows_per_point(self, d):
        return d + 1

    def test_active_dims_select_columns(self, kernel):
        """The other inputs keep their rows, which are 0."""
        active, X = self.build(ard_num_dims=3, active_dims=(4, 0, 2)), points(5, 6)
        blocks, used = active(X).to_dense().reshape(5, 7, 5, 7), [0, 5, 1, 3]
        expected = kernel(X[:, [4, 0, 2]]).to_dense()
        assert_close(blocks[:, used][..., used].reshape(20, 20), expected)
        assert not blocks[:, [2, 4, 6]].any()


@pytest.mark.parametrize("kappa", [0.75, 1.6])
def test_wendland_of_fractional_order_matches_differences(kappa):
    kernel, h = make(WendlandKernel, kappa=kappa, mu=4), 1e-4
    # Each point's stencil: itself, then a central difference along each input.
    steps = h * torch.cat([torch.zeros(1, 3), torch.eye(3), -torch.eye(3)]).double()
    stencil = torch.cat([torch.eye(1, 7).double(), steps.T / (2 * h**2)])
    D = torch.block_diag(*[stencil] * 4)
    K = kernel(*((x[:, None] + steps).flatten(0, 1) for x in (X, Z))).to_dense()
    assert_close(GradientKernel(kernel)(X, Z).to_dense(), D @ K @ D.T, rtol=0, atol=1e-4)
