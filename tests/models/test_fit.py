import copy
import pickle

import mpmath
import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.test_functions import Branin
from gpytorch import kernels as gk
from gpytorch.constraints import Interval
from gpytorch.priors import LogNormalPrior
from torch.utils._python_dispatch import TorchDispatchMode

from gp_acq import Box, GradientEnhancedGP, Normal, Pool, Region, fit_model
from gp_acq import kernels as ours
from gp_acq.problems import Borehole

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")

BOX = Box([[-2.0, 100.0], [3.0, 500.0]])
X, Z = BOX.sample(30, seed=0), BOX.sample(200, seed=1)


def f(X):
    u, v = BOX.to_unit(X).T
    return 1e3 + 50 * ((4 * u).sin() + u * v**2)


def gradient(X):
    X = X.clone().requires_grad_()
    return torch.autograd.grad(f(X).sum(), X)[0]


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def mean(model, Z=Z):
    return model.posterior(Z).mean.detach().squeeze(-1)


def error(model, f=f, Z=Z):
    return float((mean(model, Z) - f(Z)).square().mean().sqrt() / f(Z).std())


def noise_of(model):
    return model.likelihood.noise.detach() * model.outcome_transform.stdvs.item() ** 2


@pytest.mark.parametrize("noise", [None, 0])
def test_a_deterministic_simulator_gets_a_tiny_nugget(noise):
    model = fit_model(X, f(X), BOX.bounds, noise=noise)
    assert isinstance(model, SingleTaskGP)
    assert not model.training
    assert model.likelihood.noise / model.covar_module.outputscale < 1e-11
    assert error(model) < 1e-3


def test_posterior_at_the_tiny_nugget_matches_50_digit_arithmetic():
    model = fit_model(X, f(X), BOX, kernel=gk.RBFKernel(ard_num_dims=2), noise=0)
    scale, nugget = model.covar_module.outputscale.item(), model.likelihood.noise.item()
    constant, std = model.mean_module.constant.item(), f(X).std().item()
    points = BOX.to_unit(torch.cat([X, Z[:5]])) / model.covar_module.base_kernel.lengthscale
    with mpmath.workdps(50):
        P = mpmath.matrix(points.tolist())
        K = mpmath.matrix(35, 35)
        for i, j in np.ndindex(35, 35):
            K[i, j] = scale * mpmath.exp(-(mpmath.norm(P[i, :] - P[j, :]) ** 2) / 2)
        weights = K[30:, :30] * (K[:30, :30] + nugget * mpmath.eye(30)) ** -1
        means = weights * mpmath.matrix((model.train_targets - constant).tolist())
        covariance = K[30:, 30:] - weights * K[:30, 30:]
    means = f(X).mean() + std * (constant + X.new_tensor([float(m) for m in means]))
    variances = std**2 * X.new_tensor([float(covariance[i, i]) for i in range(5)])
    posterior = model.posterior(Z[:5])
    assert ((posterior.mean[:, 0] - means).abs() < 0.02 * variances.sqrt()).all()
    # It is the quadratic form of K in (weights, −1), and K's entries are good to a rounding unit.
    sizes = X.new_tensor([1 + float(mpmath.norm(weights[i, :], 1)) for i in range(5)])
    rounding = sizes**2 * torch.finfo(X.dtype).eps * scale * std**2
    assert ((posterior.variance[:, 0] - variances).abs() < rounding).all()
    assert (rounding < 0.1 * variances).all()


def test_clustered_runs_with_a_short_lengthscale_need_no_jitter():
    x = torch.cat([torch.linspace(0, 1, 150), torch.linspace(0.99, 1, 50)]).double()[:, None]
    kernel = gk.RBFKernel()
    kernel.lengthscale = 0.004
    model = fit_model(x, (200 * x).sin(), [[0], [1]], kernel=kernel.requires_grad_(False), noise=0)
    torch.testing.assert_close(mean(model, x), (200 * x[:, 0]).sin(), atol=1e-3, rtol=0)


