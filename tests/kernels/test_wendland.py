import numpy as np
import pytest
import torch
from scipy import integrate, special
from torch.testing import assert_close

from gp_acq.kernels import WendlandKernel, spectral_density
from tests.kernels.contract import KernelContract, dense, points

RADII = np.array([1e-7, 1e-3, 0.05, 0.3, 0.62, 0.9, 0.999])


class TestRoughWendland(KernelContract):
    def make(self, **options):
        return WendlandKernel(0, 2, **options)


class TestSmoothWendland(KernelContract):
    def make(self, **options):
        return WendlandKernel(1.5, 4, **options)


def defining_integral(r, kappa, mu):
    """∫_r^1 u (u² − r²)^(κ−1) (1 − u)^μ du / B(2κ, μ + 1), in pieces that resolve u near r."""
    edges = np.geomspace(r, 1, 12)
    options = {"epsabs": 0, "epsrel": 1e-11, "limit": 200}

    def regular(u):
        return u * (u + r) ** (kappa - 1) * (1 - u) ** mu

    total = integrate.quad(regular, r, edges[1], weight="alg", wvar=(kappa - 1, 0), **options)[0]
    total += integrate.quad(
        lambda u: regular(u) * (u - r) ** (kappa - 1), edges[1], 1, points=edges[2:-1], **options
    )[0]
    return total / special.beta(2 * kappa, mu + 1)


@pytest.mark.parametrize(
    ("kappa", "mu"), [(0.05, 1.05), (0.5, 2), (1 + 1e-9, 3), (1.5, 4), (2, 8.5), (9.3, 40)]
)
def test_agrees_with_the_defining_integral(kappa, mu):
    expected = torch.tensor([defining_integral(r, kappa, mu) for r in RADII], dtype=torch.float64)
    actual = WendlandKernel(kappa, mu).profile(torch.tensor(RADII**2))
    assert_close(actual, expected, rtol=1e-10, atol=0)


@pytest.mark.parametrize(
    ("kappa", "mu", "formula"),
    [
        (0, 1, lambda r: 1 - r),
        (0, 2, lambda r: (1 - r) ** 2),
        (1, 3, lambda r: (1 - r) ** 4 * (1 + 4 * r)),
        (2, 4, lambda r: (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3),
    ],
)
def test_gives_wendlands_polynomials(kappa, mu, formula):
    kernel, x = WendlandKernel(kappa, mu).double(), torch.linspace(0, 3, 301).double()
    kernel.lengthscale = torch.tensor(2.0).double()
    actual = dense(kernel, x, x[:1])[:, 0]
    assert_close(actual, formula((x / 2).clamp_max(1)), rtol=0, atol=1e-14)
    assert (actual[x > 2] == 0).all()


def test_refuses_a_mu_that_is_not_positive_definite():
    for options in {"mu": 1.9}, {"mu": 2.9, "ard_num_dims": 3}, {"mu": 2, "active_dims": (0, 1)}:
        with pytest.raises(ValueError, match="not positive definite"):
            WendlandKernel(1, **options)
    kernel = WendlandKernel(1, 2.5)
    for use in dense, spectral_density:
        with pytest.raises(ValueError, match=r"on 3 input.* = 3\."):
            use(kernel, points(4, 3))


def test_accepts_the_least_mu_despite_rounding():
    assert WendlandKernel(0.14, 1.14).mu < 1 + 0.14


def test_refuses_a_negative_kappa():
    with pytest.raises(ValueError, match="kappa must be"):
        WendlandKernel(-0.1, 3)
