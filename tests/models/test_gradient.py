import copy
import pickle

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log
from botorch.models.transforms.input import InputStandardize, Normalize, Warp
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, RBFKernel, RBFKernelGrad, ScaleKernel
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from gp_acq import GradientEnhancedGP

BOUNDS = torch.tensor([[-2.0, 100.0], [3.0, 400.0]], dtype=torch.float64)


def points(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return BOUNDS[0].lerp(BOUNDS[1], torch.rand(*shape, 2, dtype=BOUNDS.dtype, generator=generator))


def runs(n, seed=0):
    X = points(n, seed=seed).requires_grad_()
    Y = 50 + 20 * torch.sin(X[:, :1]) * torch.cos(X[:, 1:] / 80)
    return X.detach(), Y.detach(), torch.autograd.grad(Y.sum(), X)[0]


def kernel(cls=RBFKernel, lengthscale=(0.3, 0.4), outputscale=1.7):
    scaled = ScaleKernel(cls(ard_num_dims=2)).double()
    scaled.base_kernel.lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64)
    scaled.outputscale = torch.as_tensor(outputscale, dtype=torch.float64)
    return scaled


def build(X, Y, dY, Yvar=1e-2, dYvar=(1e-2, 1e-6), **options):
    options = {"covar_module": kernel(), "input_transform": Normalize(2, bounds=BOUNDS)} | options
    return GradientEnhancedGP(X, Y, dY, Yvar, dYvar, **options)


@pytest.mark.parametrize(
    ("transform", "widths"),
    [
        (Normalize(2, bounds=BOUNDS), lambda X: BOUNDS[1] - BOUNDS[0]),
        (Normalize(2), lambda X: X.amax(0) - X.amin(0)),
        (Normalize(2, indices=[1], bounds=BOUNDS), lambda X: X.new_tensor([1.0, 300.0])),
        (InputStandardize(2), lambda X: X.std(0)),
    ],
)
def test_posterior_matches_kriging_in_the_users_units(transform, widths):
    X, Y, dY = runs(7)
    noise = torch.linspace(1e-4, 1e-2, 21, dtype=X.dtype).reshape(7, 3)
    model = build(X, Y, dY, noise[:, :1], noise[:, 1:], input_transform=transform)
    model.mean_module.constant = 0.5

    k = kernel(RBFKernelGrad, X.new_tensor([0.3, 0.4]) * widths(X), 1.7 * Y.var())
    Z, prior = points(4, seed=1), X.new_tensor([Y.mean() + 0.5 * Y.std(), 0, 0])
    weights = torch.linalg.solve(k(X).to_dense() + noise.flatten().diag(), k(X, Z).to_dense())
    mean = prior + ((torch.cat([Y, dY], 1) - prior).flatten() @ weights).reshape(4, 3)
    covariance = k(Z).to_dense() - k(Z, X).to_dense() @ weights

    joint, value = model.joint_posterior(Z), model.posterior(Z)
    assert_close(joint.mean, mean)
    assert_close(joint.variance.flatten(), covariance.diagonal())
    assert_close(joint.distribution.covariance_matrix, covariance)
    assert_close(value.mean, mean[:, :1])
    assert_close(value.distribution.covariance_matrix, covariance[::3, ::3])
    assert_close(model.joint_posterior(Z, True).variance, joint.variance + noise.mean(0))
    noisy = model.posterior(Z, observation_noise=True)
    assert_close(noisy.variance, value.variance + noise[:, 0].mean())
    noisy = model.posterior(Z, observation_noise=torch.ones_like(Z[:, :1]))
    assert_close(noisy.variance, value.variance + Y.var())


def test_interpolates_with_tiny_noise_and_its_gradient_is_the_means():
    X, Y, dY = runs(10)
    model = build(X, Y, dY, 1e-14, 1e-18, covar_module=kernel(MaternKernel))
    assert_close(model.joint_posterior(X).mean, torch.cat([Y, dY], 1), rtol=0, atol=1e-9)
    Z = torch.cat([X[:2], points(3, seed=1)]).requires_grad_()
    (slope,) = torch.autograd.grad(model.posterior(Z).mean.sum(), Z)
    assert_close(slope, model.joint_posterior(Z).mean[:, 1:])


def test_batches_samples_and_posterior_transform():
    model, Z = build(*runs(6)), points(3, 4, seed=1)
    assert model.num_outputs == 1 and model.batch_shape == ()
    assert_close(model.posterior(Z).variance[1], model.posterior(Z[1]).variance)
    assert_close(model.joint_posterior(Z).variance[1], model.joint_posterior(Z[1]).variance)
    assert model.posterior(Z).rsample(torch.Size([5])).shape == (5, 3, 4, 1)
    assert model.joint_posterior(Z).rsample(torch.Size([5])).shape == (5, 3, 4, 3)
    double = ScalarizedPosteriorTransform(Z.new_tensor([2.0]))
    mean = model.posterior(Z).mean
    assert_close(model.posterior(Z, posterior_transform=double).mean, 2 * mean)
    assert_close(ModelListGP(model, model).posterior(Z).mean, mean.expand(3, 4, 2))