def test_noise_is_learned():
    X = BOX.sample(150, seed=0)
    model = fit_model(X, f(X) + 3 * normal(150), BOX)
    assert noise_of(model).item() == pytest.approx(9, rel=0.35)  # Three standard errors.
    assert error(model) < 0.5 * 3 / f(Z).std()


@pytest.mark.parametrize("noise", [4.0, 1e-4, torch.logspace(-4, 1, 30).double()])
def test_known_noise_is_kept_in_the_users_units(noise):
    model = fit_model(X, f(X) + noise**0.5 * normal(30), BOX, noise=noise)
    expected = torch.as_tensor(noise, dtype=torch.float64).reshape(-1)
    torch.testing.assert_close(noise_of(model), expected, rtol=1e-9, atol=0)
    assert error(model) < 0.1


def test_a_run_with_huge_noise_is_ignored():
    Y, noise = f(X), torch.zeros(30)
    Y[3], noise[3] = Y[3] + 200, 1e8
    assert error(fit_model(X, Y, BOX, noise=noise)) < 2e-3


def test_the_kernel_follows_the_smoothness():
    X = BOX.sample(80, seed=0)
    kink = (BOX.to_unit(X) - 0.4).abs().sum(1)
    smooth, rough = fit_model(X, torch.stack([f(X), kink], 1), BOX).models
    assert type(smooth.covar_module.base_kernel) is gk.RBFKernel
    assert type(rough.covar_module.base_kernel) is gk.MaternKernel


def test_inert_inputs_are_found():
    box = Box([[0] * 6, [1] * 6])
    X, Z = box.sample(40, seed=0), box.sample(200, seed=1)
    model = fit_model(X, (9 * X[:, 2]).sin(), box)
    assert error(model, lambda X: (9 * X[:, 2]).sin(), Z) < 1e-3


def test_fine_structure_is_not_taken_for_noise():
    def wave(X):
        return f(X) + 20 * (6 * X[:, 0]).sin()

    X = BOX.sample(100, seed=0)
    assert error(fit_model(X, wave(X), BOX), wave) < 0.01


def test_no_branin_fit_collapses():
    branin = Branin()
    box = Box(branin.bounds)
    for seed in range(50):
        X = box.sample(40, seed)
        assert error(fit_model(X, branin(X), box), branin, box.sample(200, 99)) < 0.02


def test_a_start_on_the_white_noise_plateau_is_left():
    kernel = gk.RBFKernel(ard_num_dims=2)
    kernel.lengthscale = 1e-3
    stuck = fit_model(X, f(X), BOX, kernel=copy.deepcopy(kernel).requires_grad_(False))
    assert error(stuck) > 0.9
    assert error(fit_model(X, f(X), BOX, kernel=kernel, warm_start=stuck)) < 1e-3


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_units_do_not_matter(factor):
    model = fit_model(X * factor, f(X) / factor, BOX.bounds * factor)
    assert error(model, lambda Z: f(Z / factor) / factor, Z * factor) < 1e-3


def test_several_outputs_are_fitted_one_by_one():
    Y = torch.stack([f(X), X[:, 0].cos() + 0.1 * normal(30)], 1)
    for noise in (torch.tensor([[0.0, 0.01]]), torch.tensor([[0.0, 0.01]]).expand(30, 2)):
        model = fit_model(X, Y, BOX, noise=noise)
        assert isinstance(model, ModelListGP)
        alone = fit_model(X, Y[:, 1], BOX, noise=0.01)
        torch.testing.assert_close(mean(model)[:, 1], mean(alone))


