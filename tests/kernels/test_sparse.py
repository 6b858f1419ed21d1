import copy
import pickle

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import settings
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, RBFKernelGrad, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator import to_linear_operator
from linear_operator.operators import LowRankRootAddedDiagLinearOperator, LowRankRootLinearOperator
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from gp_acq import fit_model
from gp_acq.kernels.composition import unscaled
from gp_acq.kernels.inducing import select_inducing_points
from gp_acq.kernels.sparse import FITCKernel, SORKernel, scaled
from tests.kernels.contract import KernelContract

both = pytest.mark.parametrize("kind", [SORKernel, FITCKernel])
# The jitter of 1e-10 is amplified by the conditioning of k(U, U) and of the training covariance.
CLOSE = {"rtol": 1e-6, "atol": 1e-7}


def rand(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


U = rand(9, 2, seed=1)


def make_kernel(kind, scale="inside", **options):
    base = MaternKernel(ard_num_dims=2).double()
    base.lengthscale = torch.tensor([0.3, 0.5])
    if scale == "inside":
        kernel = kind(ScaleKernel(base).double(), U, **options)
        kernel.base_kernel.outputscale = 1.7
    else:
        kernel = (scaled if scale == "scaled" else ScaleKernel)(kind(base, U, **options)).double()
        kernel.outputscale = 1.7
    return kernel


def dense(kernel, A, B=None):
    """The textbook formula, with FITC's diagonal if B is None."""
    if isinstance(kernel, ScaleKernel):
        return kernel.outputscale * dense(kernel.base_kernel, A, B)
    k, Z = kernel.base_kernel, kernel.inducing_points
    Q = k(A, Z).to_dense() @ k(Z).to_dense().inverse() @ k(Z, A if B is None else B).to_dense()
    if B is None and isinstance(kernel, FITCKernel):
        return Q + (k(A, diag=True) - Q.diagonal(dim1=-2, dim2=-1)).diag_embed()
    return Q


def make_model(kernel, n=30, fixed=False):
    X = rand(n, 2)
    X[1] = X[0]
    Y = (5 * X).sin().sum(-1, keepdim=True) + 0.1 * rand(n, 1, seed=2)
    Yvar = 0.01 + 0.05 * rand(n, 1, seed=3) if fixed else None
    return SingleTaskGP(X, Y, Yvar, covar_module=kernel, outcome_transform=None)


def scale_of(model):
    return next(part for part in model.modules() if isinstance(part, ScaleKernel))


def training_covariance(model):
    X = model.train_inputs[0]
    return dense(model.covar_module, X) + model.likelihood.noise.expand(len(X)).diag()


def assert_posterior(model, Z):
    kernel, mean = model.covar_module, model.mean_module.constant
    cross = dense(kernel, Z, model.train_inputs[0])
    weights = cross @ training_covariance(model).inverse()
    posterior = model.posterior(Z).distribution
    assert_close(posterior.mean, mean + weights @ (model.train_targets - mean), **CLOSE)
    assert_close(posterior.covariance_matrix, dense(kernel, Z) - weights @ cross.mT, **CLOSE)


@both
@pytest.mark.parametrize("scale", ["inside", "outside", "scaled"])
def test_matrices_match_the_dense_formula(kind, scale):
    kernel, X = make_kernel(kind, scale), rand(12, 2)
    X[3] = X[2]
    K = dense(kernel, X)
    structure = (
        LowRankRootLinearOperator if kind is SORKernel else LowRankRootAddedDiagLinearOperator
    )
    assert isinstance(kernel(X).evaluate_kernel(), structure)
    assert_close(kernel(X).to_dense(), K, **CLOSE)
    assert_close(kernel(X, diag=True), K.diagonal(), **CLOSE)
    assert_close(kernel(X, X.clone()).to_dense(), dense(kernel, X, X), **CLOSE)
    for rows, columns in [(slice(5), slice(2, 9)), (slice(6, 12), slice(6)), (slice(4, 8),) * 2]:
        assert_close(kernel(X)[rows, columns].to_dense(), K[rows, columns], **CLOSE)


@pytest.mark.parametrize("scale", ["inside", "scaled"])
def test_fitc_keeps_its_diagonal_when_the_inputs_are_copied(scale):
    kernel, X, index = make_kernel(FITCKernel, scale), rand(8, 2), torch.tensor([5, 1, 2])
    K = dense(kernel, X)
    assert_close(kernel(X)[index][:, index].to_dense(), K[index][:, index], **CLOSE)
    assert_close(kernel(X).expand(3, 8, 8).to_dense(), K.expand(3, 8, 8), **CLOSE)
    assert_close(kernel(X)[index].to_dense(), K[index], **CLOSE)
    assert_close(kernel(X).repeat(2, 1, 1).to_dense(), K.repeat(2, 1, 1), **CLOSE)
    assert isinstance(unscaled(kernel)[0], FITCKernel)
    wide = torch.cat([X, X], dim=1)
    total = make_kernel(FITCKernel, scale, active_dims=(0, 1)) + LinearKernel().double()
    assert_close(total(wide).to_dense(), K + total.kernels[1](wide).to_dense(), **CLOSE)


@both
@pytest.mark.parametrize("scale", ["inside", "outside", "scaled"])
@pytest.mark.parametrize("fixed", [False, True])
def test_posterior_matches_the_dense_formula(kind, scale, fixed):
    model = make_model(make_kernel(kind, scale), fixed=fixed)
    X = model.train_inputs[0]
    for Z in rand(7, 2, seed=4), rand(3, 2, 2, seed=5), X, X[:1]:
        assert_posterior(model, Z)
    with settings.lazily_evaluate_kernels(False):
        assert_posterior(model, X)
        assert_posterior(model.train(), X)


@both
@pytest.mark.parametrize("scale", ["inside", "outside", "scaled"])
@pytest.mark.parametrize(
    ("n", "fixed", "fast"), [(30, 0, 0), (301, 1, 0), (301, 0, 0), (301, 0, 1)]
)
def test_likelihood_and_gradient_match_the_dense_formula(kind, scale, n, fixed, fast, monkeypatch):
    for module in "sparse", "deferred":  # So that there are several groups of rows.
        monkeypatch.setattr(f"gp_acq.kernels.{module}.BLOCK", 4000)
    model = make_model(make_kernel(kind, scale, learn_inducing_points=True), n, fixed)
    X, y = model.train_inputs[0], model.train_targets
    with settings.fast_computations(log_prob=fast):
        value = model.likelihood(model(X)).log_prob(y)
    normal = torch.distributions.MultivariateNormal(
        model.mean_module(X), training_covariance(model)
    )
    expected, parameters = normal.log_prob(y), list(model.parameters())
    assert_close(value, expected, **CLOSE)
    assert_close(
        torch.autograd.grad(value, parameters), torch.autograd.grad(expected, parameters),
        rtol=1e-5, atol=1e-6,
    )  # fmt: skip


@both
def test_the_deferred_matrix_is_right_for_any_other_use(kind):
    model = make_model(make_kernel(kind), 301)
    X, raw = model.train_inputs[0], model.covar_module.base_kernel.raw_outputscale
    v = rand(301, 2, seed=6)
    uses = [
        (lambda K: K.evaluate_kernel().to_dense() @ v, lambda K: K @ v),
        (lambda K: K.cholesky() @ v, lambda K: torch.linalg.cholesky(K) @ v),
        (lambda K: K.solve(v), lambda K: torch.linalg.solve(K, v)),
        (lambda K: K.logdet(), lambda K: K.logdet()),
    ]
    for ours, theirs in uses:
        value = ours(model.likelihood(model(X)).lazy_covariance_matrix)
        expected = theirs(training_covariance(model))
        assert_close(value, expected, rtol=1e-5, atol=1e-5)
        grads = [torch.autograd.grad(result.sum(), raw) for result in (value, expected)]
        assert_close(*grads, rtol=1e-5, atol=1e-5)


def _write(K):
    K[0, 1] = 5.0
    K.diagonal().add_(1)
    K *= 2
    return K


def _factor_after_a_write(K):
    K.diagonal().add_(1)
    return torch.linalg.cholesky_ex(K)[0]


def _solve_after_a_write(K):
    L = torch.linalg.cholesky_ex(K)[0]
    L.detach().mul_(2)
    return torch.linalg.solve_triangular(L, rand(301, 1), upper=False).detach()


def _apply_after_a_write(K):
    K.mul_(2)
    return to_linear_operator(K) @ rand(301, 2)


def _read_without_a_graph(K):
    with torch.no_grad():
        K.sum()
    with torch.inference_mode():
        K.sum()
    return K + 0


@pytest.mark.filterwarnings("ignore:To copy construct")
@pytest.mark.parametrize(
    "use",
    [
        _write,
        _factor_after_a_write,
        _solve_after_a_write,
        _apply_after_a_write,
        _read_without_a_graph,
        torch.tensor,
        lambda K: torch.as_tensor(K, dtype=torch.float32),
        lambda K: torch.cat(tensors=[K, K]),
        lambda K: torch.from_numpy(pickle.loads(pickle.dumps(K.detach().numpy()))),
        lambda K: pickle.loads(pickle.dumps(K)).detach(),
        lambda K: to_linear_operator(K) @ rand(301, 2),
    ],
)
def test_the_deferred_matrix_is_an_ordinary_tensor(use):
    model = make_model(make_kernel(FITCKernel, "outside"), 301)
    K = model.likelihood(model(*model.train_inputs)).lazy_covariance_matrix
    value, expected = use(K.evaluate_kernel().to_dense()), use(training_covariance(model))
    assert_close(value, expected, rtol=1e-5, atol=1e-5)
    assert value.requires_grad == expected.requires_grad
    if expected.requires_grad:
        raw = model.covar_module.raw_outputscale
        grads = [torch.autograd.grad(result.sum(), raw) for result in (value, expected)]
        assert_close(*grads, rtol=1e-5, atol=1e-5)


@both
def test_no_setting_is_switched_for_other_threads(kind):
    seen = []

    class Watched(RBFKernel):
        def forward(self, *args, **params):
            seen.append(settings.lazily_evaluate_kernels.on())
            return super().forward(*args, **params)

    base = ScaleKernel(Watched(active_dims=[1])) + Watched() * LinearKernel(active_dims=[0])
    kernel, X = kind(base, U).double(), rand(5, 2)
    K = kernel.forward(X, X).to_dense()
    assert set(seen) == {True}
    assert_close(K, dense(kernel, X), **CLOSE)


@both
def test_gradients_reach_a_float32_kernel(kind):
    grads = []
    for dtype in torch.float32, torch.float64:
        kernel = make_kernel(kind).to(dtype)
        total = kernel(rand(6, 2).to(dtype)).to_dense().sum()
        grads.append([grad.float() for grad in torch.autograd.grad(total, [*kernel.parameters()])])
    assert_close(*grads)


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@both
@pytest.mark.parametrize("scale", ["inside", "outside", "scaled"])
def test_no_n_by_n_matrix_is_formed(kind, scale):
    n = 5000
    model = make_model(make_kernel(kind, scale), n)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    # Torch 2.4 makes no tensor subclass under `Largest`, so the likelihood would be dense.
    with torch.profiler.profile(profile_memory=True) as profile:
        mll(model(*model.train_inputs), model.train_targets).backward()
    most = max(event.self_cpu_memory_usage for event in profile.events()) / 8
    assert n * len(U) <= most <= 2 * (2 * n) * len(U)
    with Largest() as largest:
        assert model.posterior(model.train_inputs[0]).variance.min() > 0
        assert model.posterior(rand(8, 1, 2)).variance.min() > 0
    assert largest.size <= 2 * (2 * n) * len(U)


@both
@pytest.mark.parametrize("learn", [False, True])
def test_fitting_copying_and_saving(kind, learn):
    model = make_model(make_kernel(kind, learn_inducing_points=learn), 300)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    before = mll(model(*model.train_inputs), model.train_targets)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 8}})
    assert torch.equal(model.covar_module.inducing_points, U) != learn
    Z = rand(5, 2, seed=7)
    expected = model.posterior(Z).mean
    loaded = make_model(make_kernel(kind, learn_inducing_points=learn), 300)
    loaded.posterior(Z)
    loaded.load_state_dict(model.state_dict())
    unpickled = make_model(pickle.loads(pickle.dumps(model.covar_module)), 300)
    unpickled.load_state_dict(model.state_dict())
    for other in copy.deepcopy(model), loaded, unpickled:
        assert_close(other.posterior(Z).mean, expected)
    assert mll.train()(model(*model.train_inputs), model.train_targets) > before


