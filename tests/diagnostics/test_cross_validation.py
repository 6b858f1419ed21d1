from copy import deepcopy

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import Log
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gp_acq import Box, GradientEnhancedGP
from gp_acq.diagnostics import choose_lengthscale, leave_one_out
from gp_acq.kernels import GradientKernel
from gp_acq.problems import Franke
from tests.covariance.test_gradient import enhanced
from tests.examples import EXACT, default, gp, model_list, outcomes, points, unit, variational


def refit_without(model, i):
    """The prediction at run i, with its noise, by the same model with that run taken out."""
    model = deepcopy(model).eval()
    (inputs,), targets, n = model.train_inputs, model.train_targets, model.train_targets.shape[-1]
    keep, x = (
        torch.arange(n) != i,
        model.train().train_inputs[0][..., i, :].reshape(-1, inputs.shape[-1]),
    )
    model.eval().set_train_data(inputs[..., keep, :], targets[..., keep], strict=False)
    noise = None
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        noise = model.likelihood.noise[..., i] * model.outcome_transform.stdvs.flatten() ** 2
        model.likelihood.noise_covar.noise = model.likelihood.noise[..., keep]
    posterior = model.posterior(x[:1], observation_noise=noise is None)
    if hasattr(posterior, "mixture_mean"):
        return posterior.mixture_mean[0], posterior.mixture_variance[0]
    return posterior.mean[0], posterior.variance[0] + (0 if noise is None else noise)


@pytest.mark.parametrize("name", [name for name in EXACT if name != "list"])
def test_matches_n_refits(name):
    model = EXACT[name]()
    result = leave_one_out(model)
    refits = [refit_without(model, i) for i in range(len(result.residuals))]
    means, variances = map(torch.stack, zip(*refits, strict=True))
    # GPyTorch's distances are good to the root of eps, which Matérn 1/2 passes on.
    close = {"rtol": 1e-6, "atol": 1e-6}
    assert_close(result.observed - result.residuals, means, **close)
    assert_close(result.stds.square(), variances, **close)
    assert_close(result.standardized, result.residuals / result.stds)
    assert not result.residuals.requires_grad


def test_observed_values_and_lists():
    X, both = points(12), leave_one_out(ModelListGP(default(2), gp()))
    assert_close(both.observed, torch.cat([outcomes(X, 2), outcomes(X)], 1))
    assert_close(both.residuals[:, 2:], leave_one_out(gp()).residuals)
    logged = gp(Y=outcomes(X), outcome_transform=Log())
    assert_close(leave_one_out(logged).observed, outcomes(X).log())


def test_whole_runs_leave_a_gradient_enhanced_model():
    X, model = points(7), enhanced(points(7))
    model.mean_module.constant = 0.4
    Y, dY, noise = outcomes(X), outcomes(X).std() * X.cos(), 1e-3 * outcomes(X).var()
    result = leave_one_out(model)
    assert_close(result.observed, Y)
    for i in range(7):
        keep = torch.arange(7) != i
        parts = dict(model.named_children())
        del parts["likelihood"]
        refit = GradientEnhancedGP(
            X[keep], Y[keep], dY[keep], noise, [2 * noise, 3 * noise], **parts
        )
        posterior = refit.posterior(X[i, None], observation_noise=True)
        assert_close(result.residuals[i], Y[i] - posterior.mean[0])
        assert_close(result.stds[i], posterior.variance[0].sqrt())


def test_a_linear_trend_predicts_a_plane():
    model = gp(Y=3 + points(12).sum(1, keepdim=True))
    assert leave_one_out(model, trend="linear").residuals.abs().max() < 1e-10
    assert leave_one_out(model).residuals.abs().max() > 0.1


def test_float32_and_another_default_device():
    expected, model = leave_one_out(gp()).residuals.float(), gp().train().float()
    with torch.device("meta"):
        assert_close(leave_one_out(model).residuals, expected, rtol=0, atol=1e-4)
    assert model.training


def test_refuses_what_it_cannot_read():
    with pytest.raises(UnsupportedError, match="exact GP"):
        leave_one_out(variational())
    with pytest.raises(UnsupportedError, match="different runs"):
        leave_one_out(model_list())