KERNELS = {
    "rq": lambda: gk.RQKernel(ard_num_dims=2),
    "matern12": lambda: gk.MaternKernel(0.5),
    "scaled": lambda: gk.ScaleKernel(gk.MaternKernel(ard_num_dims=2)),
    "polynomial": lambda: gk.PolynomialKernel(5),
    "product": lambda: gk.RBFKernel(active_dims=[0]) * gk.MaternKernel(active_dims=[1]),
    "sum": lambda: gk.ScaleKernel(gk.RBFKernel()) + gk.PolynomialKernel(1),
    "general matern": lambda: ours.GeneralMaternKernel(3.2, ard_num_dims=2),
    "wendland": lambda: ours.WendlandKernel(2, 4, ard_num_dims=2),
    "mehler": lambda: ours.MehlerKernel(2),
    "mercer": lambda: ours.MercerKernel(monomials, [1.0] * 15),
    "sor": lambda: ours.SORKernel(gk.RBFKernel(ard_num_dims=2), BOX.to_unit(Z[:20])),
    "fitc": lambda: ours.FITCKernel(gk.MaternKernel(ard_num_dims=2), BOX.to_unit(Z[:20])),
    "learned points": lambda: ours.SORKernel(
        gk.RBFKernel(), BOX.to_unit(Z[:17]), learn_inducing_points=True
    ),
}


def monomials(U):
    return torch.stack([U[:, 0] ** i * U[:, 1] ** j for i in range(5) for j in range(3)], 1)


@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel_is_fitted_as_a_copy(name):
    kernel = KERNELS[name]()
    before = copy.deepcopy(kernel.state_dict())
    model = fit_model(X, f(X), BOX, kernel=kernel)
    assert error(model) < (0.2 if name == "matern12" else 0.05)
    torch.testing.assert_close(kernel.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in kernel.parameters())
    kept = fit_model(X, f(X), BOX, kernel=kernel, warm_start=model, optimize=False)
    torch.testing.assert_close(mean(kept), mean(model), rtol=1e-6, atol=0)


def test_mehler_under_a_normal_domain_does_not_take_a_sine_for_noise():
    inputs = Normal([0, 0], 1)
    X = inputs.sample(80, seed=0)
    Y = (2 * torch.pi * X[:, 0]).sin() + X[:, 1] ** 2
    model = fit_model(5 + 3 * X, Y, Normal([5, 5], 3), kernel=ours.MehlerKernel(2))
    assert noise_of(model) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_mehler_resolves_a_sine_on_runs_as_spread_out_as_an_adaptive_designs(seed):
    def wave(X):
        return (2 * torch.pi * X[:, 0]).sin() + X[:, 1] ** 2

    inputs, X = Normal([0, 0], 1), Box([[-3.5] * 2, [3.5] * 2]).sample(100, seed)
    model = fit_model(X, wave(X), inputs, kernel=ours.MehlerKernel(2))
    assert error(model, wave, inputs.sample(200, seed=5)) < 0.01  # It is 0.45 without the sine.


def test_frozen_parameters_constraints_and_priors_hold():
    base = gk.RBFKernel(lengthscale_constraint=Interval(0.1, 0.2))
    kernel = gk.ScaleKernel(base).double()
    kernel.outputscale = 3.0
    kernel.raw_outputscale.requires_grad_(False)
    fitted = fit_model(X, f(X), BOX, kernel=kernel).covar_module
    assert fitted.outputscale.item() == pytest.approx(3.0)
    assert 0.19 < fitted.base_kernel.lengthscale <= 0.2 + 1e-7
    kernel = gk.RBFKernel(lengthscale_prior=LogNormalPrior(-2.0, 1e-3))
    fitted = fit_model(X, f(X), BOX, kernel=kernel).covar_module
    assert fitted.base_kernel.lengthscale.log().item() == pytest.approx(-2, abs=1e-3)


def test_random_restarts_find_a_period_and_repeat_with_a_seed():
    x = Box([[0], [1]]).sample(25, seed=0)
    y = (2 * torch.pi * x / 0.3).sin().exp()
    state = torch.get_rng_state()
    first, second = (
        fit_model(x, y, [[0], [1]], kernel=gk.PeriodicKernel(), restarts=4, seed=0) for _ in "12"
    )
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(mean(first, x + 3), mean(second, x + 3))
    torch.testing.assert_close(mean(first, x + 3), y[:, 0], atol=0.05, rtol=0)