@both
@pytest.mark.parametrize("scale", ["inside", "outside", "scaled"])
def test_nothing_goes_stale_in_eval_mode(kind, scale):
    model, Z = make_model(make_kernel(kind, scale)), rand(4, 2, seed=8)
    model.posterior(Z)
    model.covar_module.base_kernel.base_kernel.lengthscale = 0.2
    assert_posterior(model, Z)
    model.likelihood.noise = 0.3
    assert_posterior(model, Z)


@both
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("scale", ["inside", "outside", "scaled"])
def test_conditioning_and_fantasies(kind, fixed, scale):
    model, Z = make_model(make_kernel(kind, scale), fixed=fixed), rand(4, 2, seed=8)
    noise = {"noise": torch.full((4, 1), 0.02).double()} if fixed else {}
    model.posterior(Z)
    once = model.condition_on_observations(Z, rand(4, 1), **noise)
    twice = once.condition_on_observations(Z, rand(4, 1, seed=9), **noise)
    fantasy = model.fantasize(
        Z, SobolQMCNormalSampler(torch.Size([3]), seed=0), observation_noise=noise.get("noise")
    )
    scale_of(model).outputscale = 9.0
    assert_posterior(once, Z)
    assert_posterior(twice, Z)
    assert_close(fantasy.posterior(U).variance, once.posterior(U).variance.expand(3, -1, -1))
    twice.covar_module.base_kernel.base_kernel.lengthscale = 0.2
    assert_posterior(twice, Z)
    scale_of(twice).outputscale = 0.4
    assert_posterior(twice, Z)


