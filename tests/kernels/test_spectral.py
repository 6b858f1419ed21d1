import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from gpytorch.kernels import Kernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from scipy import special
from torch.testing import assert_close

from gp_acq.kernels import (
    GeneralMaternKernel,
    MehlerKernel,
    WendlandKernel,
    register_spectral_density,
    spectral_density,
)
from tests.kernels.contract import dense, points


def panels(edges):
    """Gauss-Legendre nodes and weights, 12 between each pair of edges."""
    nodes, weights = special.roots_legendre(12)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "kernel",
    [
        RBFKernel(),
        MaternKernel(1.5),
        GeneralMaternKernel(0.8),
        GeneralMaternKernel(300),
        WendlandKernel(0, 2),
        WendlandKernel(0.7, 3.1),
        WendlandKernel(2, 8.5),
    ],
)
def test_transforms_back_to_the_kernel(kernel, dim):
    w, weights = panels(np.arange(0, 8000.0, 2))
    # A smooth cutoff sums the slow tails of a rough kernel, away from its kinks at 0 and ℓ.
    weights = weights * special.erfc((w - 4000) / 600) / 2
    r = np.array([0.1, 0.35, 0.6, 1.5])
    axis = torch.eye(dim, dtype=torch.float64)[:1]
    S = spectral_density(kernel.double(), torch.tensor(w)[:, None] * axis).detach().numpy()
    waves = special.jv(dim / 2 - 1, np.outer(r, w)) * np.outer(r, w) ** (1 - dim / 2)
    back = waves @ (weights * S * w ** (dim - 1)) / (2 * math.pi) ** (dim / 2)
    expected = dense(kernel, torch.tensor(r)[:, None] * axis, 0 * axis)[:, 0]
    assert_close(torch.tensor(back), expected, rtol=0, atol=1e-10)


def hypergeometric(lam, mu, z):
    """₁F₂(λ; λ + μ/2, λ + (μ+1)/2; −z²/4) by its series, in integers, where nothing cancels."""
    lam, mu, z = map(Fraction, (lam, mu, z))
    total = term = one = 2 ** (2 * int(z) + 400)
    for k in range(2 * int(z) + 100):
        ratio = -(lam + k) * z * z / ((2 * lam + mu + 2 * k) * (2 * lam + mu + 2 * k + 1) * (k + 1))
        term = term * ratio.numerator // ratio.denominator
        total += term
    return total / one


@pytest.mark.parametrize(
    ("kappa", "mu", "dim"), [(0, 1, 1), (0.25, 1.75, 2), (2, 8.5, 2), (6, 8, 3), (1.3, 30, 1)]
)
def test_wendlands_tails_have_a_small_relative_error(kappa, mu, dim):
    kernel = WendlandKernel(kappa, mu).double()
    z = torch.tensor([0, *np.geomspace(0.5, 2000, 25)], dtype=torch.float64)
    S = spectral_density(kernel, z[:, None] * torch.eye(dim)[:1] / kernel.lengthscale)
    expected = z.new_tensor([hypergeometric((dim + 1) / 2 + kappa, mu, x) for x in z.tolist()])
    assert_close(S / S[0], expected, rtol=1e-10, atol=0)


def test_composed_kernels_agree_with_their_fourier_integral():
    inner = GeneralMaternKernel(4.2, active_dims=(1,)) * ScaleKernel(RBFKernel(active_dims=(0,)))
    swapped = ScaleKernel(inner, active_dims=(1, 0))
    kernel = (swapped + ScaleKernel(MaternKernel(ard_num_dims=2, active_dims=(1, 0)))).double()
    for seed, parameter in enumerate(kernel.parameters()):
        parameter.data = -points(parameter.numel(), seed=seed).view_as(parameter)
    h, weights = map(torch.tensor, panels(np.array([0, 0.1, 0.5, 1, 2, 3, 5, 7, 10])))
    H, omega = torch.cartesian_prod(h, h), 4 * points(2, 3, 2)
    mass = 4 * torch.outer(weights, weights).flatten() * dense(kernel, H, 0 * H[:1])[:, 0]
    expected = (omega.unsqueeze(-2) * H).cos().prod(-1) @ mass  # It is even in each input.
    assert_close(spectral_density(kernel, omega), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("make", [RBFKernel, lambda **options: WendlandKernel(1, 4, **options)])
def test_shapes_batches_devices_and_gradients(make):
    batch = ScaleKernel(make(ard_num_dims=2, batch_shape=torch.Size([3]))).double()
    batch.base_kernel.lengthscale, batch.outputscale = points(3, 1, 2), points(3)
    omega = (points(4, 2) * torch.tensor([[0], [1], [10], [300]])).requires_grad_()
    with torch.device("meta"):
        S = spectral_density(batch, omega)
    assert_close(S, torch.stack([spectral_density(batch[i], omega) for i in range(3)]))
    assert_close(spectral_density(batch[1], omega[2]), S[1, 2])
    assert torch.autograd.gradcheck(
        lambda omega, *_: spectral_density(batch, omega), (omega, *batch.parameters())
    )
    assert_close(spectral_density(batch.float(), omega.float()), S.float())


def test_a_registered_density_composes_and_is_inherited():
    class Cauchy(Kernel):
        pass

    class Child(Cauchy):
        pass

    register_spectral_density(Cauchy)(lambda _, omega: math.pi * torch.exp(-omega[..., 0].abs()))
    omega, kernel = points(5, 2), Child(active_dims=(1,)) * Cauchy(active_dims=(0,))
    assert_close(spectral_density(kernel, omega), math.pi**2 * torch.exp(-omega.sum(-1)))
    register_spectral_density(Child)(lambda _, omega: omega)
    with pytest.raises(ValueError, match=r"Child must return shape \(5,\)"):
        spectral_density(kernel, omega)


class Squared(RBFKernel):
    def forward(self, *args, **kwargs):
        return super().forward(*args, **kwargs) ** 2


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (MehlerKernel(), "MehlerKernel has no known spectral density"),
        (ScaleKernel(PeriodicKernel()), "PeriodicKernel has no known"),
        (Squared(), "Squared has no known"),
        (RBFKernel() * MaternKernel(), "share inputs"),
        (RBFKernel(active_dims=(0,)) + RBFKernel(active_dims=(1,)), "constant along inputs"),
    ],
)
def test_refuses_a_kernel_without_a_density(kernel, message):
    with pytest.raises(NotImplementedError, match=message):
        spectral_density(kernel, points(3, 2))


@pytest.mark.parametrize("kernel", [RBFKernel(ard_num_dims=3), RBFKernel(active_dims=(0, 2))])
def test_refuses_frequencies_of_the_wrong_width(kernel):
    with pytest.raises(ValueError, match="one column for each"):
        spectral_density(kernel, points(3, 2))