@pytest.mark.parametrize("sparse", [ours.SORKernel, ours.FITCKernel])
def test_sparse_kernels_form_no_square_matrix(sparse):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            assert not isinstance(result, torch.Tensor) or result.numel() < 100 * 1000
            return result

    X = BOX.sample(1000, seed=0)
    kernel = sparse(gk.RBFKernel(ard_num_dims=2), BOX.to_unit(Z[:20]))
    with Watch():
        model = fit_model(X, f(X) + normal(1000), BOX, kernel=kernel)
    assert error(model) < 0.02


def test_what_the_kernel_sees():
    def seen(domain, **options):
        return fit_model(X, f(X), domain, **options).train_inputs[0]

    torch.testing.assert_close(seen(Region(BOX.bounds, lambda X: X[:, 0] > 0)), BOX.to_unit(X))
    torch.testing.assert_close(seen(Pool(X)), Pool(X).to_unit(X))
    inputs = Normal([0.5, 300], [2, 100])
    torch.testing.assert_close(seen(inputs), (X - inputs.mean) / inputs.std)
    assert torch.equal(seen(BOX, scale_inputs=False), X)
    kernel = ours.SORKernel(gk.RBFKernel(ard_num_dims=2), Z[:20])
    assert error(fit_model(X, f(X), BOX, kernel=kernel, scale_inputs=False)) < 0.01


@pytest.mark.parametrize("noise", [None, 0, 1e-6, torch.full((10,), 1e-6)])
def test_gradients_cut_the_error(noise):
    few = X[:10]
    model = fit_model(few, f(few), BOX, dY=gradient(few), noise=noise)
    assert type(model) is GradientEnhancedGP
    assert error(model) < 0.05 * error(fit_model(few, f(few), BOX))


def test_noisy_gradients_and_several_outputs():
    dY = gradient(X) + gradient(X).std(0) * normal(30, 2)
    model = fit_model(X, torch.stack([f(X), -f(X)], 1), BOX, dY=torch.stack([dY, -dY], 1))
    assert error(model.models[0]) < 2e-3
    torch.testing.assert_close(mean(model)[:, 0], -mean(model)[:, 1])


@pytest.mark.parametrize("kind", ["plain", "noisy", "gradient"])
def test_warm_refits_are_as_good_as_cold(kind):
    Y = f(X) + (kind == "noisy") * normal(30)
    model = None
    for n in (3, 6, 12, 29, 30):
        options = {"dY": gradient(X[:n])} if kind == "gradient" else {}
        model = fit_model(X[:n], Y[:n], BOX, warm_start=model, **options)
    assert error(model) < 1.5 * error(fit_model(X, Y, BOX, **options))


def wing_weight(U):
    lower = U.new_tensor([150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025])
    upper = U.new_tensor([200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08])
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = lower.lerp(
        upper, U
    ).T
    cos = sweep.deg2rad().cos()
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


@pytest.mark.parametrize("seed", [0, 1])
def test_warm_refits_notice_an_input_that_first_seemed_inert(seed):
    box = Box([[0] * 10, [1] * 10])
    X, Z, model = box.sample(100, seed), box.sample(500, seed=9), None
    for n in range(10, 101, 2):
        model = fit_model(X[:n], wing_weight(X[:n]), box, warm_start=model)
    cold = fit_model(X, wing_weight(X), box)
    assert error(model, wing_weight, Z) < 1.1 * error(cold, wing_weight, Z)


def test_an_input_that_a_quarter_of_the_runs_show_as_inert_is_noticed():
    box = Box([[0] * 10, [1] * 10])
    X = box.sample(400, seed=0)
    lengths = fit_model(X, wing_weight(X), box).covar_module.base_kernel.lengthscale
    assert lengths[0, 4] < 100  # The pressure's is near 60, and 350 where it is taken for noise.