@both
def test_several_outputs(kind):
    X, Z = rand(300, 2), rand(5, 2, seed=4)
    Y = torch.stack([X.sum(-1), (4 * X[:, 0]).sin()], dim=-1)
    base = RBFKernel(batch_shape=torch.Size([2])).double()
    base.lengthscale = torch.tensor([0.2, 0.4]).view(2, 1, 1)
    model = SingleTaskGP(X, Y, covar_module=kind(base, U))
    joint = model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
    for i in range(2):
        single = SingleTaskGP(X, Y[:, i : i + 1], covar_module=model.covar_module[i])
        assert_close(joint[i], single.likelihood(single(X)).log_prob(single.train_targets))
        assert_close(model.posterior(Z).variance[:, i], single.posterior(Z).variance[:, 0])
        assert_close(model.posterior(Z).mean[:, i], single.posterior(Z).mean[:, 0])


def test_variance_far_from_the_inducing_points():
    far = torch.full((1, 2), 30.0).double()
    sor, fitc = (make_model(make_kernel(kind)).posterior(far) for kind in (SORKernel, FITCKernel))
    assert sor.distribution.covariance_matrix.item() < 1e-20
    assert fitc.variance.item() == pytest.approx(1.7)


@both
def test_duplicate_inducing_points_and_float32(kind):
    X, base = rand(10, 2), RBFKernel()
    expected = kind(copy.deepcopy(base).double(), U)(X).to_dense()
    assert_close(kind(base, U.repeat(3, 1)).float()(X.float()).to_dense(), expected.float())


