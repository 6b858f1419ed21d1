import pytest
import torch
from gpytorch.kernels import PeriodicKernel

from benchmarks.hsgp_accuracy import candidates
from benchmarks.quadrature import box, gauss_rule, hypercube, make_kernel
from gp_acq import (
    HSGPIMSE,
    IMSE,
    ExactIMSE,
    Normal,
    Region,
    make_criterion,
    optimal_design,
    suggest,
)
from tests import examples
from tests.examples import BOUNDS, gp, points
from tests.integration.cases import batches, case, dense, error

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")


@pytest.mark.parametrize(
    ("name", "lengthscales", "n", "noise", "kind", "nodes"),
    [
        ("rbf", [0.6, 0.6], 30, 1e-4, ExactIMSE, [40, 40]),
        ("rbf", [1.2, 1.2], 100, 1e-10, IMSE, [50, 50]),  # The exact form cancels.
        ("rbf", [1.2] * 3, 200, 1e-10, IMSE, [18] * 3),
        ("matern 2.5", [4.0, 4.0], 60, 1e-10, IMSE, [70, 70]),
        ("matern 0.8", [0.5], 50, 1e-10, IMSE, [4000]),
        ("matern 2.5", [0.05, 30.0], 60, 1e-8, IMSE, [400, 16]),
        ("matern 2.5", [0.1, 0.1], 400, 1e-10, HSGPIMSE, [100, 100]),
        ("rbf", [0.004], 10, 1e-10, ExactIMSE, [2000]),
        ("matern 2.5", [0.03, 0.03], 10, 1e-6, HSGPIMSE, [200, 200]),
    ],
)
def test_auto_is_accurate(name, lengthscales, n, noise, kind, nodes):
    model, bounds = case(name, lengthscales, n, noise)
    acqf, X = make_criterion(model, bounds, seed=0), candidates(model.train_inputs[0], bounds, 1)
    assert type(acqf) is kind
    assert error(acqf, dense(model, gauss_rule(bounds, nodes)), X) < 1e-2


def test_a_product_in_many_dimensions_goes_by_axis():
    assert type(make_criterion(*case("product 2", [2.0] * 8, 30, 1e-6))) is HSGPIMSE


@pytest.mark.parametrize("name", sorted(examples.MODELS.keys() - {"mixed"}))
def test_auto_takes_every_model(name):
    model, pending = examples.MODELS[name](), points(2, seed=3)
    acqf = make_criterion(model, BOUNDS, q=2, X_pending=pending, seed=0)
    reference = dense(model, gauss_rule(BOUNDS, [24, 24]), X_pending=pending)
    assert torch.equal(acqf.X_pending, pending)
    assert error(acqf, reference, batches(BOUNDS, count=4)) < 0.02  # Some get 1,024 Sobol points.


@pytest.mark.parametrize(
    ("model", "domain"),
    [
        (gp, Normal([0.5, 12], 0.5)),
        (examples.default, Region(BOUNDS, lambda X: X[:, 0] > 0)),
        (lambda: case("matern 2.5", [1.0] * 6, 20, 1e-6)[0], box(6)),
        (lambda: case("rbf", [20.0] * 8, 100, 1e-12)[0], box(8)),
    ],
)
def test_the_rest_falls_back_to_the_sobol_sample(model, domain):
    expected = make_criterion(model(), domain, integrator="sample", seed=0)
    assert torch.equal(make_criterion(model(), domain, seed=0).mc_points, expected.mc_points)


def test_the_grid_follows_a_trend_and_any_kernel():
    model = gp(kernel=PeriodicKernel(), lengthscale=0.05)
    reference = dense(model, gauss_rule(BOUNDS, [120, 120]), trend="linear")
    assert error(make_criterion(model, BOUNDS, trend="linear"), reference, batches(BOUNDS)) < 1e-2


def test_options_name_their_integrator():
    model = examples.default()
    assert len(make_criterion(model, BOUNDS, num_points=64).mc_points) == 64
    assert make_criterion(model, BOUNDS, m=30).m == (30, 30)
    assert make_criterion(model, BOUNDS, rtol=1e-5).rtol == 1e-5
    assert type(make_criterion(model, BOUNDS, integrator="hsgp")) is HSGPIMSE
    with pytest.raises(ValueError, match="No analytic integral"):
        make_criterion(gp(), BOUNDS, integrator="exact")
    with pytest.raises(ValueError, match="integrator must be one of"):
        make_criterion(model, BOUNDS, integrator="simpson")


def test_the_basis_covers_candidates_outside_the_measure():
    model, bounds = case("matern 2.5", [0.3], 6, 1e-4)
    acqf = make_criterion(model, bounds, measure=bounds / 4, integrator="hsgp")
    assert error(acqf, dense(model, gauss_rule(bounds / 4, [200])), batches(bounds)) < 1e-2


def test_a_batch_that_would_make_the_exact_form_cancel_avoids_it():
    model, bounds = case("rbf", [0.9, 0.9], 4, 1e-10)
    assert type(make_criterion(model, bounds, q=2)) is ExactIMSE
    assert type(make_criterion(model, bounds, q=40)) is IMSE


def test_more_pending_runs_than_planned_do_not_spoil_it():
    model, bounds = case("rbf", [0.9, 0.9], 4, 1e-10)
    acqf, pending = make_criterion(model, bounds), hypercube(80, bounds, 5)
    acqf.set_X_pending(pending)
    assert type(acqf) is ExactIMSE
    reference = dense(model, gauss_rule(bounds, [40, 40]), X_pending=pending)
    assert error(acqf, reference, batches(bounds)) < 0.1  # The sample average's own error.


@pytest.mark.parametrize("noise", [None, 0.0])
def test_suggest_picks_well_at_tiny_noise(noise):
    model, bounds = case("rbf", [1.2, 1.2], 60, 1e-10)
    reference = dense(model, gauss_rule(bounds, [40, 40]), noise=noise)
    best = reference(candidates(model.train_inputs[0], bounds, 1)).max()
    assert reference(suggest(model, bounds, seed=0, noise=noise)) > best - 0.01


def test_a_joint_design_is_as_good_as_with_a_dense_sample():
    kernel, bounds = make_kernel("rbf", [0.5]), box(1)
    X = optimal_design(kernel, bounds, 8, seed=0)
    expected = optimal_design(kernel, bounds, 8, seed=0, integrator="sample")
    torch.testing.assert_close(X.sort(0).values, expected.sort(0).values, rtol=0, atol=0.02)