def franke(n):
    X = points(n, bounds=unit(2)).requires_grad_()
    Y = Franke()(X)
    return X.detach(), Y.detach(), torch.autograd.grad(Y.sum(), X)[0]


@torch.no_grad()
def error_of_refits(kernel, X, Y, dY=None):
    K = (kernel if dY is None else GradientKernel(kernel))(X).to_dense()
    y = Y if dY is None else torch.cat([Y[:, None], dY], 1).flatten()
    p, total = len(y) // len(X), 0
    for i in range(len(X)):
        keep = torch.arange(len(y)) // p != i
        total += (y[i * p] - K[i * p, keep] @ torch.linalg.solve(K[keep][:, keep], y[keep])) ** 2
    return total


@pytest.mark.parametrize("gradients", [False, True])
def test_chosen_lengthscale_minimizes_the_error_of_refits(gradients):
    X, Y, dY = franke(20)
    dY, sizes = dY if gradients else None, torch.logspace(-1.3, -0.5, 9, dtype=X.dtype)
    ratios = X.new_tensor([[0.8, 1.25]])

    def kernel(lengthscale):
        return ScaleKernel(RBFKernel(ard_num_dims=2).double().initialize(lengthscale=lengthscale))

    errors = torch.stack([error_of_refits(kernel(size * ratios), X, Y, dY) for size in sizes])
    assert 0 < errors.argmin() < 8
    given = kernel(ratios).double()
    chosen = choose_lengthscale(given, X, Y, dY=dY, lengthscales=sizes)
    assert_close(chosen, sizes[errors.argmin()] * ratios)
    searched = choose_lengthscale(given, X, Y, dY=dY)
    assert error_of_refits(kernel(searched), X, Y, dY) <= errors.min()
    assert_close(given.base_kernel.lengthscale, ratios)


def test_choice_respects_constraints_units_and_devices():
    X, Y, _ = franke(20)
    kernel = MaternKernel().double()
    with torch.device("meta"):
        scaled = choose_lengthscale(kernel, 1e3 * X, 1e-6 * Y)
    assert_close(scaled, 1e3 * choose_lengthscale(kernel, X, Y))
    assert 2 < choose_lengthscale(MaternKernel(lengthscale_constraint=Interval(2, 3)), X, Y) < 3


def test_choice_refuses_bad_input():
    X, Y, dY = franke(6)
    with pytest.raises(ValueError, match="Remove repeated points"):
        choose_lengthscale(RBFKernel(), X.repeat(2, 1), Y.repeat(2))
    assert choose_lengthscale(RBFKernel(), X.repeat(2, 1), Y.repeat(2), nugget=1e-6) > 0
    with pytest.raises(ValueError, match="but 0 do"):
        choose_lengthscale(LinearKernel(), X, Y)
    with pytest.raises(ValueError, match="one row for each"):
        choose_lengthscale(RBFKernel(), X, Y[1:])
    with pytest.raises(ValueError, match="dY must have shape"):
        choose_lengthscale(RBFKernel(), X, Y, dY=dY.T)
    with pytest.raises(ValueError, match="must be positive"):
        choose_lengthscale(RBFKernel(), X, Y, lengthscales=[0, 1])


def test_choice_goes_on_to_the_minimum_where_the_matrix_is_ill_conditioned():
    X, Z, kernel = Box(unit(3)).sample(300, 0), Box(unit(3)).sample(500, 1), RBFKernel().double()

    def error(lengthscale):
        kernel.lengthscale = lengthscale
        K = kernel(X).to_dense() + 1e-14 * torch.eye(300, dtype=X.dtype)
        mean = kernel(Z, X).to_dense() @ torch.linalg.solve(K, X.sum(1).exp())
        return (mean - Z.sum(1).exp()).norm()

    with pytest.warns(NumericalWarning, match="judged with a nugget"):
        chosen = choose_lengthscale(kernel, X, X.sum(1).exp())
    assert error(chosen) < error(0.5) / 20  # At 0.5 the condition number reaches 1 / eps.