def test_bad_arguments():
    with pytest.raises(ValueError, match="inducing_points must have shape"):
        SORKernel(RBFKernel(), U[0])
    with pytest.raises(ValueError, match="one output"):
        SORKernel(RBFKernelGrad(), U)
    with pytest.raises(ValueError, match="ard_num_dims=3"):
        SORKernel(RBFKernel(ard_num_dims=3), U[:, :1])(rand(4, 1)).to_dense()
    with pytest.raises(ValueError, match="inputs have 3 columns"):
        SORKernel(RBFKernel(), U)(rand(4, 3)).to_dense()


def test_selected_points_miss_less_variance_than_random_ones():
    X, base = rand(1500, 3), RBFKernel().double()
    base.lengthscale = 0.4

    def missed(points):
        return 1 - SORKernel(base, points)(X, diag=True).mean()

    random = min(missed(X[30 * i : 30 * i + 30]) for i in range(10))
    assert missed(select_inducing_points(X, 30, kernel=base, seed=0)) < random
    assert missed(select_inducing_points(X, 30, seed=0)) < random


def test_selected_points_are_distinct_even_past_the_rank_of_the_kernel():
    X = rand(40, 1).repeat(2, 1)
    assert len(select_inducing_points(X, 30, kernel=RBFKernel()).unique()) == 30
    assert len(select_inducing_points(X, 60).unique()) == 40


class TestSOR(KernelContract):
    kind = SORKernel

    def make(self, active_dims=None, **options):
        return self.kind(MaternKernel(**options), rand(6, 3, seed=9), active_dims=active_dims)


class TestFITC(TestSOR):
    kind = FITCKernel


def test_the_kernel_that_fit_model_builds_keeps_its_diagonal_when_indexed_or_repeated():
    X = torch.rand(12, 2, dtype=torch.float64)
    model = fit_model(X, X.sin().sum(1), [[0, 0], [1, 1]], kernel=FITCKernel(RBFKernel(), X[:2]))
    lazy, rows = model.covar_module(X), torch.tensor([7, 3, 9])
    K = lazy.to_dense()
    assert_close(model.covar_module(X)[rows][:, rows].to_dense(), K[rows][:, rows])
    assert_close(model.covar_module(X).repeat(2, 1, 1).to_dense(), K.repeat(2, 1, 1))