def test_a_warm_start_keeps_a_period_that_restarts_found():
    x, kernel = Box([[0], [1]]).sample(40, seed=0), gk.PeriodicKernel()
    y = (2 * torch.pi * x / 0.3).sin().exp()
    first = fit_model(x[:25], y[:25], [[0], [1]], kernel=kernel, restarts=4, seed=0)
    model = fit_model(x, y, [[0], [1]], kernel=kernel, warm_start=first)
    torch.testing.assert_close(mean(model, x + 3), y[:, 0], atol=0.05, rtol=0)


def test_a_warm_start_at_the_smallest_nugget_can_raise_it():
    problem = Borehole()
    X = Box(problem.bounds).sample(120, seed=0)
    cold = fit_model(X, problem(X), problem.bounds)
    exact = fit_model(X, problem(X), problem.bounds, noise=0)
    warm = fit_model(X, problem(X), problem.bounds, warm_start=exact)
    assert noise_of(warm) > 0.3 * noise_of(cold) > 1e3 * noise_of(exact)


def test_a_warm_start_without_noise_notices_noise():
    X = BOX.sample(100, seed=0)
    model = fit_model(X, f(X) + normal(100), BOX, warm_start=fit_model(X, f(X), BOX))
    assert noise_of(model).item() == pytest.approx(1, rel=0.45)  # Three standard errors.


@pytest.mark.parametrize("with_gradients", [False, True])
def test_optimize_false_only_conditions(with_gradients):
    Y, dY = f(X) + normal(30), gradient(X) + gradient(X).std(0) * normal(30, 2)
    head, tail, every = ({"dY": dY[rows]} if with_gradients else {} for rows in np.s_[:20, 20:, :])
    model = fit_model(X[:20], Y[:20], BOX, **head)
    model.posterior(Z)
    expected = model.condition_on_observations(X[20:], Y[20:, None], **tail).posterior(Z)
    actual = fit_model(X, Y, BOX, warm_start=model, optimize=False, **every).posterior(Z)
    torch.testing.assert_close(actual.mean, expected.mean)
    torch.testing.assert_close(actual.variance, expected.variance)


def test_a_botorch_model_can_be_the_warm_start():
    theirs = SingleTaskGP(BOX.to_unit(X), f(X)[:, None])
    assert error(fit_model(X, f(X), BOX, warm_start=theirs)) < 1e-3


