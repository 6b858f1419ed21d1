import math

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.transforms.input import AffineInputTransform
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from linear_operator.utils.warnings import NumericalWarning
from scipy.special import roots_hermitenorm

from benchmarks.hsgp_accuracy import candidates
from benchmarks.quadrature import box, gauss_rule, hypercube, make_kernel, make_model
from gp_acq import ExactIMSE, Normal, Pool, Region
from gp_acq.kernels import MehlerKernel, MercerKernel
from tests import examples, oracle
from tests.acquisition.contract import CriterionContract
from tests.examples import BOUNDS, gp, points
from tests.integration.cases import batches, case, dense, error

# Smooth integrands converge to rounding, which the noise of 1e-3 or so magnifies.
ROUNDING = 1e-9


def product_matern(nu=2.5):
    return ScaleKernel(MaternKernel(nu, active_dims=[0]) * MaternKernel(nu, active_dims=[1]))


def hermite_rule(normal, count=60):
    nodes, weights = map(torch.from_numpy, roots_hermitenorm(count))
    Z, w = (torch.cartesian_prod(*[part] * normal.dim) for part in (nodes, weights))
    return normal.mean + normal.std * Z.reshape(-1, normal.dim), w.reshape(-1, normal.dim).prod(-1)


class TestRBF(CriterionContract):
    def model(self, X, Y, bounds, noise=1e-3):
        return gp(X=X, Y=Y, bounds=bounds, noise=noise, kernel=RBFKernel(ard_num_dims=2))

    def build(self, model, Z, bounds, **keywords):
        return ExactIMSE(model, bounds, **keywords)


class TestProductMaternWithATrend(CriterionContract):
    def model(self, X, Y, bounds, noise=1e-3):
        return gp(X=X, Y=Y, bounds=bounds, noise=noise, kernel=product_matern())

    def build(self, model, Z, bounds, **keywords):
        return ExactIMSE(model, bounds, **{"trend": "linear"} | keywords)


@pytest.mark.parametrize("name", ["default", "fixed_noise", "raw", "two_outputs", "two_fixed"])
def test_agrees_with_the_brute_force_oracle(name):
    model, X, pending = examples.MODELS[name](), points(3, seed=2), points(2, seed=3)
    Z, weights = gauss_rule(BOUNDS, [22, 22])
    expected = oracle.imse(model, X, Z, weights=weights, pending=pending)
    found = ExactIMSE(model, BOUNDS, X_pending=pending, log=False)(X)
    assert found.item() == pytest.approx(expected.item(), rel=1e-7)  # The 22 nodes' own error.


KEYWORDS = [
    {},
    {"trend": "constant"},
    {"trend": "linear", "X_pending": points(3, seed=3)},
    {"noise": lambda X: 0.1 * X[:, 0].square()},
]


def rule_between_kinks(bounds, kinks):
    """Gauss panels that end at each of the `kinks`, so that the rule converges to rounding."""
    axes = []
    for ends, inner in zip(bounds.T, kinks.T, strict=True):
        cuts = torch.cat([ends, inner.clamp(*ends)]).unique()
        unit, weights = gauss_rule(box(1, 0.0, 1.0), [9])
        nodes = cuts[:-1] + unit * cuts.diff()
        axes.append((nodes.flatten(), (weights[:, None] * cuts.diff()).flatten()))
    Z, weights = (torch.cartesian_prod(*parts) for parts in zip(*axes, strict=True))
    return Z, weights.prod(-1)