def test_variance_at_many_points_needs_no_square_matrix():
    assert build(*runs(3)).posterior(points(100_000)).variance.shape == (100_000, 1)


def test_botorch_fits_and_optimizes_it_and_gradients_help():
    torch.manual_seed(0)
    (X, Y, dY), (Z, truth, _) = runs(12), runs(200, seed=1)
    errors = []
    for model in (SingleTaskGP(X, Y, input_transform=Normalize(2)), GradientEnhancedGP(X, Y, dY)):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        errors.append((model.posterior(Z).mean - truth).square().mean().sqrt())
    assert errors[1] < errors[0] / 4
    for acqf in (LogExpectedImprovement(model, Y.max()), qLogNoisyExpectedImprovement(model, X)):
        best, value = optimize_acqf(acqf, BOUNDS, q=1, num_restarts=2, raw_samples=32)
        assert best.shape == (1, 2) and value.isfinite()


def test_marginal_likelihood_is_the_gaussian_density():
    X, Y, dY = runs(5)
    k = kernel(lengthscale=(1, 90), outputscale=900)
    model = GradientEnhancedGP(X, Y, dY, 0.1, 0.02, covar_module=k, outcome_transform=None)
    K = (
        kernel(RBFKernelGrad, (1, 90), 900)(X).to_dense()
        + X.new_tensor([0.1, 0.02, 0.02] * 5).diag()
    )
    y = torch.cat([Y, dY], 1).flatten()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    expected = torch.distributions.MultivariateNormal(0 * y, K).log_prob(y)
    assert_close(15 * mll(model(X), model.train_targets), expected)


def test_a_changed_hyperparameter_is_never_stale():
    model, Z = build(*runs(6)), points(3, seed=1)
    model.posterior(Z)
    model.covar_module.base_kernel.outputscale = 0.25
    fresh = build(*runs(6), covar_module=kernel(outputscale=0.25))
    assert_close(model.posterior(Z).variance, fresh.posterior(Z).variance)


