import math
from functools import reduce

import pytest
import torch
from gpytorch.kernels import Kernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from linear_operator.utils.warnings import NumericalWarning

from benchmarks.hsgp_accuracy import FIXED, candidates, fixed_case, sweep_case
from benchmarks.quadrature import box, gauss_rule, hypercube, make_kernel, make_model
from gp_acq import HSGPIMSE, ExactIMSE, Normal, Pool, hsgp_error_bounds, select
from gp_acq.kernels import SORKernel, register_spectral_density, spectral_density
from tests import examples
from tests.acquisition.contract import CriterionContract
from tests.examples import BOUNDS, gp, points
from tests.integration.cases import batches, case, dense, error


class TestKronecker(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return HSGPIMSE(model, bounds, **keywords)


class TestByAxisWithATrend(CriterionContract):
    def model(self, X, Y, bounds, noise=1e-3):
        kernel = MaternKernel(1.5, active_dims=[0]) * MaternKernel(1.5, active_dims=[1])
        return gp(X=X, Y=Y, bounds=bounds, noise=noise, kernel=kernel, lengthscale=0.5)

    def build(self, model, Z, bounds, **keywords):
        acqf = HSGPIMSE(model, bounds, rtol=3e-3, **{"trend": "linear"} | keywords)
        assert acqf._integrals[0].state.basis.by_axis
        return acqf


def series(kernel, X, m, L):
    """The sines φ at points of (−1, 1)ᵈ and the densities S, by the paper's (10) and (16)."""
    j = torch.cartesian_prod(*(torch.arange(1.0, size + 1).double() for size in m))
    L = torch.tensor(L).double()
    omega = math.pi * j.reshape(-1, len(m)) / (2 * L)
    phi = (torch.sin(omega * (X + L).unsqueeze(-2)) / L.sqrt()).prod(-1)
    return phi, spectral_density(kernel, omega).detach()


def paper_gram(m, L):
    """G₁ of Theorem 2, for B = 1."""
    p = torch.arange(1.0, m + 1).double()

    def term(k):
        ends = torch.sin(math.pi * k * (L + 1) / (2 * L)) - torch.sin(
            math.pi * k * (L - 1) / (2 * L)
        )
        return torch.where(k == 0, 1 / L, ends / (math.pi * k))

    return term(p[:, None] - p) - term(p[:, None] + p)


@pytest.mark.filterwarnings("ignore:The basis that was set")
@pytest.mark.parametrize(
    ("name", "m", "L"),
    [
        ("matern 1.5", [30], [1.5]),
        ("matern 0.8", [2000], [1.25]),  # Its Gauss rule has several panels.
        ("matern 2.5", [9, 14], [2.0, 1.25]),
        ("wendland 1 4", [5, 6, 7], [1.5, 3.0, 1.125]),
        ("product 2", [50, 42], [1.5, 2.0]),  # By axis.
    ],
)
def test_a_given_basis_gives_theorem_2_as_a_mean(name, m, L):
    model, bounds = case(name, [0.7, 0.4, 0.9][: len(m)], 15, 1e-3)
    kernel, runs, X = model.covar_module, model.train_inputs[0], batches(bounds, count=8)[:, 0]
    with torch.no_grad():
        k = kernel(runs, X).to_dense()
        alpha = torch.linalg.solve(kernel(runs).to_dense() + 1e-3 * torch.eye(15).double(), k)
    (phi, S), Phi = series(kernel, X, m, L), series(kernel, runs, m, L)[0]
    h = S * (phi - alpha.T @ Phi)
    G = reduce(torch.kron, map(paper_gram, m, L))
    expected = (h @ G * h).sum(-1) / (1 - (k * alpha).sum(0) + 1e-3) / 2 ** len(m)
    acqf = HSGPIMSE(model, bounds, m=m, L=L, log=False)
    assert (acqf.m, acqf.L) == (tuple(m), pytest.approx(L))
    torch.testing.assert_close(acqf(X.unsqueeze(1)), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("row", FIXED[:-1], ids=str)
def test_the_default_meets_rtol_where_the_schedule_fails(row):
    _, paper_estimate, paper_error, _, estimate, found = fixed_case(*row)
    assert found <= estimate <= 1e-2
    assert paper_error < max(paper_estimate, 1e-3)  # No error near rtol goes unreported.


@pytest.mark.parametrize(("dim", "seed"), [(1, 1), (1, 4), (1, 6), (2, 0), (2, 3), (2, 5)])
def test_cases_from_the_sweep(dim, seed):
    errors = sweep_case(dim, seed)[1]
    assert len(errors) == 3
    assert max(errors) <= 1e-2


def test_the_papers_schedule_warns_when_it_misses():
    model, bounds = case("matern 2.5", [4.0, 4.0], 30, 1e-6)
    with pytest.warns(NumericalWarning, match="error of about"):
        acqf = HSGPIMSE(model, bounds, schedule="paper")
    assert (acqf.m, acqf.L) == ((41, 41), pytest.approx((7.80, 7.80), abs=0.005))


def test_a_padding_far_too_thin_is_noticed():
    model, bounds = case("rbf", [1.0], 4, 1e-2)
    with pytest.warns(NumericalWarning, match="error of about"):
        assert HSGPIMSE(model, bounds, m=50, L=1.0001).error > 0.1


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("given", [{"m": 200}, {"L": 4.0}, {"rtol": 1e-6}])
def test_what_is_not_given_is_chosen(given):
    model, bounds = case("matern 2.5", [0.3], 10, 1e-4)
    acqf = HSGPIMSE(model, bounds, **given)
    assert error(acqf, dense(model, gauss_rule(bounds, [500])), batches(bounds)) < acqf.rtol


@pytest.mark.parametrize("trend", [None, "constant", "linear"])
@pytest.mark.parametrize(
    "make",
    [
        gp,
        examples.ensemble,
        examples.model_list,
        lambda: gp(kernel=MaternKernel(active_dims=[1])),
        lambda: gp(kernel=MaternKernel(ard_num_dims=2, active_dims=[1, 0]), lengthscale=[0.1, 0.9]),
        lambda: gp(kernel=ScaleKernel(RBFKernel()) + MaternKernel(1.5)),
    ],
)
def test_models_and_keywords(make, trend):
    model, keywords = make(), {"trend": trend, "X_pending": points(2, seed=3), "noise": 0.05}
    reference = dense(model, gauss_rule(BOUNDS, [48, 48]), **keywords)
    assert error(HSGPIMSE(model, BOUNDS, **keywords), reference, batches(BOUNDS, 2, 16)) < 1e-2


def test_a_box_that_fixes_an_input():
    line = torch.tensor([[0.5, 10.0], [0.5, 14.0]]).double()
    reference = dense(gp(), gauss_rule(line, [1, 200]), trend="linear")
    assert error(HSGPIMSE(gp(), line, trend="linear"), reference, batches(line)) < 1e-2


def test_a_faint_short_scale_under_a_strong_long_one_is_not_missed():
    faint = ScaleKernel(make_kernel("rbf", [0.004])).double()
    faint.outputscale = 1e-3
    bounds = box(1)
    model = make_model(make_kernel("rbf", [1.0]) + faint, hypercube(60, bounds, 0), 1e-8)
    reference = dense(model, gauss_rule(bounds, [2000]))
    assert error(HSGPIMSE(model, bounds), reference, batches(bounds)) < 1e-2


@pytest.mark.parametrize("reach", [1.3, 3.0, 30.0])
@pytest.mark.parametrize(("name", "noise"), [("matern 1.5", 1e-4), ("rbf", 1e-10)])
def test_runs_outside_the_box(name, noise, reach):
    model, bounds = case(name, [0.4], 25, noise, runs_in=box(1, -1.0, reach))
    rule, acqf = gauss_rule(bounds, [500]), HSGPIMSE(model, bounds)
    assert error(acqf, dense(model, rule), batches(bounds)) < 1e-2
    acqf.set_X_pending(pending := hypercube(5, box(1, -2.5, -1.0), 0))
    assert error(acqf, dense(model, rule, X_pending=pending), batches(bounds)) < 1e-2


def test_candidates_outside_the_box():
    model, bounds = case("matern 2.5", [0.2], 8, 1e-4)
    reference, X = dense(model, gauss_rule(bounds, [500])), batches(3 * bounds)
    assert error(HSGPIMSE(model, bounds, bounds=3 * bounds), reference, X) < 1e-2
    with pytest.warns(NumericalWarning, match="outside the box"):
        assert error(HSGPIMSE(model, bounds), reference, X) < 1e-2


def test_the_basis_grows_only_when_pending_runs_need_it():
    model, bounds = case("matern 1.5", [0.8, 0.8], 20, 1e-10)
    acqf, rule = HSGPIMSE(model, bounds), gauss_rule(bounds, [90, 90])
    first, pending = acqf.m, hypercube(100, bounds, 5)
    acqf.set_X_pending(pending[:2])
    assert acqf.m == first
    acqf.set_X_pending(pending)
    assert acqf.m > first
    X = candidates(pending, bounds, 1)
    assert error(acqf, dense(model, rule, X_pending=pending), X) < acqf.error < 1e-2
    acqf.set_X_pending(None)
    assert acqf.m == first


def test_select_stays_accurate_over_many_picks():
    model, bounds = case("matern 1.5", [0.3], 40, 1e-10)
    reference, X = dense(model, gauss_rule(bounds, [2000])), batches(bounds, count=400)
    picks = select(HSGPIMSE(model, bounds), X[:, 0], 60)
    for i in 1, 20, 41, 59:
        reference.set_X_pending(X[picks[:i], 0])
        gains = reference(X).exp()
        assert gains[picks[i]] > 0.98 * gains.max()  # Both it and the best may err by rtol.


def test_large_joint_batches():
    model, bounds = case("matern 1.5", [0.8], 5, 1e-8)
    reference = dense(model, gauss_rule(bounds, [2000]))
    assert error(HSGPIMSE(model, bounds), reference, batches(bounds, 60, 4)) < 1e-2


@pytest.mark.parametrize(("name", "dim"), [("rbf", 10), ("product 1.5", 10), ("rbf", 20)])
def test_products_work_in_many_dimensions(name, dim):
    model, bounds = case(name, torch.linspace(1, 4, dim).tolist(), 60, 1e-6)
    assert error(HSGPIMSE(model, bounds), ExactIMSE(model, bounds), batches(bounds, 2)) < 1e-2


def test_a_product_that_cancels_takes_the_kronecker_form_or_is_refused():
    model, bounds = case("rbf", [1.2] * 3, 200, 1e-10)
    reference = dense(model, gauss_rule(bounds, [16] * 3))
    assert error(HSGPIMSE(model, bounds), reference, batches(bounds)) < 1e-2
    with pytest.raises(ValueError, match=r"cancellation.*max_basis.*IMSE"):
        HSGPIMSE(*case("rbf", [20.0] * 8, 200, 1e-12))


def test_a_registered_density_is_used_and_checked():
    class Cauchy(Kernel):
        def forward(self, x1, x2, diag=False, **params):
            return 1 / (1 + (4 * (x1 - x2.mT)).square())

    bounds = box(1)
    model = make_model(Cauchy(), hypercube(8, bounds, 0), 1e-3)
    register = register_spectral_density(Cauchy)
    register(lambda kernel, omega: math.pi / 4 * torch.exp(-omega[..., 0].abs() / 4))
    assert (
        error(HSGPIMSE(model, bounds), dense(model, gauss_rule(bounds, [200])), batches(bounds))
        < 1e-2
    )
    register(lambda kernel, omega: torch.exp(-omega[..., 0].abs() / 4) / 8)  # Lacks the 2π.
    with pytest.raises(ValueError, match="does not match the kernel"):
        HSGPIMSE(model, bounds)


@pytest.mark.parametrize(
    ("model", "domain", "options", "message"),
    [
        (lambda: gp(kernel=PeriodicKernel()), BOUNDS, {}, "no known spectral density.*IMSE"),
        (examples.warped, BOUNDS, {}, "not affine"),
        (
            lambda: gp(kernel=SORKernel(RBFKernel(), points(4, bounds=examples.unit(2)))),
            BOUNDS,
            {},
            "inducing points.*IMSE",
        ),
        (gp, Normal([0, 12], 1), {}, "needs a Box.*not a Normal"),
        (gp, Pool(points(5)), {}, "not a Pool"),
        (lambda: case("matern 1.5", [0.3] * 6, 20, 1e-4)[0], box(6), {}, "max_basis.*IMSE"),
        (gp, BOUNDS, {"m": 10**6, "L": 2}, "max_basis"),
        (gp, BOUNDS, {"L": 1}, "must exceed 1"),
        (gp, BOUNDS, {"m": 2.5}, "whole number"),
        (gp, BOUNDS, {"m": [4, 4, 4]}, "one for each input"),
        (gp, BOUNDS, {"rtol": 0}, "rtol must be"),
        (gp, BOUNDS, {"m": 4, "schedule": "paper"}, "either it or them"),
    ],
)
def test_refusals(model, domain, options, message):
    with pytest.raises(ValueError, match=message):
        HSGPIMSE(model(), domain, **options)


def kernel_error(kernel, m, L):
    """The largest |k̂ − k| on a grid that includes the corners of (−1, 1)ᵈ."""
    X = torch.cartesian_prod(*[torch.linspace(-1, 1, 21 if len(m) == 1 else 5).double()] * len(m))
    phi, S = series(kernel, X := X.reshape(-1, len(m)), m, L)
    return float((phi * S @ phi.T - kernel(X).to_dense().detach()).abs().max())


@pytest.mark.parametrize("name", ["rbf", "matern 0.8", "matern 2.5", "matern 5", "product 1.5"])
@pytest.mark.parametrize("lengthscales", [[0.1], [0.5], [3.0], [0.3, 1.0]])
def test_the_a_priori_bounds_hold(name, lengthscales):
    kernel, dim = ScaleKernel(make_kernel(name, lengthscales)).double(), len(lengthscales)
    for m, L in (4, 1.125), (12, 1.5), (60, 1.25), (40, 4.0), (12, 8.0):
        bound = sum(hsgp_error_bounds(kernel, box(dim), m, L))
        assert kernel_error(kernel, [m] * dim, [L] * dim) <= bound + 1e-14


def test_the_aliasing_bound_holds_where_theorem_5_fails():
    kernel = make_kernel("matern 5", [0.5])
    found, bounds = kernel_error(kernel, [400], [1.5]), hsgp_error_bounds(kernel, box(1), 400, 1.5)
    assert 2 * 0.066 < found <= bounds.aliasing < 2.1 * found  # Theorem 5 gives 0.066.
    assert bounds.truncation < 1e-15


def test_the_bounds_refuse_other_kernels():
    with pytest.raises(NotImplementedError, match="RBF and Matérn"):
        hsgp_error_bounds(make_kernel("wendland 1 4", [1.0]), box(1), 10, 2)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize(
    ("name", "lengthscales", "noise"),
    [("matern 2.5", [0.15, 0.15], 1e-10), ("matern 1.5", [0.2, 2.0], 1e-6)],
)
def test_roots_of_lower_rank_stay_within_rtol(name, lengthscales, noise, trend):
    model, bounds = case(name, lengthscales, 60, noise)
    acqf = HSGPIMSE(model, bounds, rtol=1e-3, trend=trend)
    assert acqf._integrals[0].state.basis.ranks is not None
    for pending in None, hypercube(3, bounds, 5):
        acqf.set_X_pending(pending)
        reference = dense(model, gauss_rule(bounds, [160, 160]), trend=trend, X_pending=pending)
        assert error(acqf, reference, batches(bounds, count=256)) < 1e-3
