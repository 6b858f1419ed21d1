"""The profile likelihood against a Gaussian density, and its gradient against differences."""

import numpy as np
import pytest
import torch
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, RQKernel, ScaleKernel
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from gp_acq import Box
from gp_acq.kernels import FITCKernel, GradientKernel, MehlerKernel, SORKernel
from gp_acq.models.fitting.descent import descend
from gp_acq.models.fitting.family import KernelFamily
from gp_acq.models.fitting.likelihood import Likelihood
from gp_acq.models.fitting.observations import Observations, split_outputs
from gp_acq.models.fitting.stationary import StationaryFamily, make_family

X = Box([[0, 0], [1, 1]]).sample(20, seed=0)
Y = (5 * X[:, 0]).sin() + X[:, 1] ** 2 + 0.1 * (1e3 * X[:, 0]).sin()
dY = torch.stack([5 * (5 * X[:, 0]).cos(), 2 * X[:, 1]], 1)

KERNELS = {
    "rbf": lambda: RBFKernel(ard_num_dims=2),
    "isotropic": lambda: RBFKernel(),
    "matern52": lambda: MaternKernel(2.5, ard_num_dims=2),
    "matern32": lambda: MaternKernel(1.5, ard_num_dims=2),
    "botorch": lambda: get_covar_module_with_dim_scaled_prior(2),
    "interval": lambda: RBFKernel(lengthscale_constraint=Interval(0.1, 2.0)),
    "sum": lambda: RQKernel() + LinearKernel(),
    "mehler": lambda: MehlerKernel(2),
    "sor": lambda: SORKernel(RBFKernel(ard_num_dims=2), X[:6] + 0.01),
    "fitc": lambda: FITCKernel(ScaleKernel(MaternKernel()), X[:6] + 0.01),
    "gradient": lambda: GradientKernel(MaternKernel(ard_num_dims=2)),
}
NOISES = {"learned": None, "by run": torch.linspace(0.01, 0.1, 20, dtype=torch.float64)}


def make(name, noise, family=make_family):
    (output,) = split_outputs(X, Y, dY if name == "gradient" else None, NOISES[noise])
    data = Observations(output, Box(torch.stack([output.X.amin(0), output.X.amax(0)])), False)
    likelihood = Likelihood(family(KERNELS[name](), data.U, data.extent), data)
    theta = likelihood.family.centre + np.linspace(-1.2, -0.7, len(likelihood.family.centre))
    return likelihood, likelihood.pack(theta, 1e-2, 1.3)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", KERNELS)
def test_loss_is_the_gaussian_density_at_its_best_mean_and_variance(name, noise):
    likelihood, x = make(name, noise)
    estimate, family, data = likelihood(x), likelihood.family, likelihood.data
    family.write(torch.tensor(x[likelihood.theta], device="cpu"))
    K = (estimate.variance * family.kernel(X).to_dense() + estimate.noise.diag()).detach().numpy()

    def loss(mean, factor):
        density = multivariate_normal(mean * data.trend.numpy(), factor * K)
        return -density.logpdf(data.y.numpy()) - len(K) / 2 * np.log(2 * np.pi)

    best = loss(estimate.mean, 1.0)
    assert estimate.loss - likelihood.prior(x)[0] == pytest.approx(best, rel=1e-9)
    assert best < min(loss(estimate.mean + step, 1.0) for step in (-1e-3, 1e-3))
    if noise == "learned":
        assert best < min(loss(estimate.mean, factor) for factor in (0.999, 1.001))
    assert family.low_rank == (name in ("sor", "fitc"))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", KERNELS)
def test_gradient_matches_central_differences(name, noise):
    likelihood, x = make(name, noise)
    estimate = likelihood(x)
    steps = 1e-5 * np.eye(len(x))
    expected = [(likelihood(x + h).loss - likelihood(x - h).loss) / 2e-5 for h in steps]
    # Asked for last, since the kernel's parameters have moved meanwhile.
    np.testing.assert_allclose(estimate.derivatives()[0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["rbf", "isotropic", "matern52", "matern32"])
def test_written_out_curvature_matches_differences_of_the_kernel(name):
    (fast, x), (slow, _) = (
        make(name, "learned", StationaryFamily),
        make(name, "learned", KernelFamily),
    )
    ours, theirs = fast(x).derivatives()[1], slow(x).derivatives()[1]
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)  # One-sided differences of 1e-5.


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", KERNELS)
def test_descent_ends_where_scipy_can_gain_nothing_more(name, noise):
    likelihood, x = make(name, noise)
    end = descend(likelihood, likelihood(x), tolerance=1e-3)[0]

    def objective(x):
        estimate = likelihood(x)
        return estimate.loss, estimate.derivatives()[0]

    bounds = list(zip(likelihood.lower, likelihood.upper, strict=True))
    polished = minimize(objective, end.x, jac=True, bounds=bounds, options={"maxiter": 10})
    assert end.loss - polished.fun < 0.1  # A likelihood ratio of 1.1.