def test_conditioning_and_loading_keep_hyperparameters_and_transforms():
    (X, Y, dY), Z = runs(8), points(3, seed=1)
    model = build(X[:5], Y[:5], dY[:5], input_transform=Normalize(2))
    before = model.posterior(Z).mean
    conditioned = model.condition_on_observations(X[5:], Y[5:], dY[5:])
    assert_close(model.posterior(Z).mean, before)

    k = kernel(lengthscale=X.new_tensor([0.3, 0.4]) * (X[:5].amax(0) - X[:5].amin(0)))
    k.outputscale = 1.7 * Y[:5].var()
    plain = build(X, Y, dY, covar_module=k, input_transform=None, outcome_transform=None)
    plain.mean_module.constant = Y[:5].mean()
    loaded = build(X, Y, dY, covar_module=kernel(outputscale=9), input_transform=Normalize(2))
    loaded.posterior(Z)
    loaded.load_state_dict(model.state_dict())
    for other in (conditioned, loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        assert_close(other.joint_posterior(Z).mean, plain.joint_posterior(Z).mean)
        assert_close(other.joint_posterior(Z).variance, plain.joint_posterior(Z).variance)
    with pytest.raises(ValueError, match="Pass dY"):
        model.condition_on_observations(X, Y)


def kriging(Y, X, Z, noise):
    """The weights on the rows at X, and the covariance that is left of the rows at Z."""
    k = kernel(RBFKernelGrad, X.new_tensor([0.3, 0.4]) * (BOUNDS[1] - BOUNDS[0]), 1.7 * Y.var())
    weights = torch.linalg.solve(k(X).to_dense() + noise.flatten().diag(), k(X, Z).to_dense())
    return weights, k(Z).to_dense() - k(Z, X).to_dense() @ weights


@pytest.mark.parametrize("Yvar", [1e-2, None])
@pytest.mark.parametrize("observation_noise", [None, 0.3])
def test_fantasies_are_kriging_on_draws_of_values_and_gradients(Yvar, observation_noise):
    (X, Y, dY), new, Z = runs(5), points(3, 2, seed=1), points(4, seed=2)
    model = build(X, Y, dY, Yvar)
    noise = X.new_tensor([Yvar or 1e-2 * Y.var(), 1e-2, 1e-6]).repeat(7, 1)
    if observation_noise:
        noise[5:, 0] = observation_noise * Y.var()
        observation_noise = X.new_tensor([[observation_noise]])
    sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
    fantasy = model.fantasize(new, sampler, observation_noise)
    assert fantasy.batch_shape == (4, 3)
    posterior, prior = fantasy.posterior(Z), X.new_tensor([Y.mean(), 0, 0])
    old = (torch.cat([Y, dY], 1) - prior).flatten()
    for i in range(3):
        weights, covariance = kriging(Y, X, new[i], noise[:5])
        root = torch.linalg.cholesky(covariance + noise[5:].flatten().diag())
        drawn = old @ weights + sampler.base_samples.view(4, 6) @ root.T
        weights, covariance = kriging(Y, torch.cat([X, new[i]]), Z, noise)
        mean = prior[0] + torch.cat([old.expand(4, -1), drawn], 1) @ weights[:, ::3]
        # A learned noise starts from a float32 number.
        assert_close(posterior.mean[:, i, :, 0], mean, rtol=1e-6, atol=0)
        actual = posterior.distribution.covariance_matrix[:, i]
        assert_close(actual, covariance[::3, ::3].expand(4, 4, 4), rtol=1e-5, atol=1e-5)
    again = fantasy.fantasize(Z[:1].expand(4, 3, 1, 2), SobolQMCNormalSampler(torch.Size([2])))
    variance = again.joint_posterior(Z[:1]).variance
    assert variance.shape == (2, 4, 3, 1, 3)
    assert (variance[..., 1:] <= noise[0, 1:]).all()


def test_botorchs_lookahead_criteria_and_their_gradients():
    (X, Y, dY), new, Z = runs(5), points(3, 2, seed=1), points(20, seed=2)
    model, noise = build(X, Y, dY), X.new_tensor([1e-2, 1e-2, 1e-6]).repeat(7, 1)
    variance = qNegIntegratedPosteriorVariance(model, Z)
    left = [kriging(Y, torch.cat([X, x]), Z, noise)[1].diagonal()[::3].mean() for x in new]
    assert_close(variance(new), -torch.stack(left))
    for acqf in (variance, qKnowledgeGradient(model, num_fantasies=4)):
        assert torch.autograd.gradcheck(acqf, points(2, 5, seed=3).requires_grad_())
        best, _ = optimize_acqf(acqf, BOUNDS, 1, 2, raw_samples=8, options={"maxiter": 3})
        assert best.shape == (1, 2)


def test_botorchs_list_cannot_condition_it_without_gradients():
    X, Y, dY = runs(4)
    model = build(X, Y, dY)
    with pytest.raises(ValueError, match="for each member"):
        ModelListGP(model, model).condition_on_observations([X, X], Y.expand(4, 2))


def test_it_can_be_built_and_used_in_inference_mode():
    expected = build(*runs(4)).posterior(points(3, seed=1)).mean
    data = runs(4)
    with torch.inference_mode():
        assert_close(build(*data).posterior(points(3, seed=1)).mean, expected)
        GradientEnhancedGP(*data).fantasize(data[0], SobolQMCNormalSampler(torch.Size([2])))


def test_float32_one_run_and_another_default_device():
    data, Z = runs(6), points(3, seed=1)
    expected = GradientEnhancedGP(*data).posterior(Z).mean.float()
    with torch.device("meta"):
        single = GradientEnhancedGP(*(part.float() for part in data))
        assert_close(single.posterior(Z.float()).mean, expected, rtol=1e-4, atol=0)
        assert single.joint_posterior(Z.float()).variance.dtype == torch.float32
    assert_close(single.double().posterior(Z).mean.float(), expected, rtol=1e-4, atol=0)
    X, Y, dY = runs(1)
    assert_close(GradientEnhancedGP(X, Y, dY, 0, 0).joint_posterior(X).mean[:, 1:], dY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dY": torch.zeros(2, 4)}, r"train_dY must have shape \(4, 2\)"),
        ({"dY": torch.full((4, 2), torch.inf)}, "train_dY contains NaN"),
        ({"Y": torch.full((4, 1), torch.nan)}, "train_Y contains NaN"),
        ({"Y": torch.zeros(4, 2)}, "ModelListGP"),
        ({"Yvar": -1.0}, "must not be negative"),
        ({"dYvar": torch.ones(4)}, "train_dYvar must be a number or"),
        ({"covar_module": MaternKernel(nu=0.5)}, "too rough"),
        ({"mean_module": LinearMean(2)}, "ConstantMean"),
        ({"input_transform": Warp(2, [0])}, "input_transform must be"),
        ({"outcome_transform": Log()}, "outcome_transform must be"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**dict(zip(("X", "Y", "dY"), runs(4), strict=True)) | change)