@pytest.mark.parametrize("keywords", KEYWORDS)
@pytest.mark.parametrize(
    "kernel",
    [
        lambda: ScaleKernel(RBFKernel(ard_num_dims=2)),
        lambda: RBFKernel(active_dims=[1]),
        lambda: product_matern(0.5),
        lambda: product_matern(1.5),
        lambda: RBFKernel(active_dims=[1]) * MaternKernel(active_dims=[0]),
    ],
)
def test_a_box_that_leaves_out_runs_and_candidates(kernel, keywords):
    model, inner = gp(kernel=kernel()), torch.tensor([[-1.0, 10.5], [1.5, 14.0]]).double()
    acqf, X = ExactIMSE(model, inner, **keywords), batches(BOUNDS, 2, 4)
    rule = rule_between_kinks(inner, torch.cat([points(12), points(3, seed=3), *X]))
    assert error(acqf, dense(model, rule, **keywords), X) < ROUNDING + acqf.error < 1e-7


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("kernel", [RBFKernel, product_matern])
def test_a_box_that_fixes_an_input(kernel, trend):
    model, line = gp(kernel=kernel()), torch.tensor([[0.5, 10.0], [0.5, 14.0]]).double()
    reference = dense(model, gauss_rule(line, [1, 400]), trend=trend)
    assert error(ExactIMSE(model, line, trend=trend), reference, batches(line, 2)) < ROUNDING


def test_scalarizing_weights():
    model, rule = examples.default(2), gauss_rule(BOUNDS, [32, 32])
    keywords = {"posterior_transform": ScalarizedPosteriorTransform(torch.tensor([-2.0, 0.3]))}
    acqf = ExactIMSE(model, BOUNDS, **keywords)
    assert error(acqf, dense(model, rule, **keywords), batches(BOUNDS, 2)) < ROUNDING


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("kernel", ["rbf", "mehler"])
def test_gaussian_inputs(kernel, trend):
    normal = Normal([1.0, -3.0], [0.5, 2.0])
    # The kernel sees a measure that is not the standard normal, with one axis flipped.
    transform = AffineInputTransform(2, normal.std * torch.tensor([1.2, -1.0]), normal.mean + 0.2)
    kernel = make_kernel("rbf", [0.9, 1.3]) if kernel == "rbf" else MehlerKernel(2).double()
    model = make_model(kernel, normal.sample(12, 0), 1e-3, input_transform=transform)
    reference = dense(model, hermite_rule(normal), trend=trend)
    X = normal.sample(32, 1).reshape(16, 2, 2)
    assert error(ExactIMSE(model, normal, trend=trend), reference, X) < ROUNDING


def hermite_features(X):
    x = X[:, 0]
    return torch.stack(
        [torch.special.hermite_polynomial_he(x, j) / math.factorial(j) ** 0.5 for j in range(12)],
        -1,
    )


def cosine_features(X):
    """Orthonormal on the unit cube, in any dimension."""
    waves = 2**0.5 * torch.cos(math.pi * X.unsqueeze(-1) * torch.arange(1, 9)).flatten(1)
    return torch.cat([torch.ones_like(X[:, :1]), waves], -1)


def test_mercer_kernels_at_tiny_noise():
    normal, kernel = Normal([0.0], [1.0]), MercerKernel(hermite_features, 0.5 ** np.arange(12))
    model = make_model(ScaleKernel(kernel).double(), normal.sample(8, 0), 1e-10)
    X, pending = normal.sample(16, 1).unsqueeze(1), normal.sample(1, 2)
    reference = dense(model, hermite_rule(normal), X_pending=pending)
    assert error(ExactIMSE(model, normal, X_pending=pending), reference, X) < 1e-7
    with pytest.raises(ValueError, match="against a trend"):
        ExactIMSE(model, normal, trend="constant")


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_mercer_features_must_be_orthonormal_under_the_domain(dim):
    unit, eigenvalues = box(dim, 0.0, 1.0), 0.8 ** np.arange(8 * dim + 1)
    model = make_model(MercerKernel(cosine_features, eigenvalues), hypercube(5, unit, 0), 1e-4)
    assert ExactIMSE(model, unit).error == 0
    with pytest.raises(ValueError, match="not orthonormal"):
        ExactIMSE(model, 0.5 * unit)