@pytest.mark.parametrize("options", [{}, {"noise": 0}, {"noise": [1e-3] * 30}, {"dY": gradient(X)}])
def test_copies_predict_the_same(options):
    model = fit_model(X, f(X), BOX, **options)
    expected = mean(model)
    other = fit_model(X, f(X), BOX, **options)
    for parameter in other.parameters():
        parameter.data += 0.5
    other.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), other):
        torch.testing.assert_close(mean(twin), expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("noise", [None, 0, 0.1])
@pytest.mark.parametrize("Y", [[7.0], [7.0, 9.0], [7.0] * 10, [0.0] * 10, [0.3, 0.1 + 0.2] * 5])
def test_constant_and_tiny_data_give_a_usable_model(Y, noise):
    model = fit_model(X[: len(Y)], Y, BOX, noise=noise)
    posterior = model.posterior(Z)
    assert (posterior.mean - np.mean(Y)).abs().max() <= 2 * np.ptp(Y) + 1e-9
    assert posterior.variance.max() > 0.01


def test_a_constant_output_does_not_outweigh_the_others():
    model = fit_model(X, torch.stack([f(X), 0 * f(X)], 1), BOX).models[1]
    assert model.posterior(Z).distribution.covariance_matrix.max() < 1e-12


@pytest.mark.parametrize("noise", [None, 0, [0.0] * 40])
def test_exact_repeats_change_nothing(noise):
    twice = torch.cat([X, X[:10]])
    model = fit_model(twice, f(twice), BOX, noise=noise)
    assert len(model.train_targets) == 40
    assert error(model) < 1e-3


def test_replicates_show_the_noise():
    many = X[:12].repeat(8, 1)
    model = fit_model(many, f(many) + normal(96), BOX)
    assert noise_of(model).item() == pytest.approx(1, rel=0.45)  # Three standard errors.


def test_an_input_with_equal_bounds():
    def pad(X):
        return torch.nn.functional.pad(X, (0, 1), value=1e20)

    model = fit_model(pad(X), f(X), pad(BOX.bounds))
    assert error(model, lambda Z: f(Z[:, :2]), pad(Z)) < 1e-3


@pytest.mark.parametrize("name", [None, "wendland", "fitc"])
@pytest.mark.filterwarnings("ignore:The model inputs are of type torch.float32")
def test_float32(name):
    model = fit_model(X.float(), f(X).float(), BOX, kernel=name and KERNELS[name]())
    assert model.posterior(Z.float()).variance.dtype == torch.float32
    assert error(model, Z=Z.float()) < 0.05


def test_arrays_and_lists_are_copied():
    inputs = X.clone()
    model = fit_model(inputs, f(X).numpy(), BOX.bounds.tolist(), scale_inputs=False)
    inputs.zero_()
    assert error(model) < 1e-3


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")]
)
@pytest.mark.parametrize("options", [{}, {"kernel": gk.RQKernel()}, {"dY": gradient(X)}])
def test_global_modes_do_not_matter(mode, options):
    Y = f(X)
    with mode():
        model = fit_model(X, Y, BOX, **options)
    assert torch.equal(mean(model), mean(fit_model(X, Y, BOX, **options)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Y": f(X)[:5]}, r"Y must have shape \(30,\)"),
        ({"Y": f(X) * torch.nan}, "Y contains NaN"),
        ({"X": X[:, :1]}, "X must have shape n x 2"),
        ({"X": X[:0], "Y": []}, "X is empty"),
        ({"X": X[:1].expand(30, 2), "noise": 0}, "same inputs and different results"),
        ({"noise": -1}, "must not be negative"),
        ({"noise": [1, 2, 3]}, "noise must be None, a number"),
        ({"dY": X[:, :1]}, r"dY must have shape \(30, 2\)"),
        ({"kernel": "rbf"}, "must be a GPyTorch kernel"),
        ({"kernel": gk.RBFKernel(ard_num_dims=3)}, "ard_num_dims=3"),
        ({"kernel": gk.RBFKernel(batch_shape=torch.Size([2]))}, "no batch shape"),
        ({"kernel": gk.RBFKernelGrad()}, "one output"),
        ({"kernel": ours.SORKernel(gk.RBFKernel(), Z[:9])}, "in the units of X"),
        ({"kernel": ours.MercerKernel(lambda U: (-U).sqrt(), [1, 1])}, "not finite and positive"),
        ({"optimize": False}, "Pass one"),
        ({"warm_start": "model"}, "must be a model from fit_model"),
        ({"warm_start": SingleTaskGP(X[:, :1] * 0, f(X)[:, None])}, "1 input"),
        ({"restarts": -1}, "restarts must be a whole number"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_model(**{"X": X, "Y": f(X), "bounds": BOX} | changes)


@pytest.mark.parametrize("seed", range(3))
def test_the_nugget_allows_for_a_prior_variance_that_soars_at_a_few_runs(seed):
    normal, far = Normal([0, 0], 1), Box([[5.0, 0], [5.01, 0.01]])
    X = torch.cat([normal.sample(96, seed), far.sample(8, seed)])
    kernel = ours.MehlerKernel(ard_num_dims=2).double().requires_grad_(False)
    kernel.decay = [0.84, 0.03]
    model = fit_model(X, (6 * X[:, 0]).sin() + X[:, 1] ** 2, normal, kernel=kernel, noise=0)
    K = model.covar_module(X).to_dense() + model.likelihood.noise / 2 * torch.eye(len(X))
    assert torch.linalg.cholesky_ex(K).info == 0