@pytest.mark.parametrize(
    ("name", "covtype", "dim"),
    [("rbf", "Gaussian", 6), ("product 1.5", "Matern3_2", 3), ("product 2.5", "Matern5_2", 3)],
)
def test_agrees_with_hetgpy(name, covtype, dim):
    hetgpy = pytest.importorskip("hetgpy")
    from hetgpy.IMSE import IMSPE, crit_IMSPE

    unit, lengthscales = box(dim, 0.0, 1.0), np.linspace(0.3, 0.7, dim)
    runs, X = hypercube(40, unit, 0), batches(unit, count=8)
    peer, theta = hetgpy.homGP(), 2 * lengthscales**2 if name == "rbf" else lengthscales
    known = {"theta": theta, "g": 1e-3, "beta0": 0.0}
    peer.mleHomGP(runs.numpy(), runs[:, 0].numpy(), known=known, covtype=covtype, eps=0.0)
    before = IMSPE(peer) / peer.nu_hat
    expected = before - np.ravel([crit_IMSPE(x.numpy(), peer) for x in X])
    model = make_model(make_kernel(name, lengthscales.tolist()), runs, 1e-3)
    gains = ExactIMSE(model, unit, log=False)(X).numpy()
    assert np.abs(gains - expected).max() < 1e-6 * expected.max()


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize(("lengthscale", "n"), [(0.3, 30), (0.6, 40), (1.2, 100), (8.0, 10)])
def test_cancellation_is_refused_or_within_the_estimate(lengthscale, n, noise):
    model, bounds = case("rbf", [lengthscale] * 2, n, noise)
    try:
        acqf = ExactIMSE(model, bounds)
    except ValueError as refusal:
        assert "cancellation" in str(refusal)
        assert noise < 1e-4
        return
    X = candidates(model.train_inputs[0], bounds, 1)
    assert error(acqf, dense(model, gauss_rule(bounds, [40, 40])), X) <= acqf.error <= acqf.rtol


def test_pending_runs_that_spoil_it_bring_in_the_sample_average():
    model, bounds = case("rbf", [0.9, 0.9], 4, 1e-10)
    acqf, pending, X = ExactIMSE(model, bounds), hypercube(80, bounds, 5), batches(bounds)
    before = acqf(X)
    with pytest.warns(NumericalWarning, match="80 runs pending.*cancellation"):
        acqf.set_X_pending(pending)
    assert math.isnan(acqf.error)
    # The sample's own error. The spoiled form is off by a factor of 100 or more.
    assert error(acqf, dense(model, gauss_rule(bounds, [40, 40]), X_pending=pending), X) < 0.1
    acqf.set_X_pending(None)
    assert torch.equal(acqf(X), before)


def test_only_the_batches_that_cancel_are_sampled():
    model, bounds = case("rbf", [0.6, 0.6], 10, 1e-2)
    acqf, X = ExactIMSE(model, bounds, noise=0.0), batches(bounds, 2, 6)
    good = acqf(X[1:])
    X[0, 1] = X[0, 0] + 1e-7
    with pytest.warns(NumericalWarning, match="some batches"):
        values = acqf(X.requires_grad_())
    torch.testing.assert_close(values[1:], good)
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()
    reference = dense(model, gauss_rule(bounds, [40, 40]), noise=0.0)
    assert values[0].item() == pytest.approx(reference(X[0]).item(), abs=0.01)


@pytest.mark.parametrize(
    ("model", "domain", "message"),
    [
        (gp, BOUNDS, "No analytic integral.*HSGPIMSE"),
        (lambda: gp(kernel=product_matern()), Normal([0, 12], 1), "under a Normal"),
        (lambda: gp(kernel=MehlerKernel()), BOUNDS, "under a Box"),
        (examples.warped, BOUNDS, "not affine"),
        (examples.multi_task, BOUNDS, "exact GP with independent outputs"),
        (examples.variational, BOUNDS, "exact GP with independent outputs"),
        (examples.default, Pool(points(5)), "a Box or a Normal.*not a Pool"),
        (examples.default, Region(BOUNDS, lambda X: X[:, 0] > 0), "not a Region.*IMSE"),
    ],
)
def test_what_has_no_analytic_integral_is_refused(model, domain, message):
    with pytest.raises(ValueError, match=message):
        ExactIMSE(model(), domain)
