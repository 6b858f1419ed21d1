import pytest
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    ProximalAcquisitionFunction,
    qUpperConfidenceBound,
)
from botorch.models.transforms.input import OneHotToNumeric, Round
from gpytorch.kernels import MaternKernel, RBFKernel
from torch.testing import assert_close

from gp_acq import (
    ALC,
    ALM,
    IMSE,
    MICE,
    Box,
    Normal,
    Pool,
    Region,
    make_criterion,
    optimal_design,
    select,
    suggest,
)
from gp_acq.optim.criteria import draw_grid
from tests.examples import BOUNDS, MODELS, gp, outcomes, points, unit

QUICK = {"num_restarts": 2, "raw_samples": 64, "seed": 0}


def in_two_pieces(X):
    """A ring, and a corner that is cut off from it."""
    U = Box(BOUNDS).to_unit(X)
    return (((U - 0.5).norm(dim=-1) - 0.3).abs() < 0.1) | (U.sum(-1) > 1.8)


DOMAINS = {
    "box": Box(BOUNDS),
    "normal": Normal([0.5, 12.0], [0.5, 0.4]),
    "region": Region(BOUNDS, in_two_pieces),
    "pool": Pool(torch.cat([points(12), points(60, seed=1)])),
}


@pytest.mark.parametrize("criterion", ["imse", "alc", "alm", "mice", "mi"])
@pytest.mark.parametrize("name", DOMAINS)
def test_points_are_new_distinct_and_in_the_domain(name, criterion):
    model, pending, state = gp(noise=1e-6), points(2, seed=1), torch.get_rng_state()
    with torch.device("meta"):
        X = suggest(model, DOMAINS[name], 2, criterion=criterion, X_pending=pending, **QUICK)
    assert X.shape == (2, 2)
    assert DOMAINS[name].contains(X).all()
    assert torch.cdist(X, torch.cat([points(12), pending])).min() > 0.01 < torch.pdist(X)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("criterion", ["imse", "alm"])
@pytest.mark.parametrize("name", ["box", "region"])
def test_the_search_does_as_well_as_a_fine_grid(name, criterion):
    model, domain = gp(), DOMAINS[name]
    acqf = make_criterion(model, domain, criterion, seed=0)
    X = suggest(model, domain, criterion=criterion, seed=0)
    assert acqf(X) >= acqf(domain.sample(8192, seed=1).unsqueeze(1)).max() - 1e-3


@pytest.mark.parametrize("name", ["box", "region"])
def test_a_joint_batch_beats_a_sequential_one(name):
    model, domain = gp(5), DOMAINS[name]
    acqf = IMSE(model, domain=domain, seed=0)
    joint, greedy = (
        suggest(model, domain, 4, criterion=acqf, sequential=s, seed=0) for s in (False, True)
    )
    assert domain.contains(joint).all()
    assert acqf.X_pending is None
    assert acqf(joint) > acqf(greedy)


@pytest.mark.parametrize("criterion", ["imse", "alm", "mice"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0.0), (1e-6, 0.0), (1.0, 1e6)])
def test_units_do_not_change_the_points(criterion, scale, shift):
    runs = points(12)
    moved = gp(X=runs + shift, Y=scale * outcomes(runs), bounds=BOUNDS + shift)
    X = suggest(moved, BOUNDS + shift, 2, criterion=criterion, **QUICK) - shift
    assert_close(X, suggest(gp(), BOUNDS, 2, criterion=criterion, **QUICK), rtol=0, atol=1e-5)


def test_runs_go_where_they_may_and_serve_where_accuracy_matters():
    left, right = Box([[-2, 10], [0, 14]]), Box([[1, 10], [3, 14]])
    assert suggest(gp(3), left, measure=right, **QUICK)[0, 0] == 0


def test_float32_points_stay_inside_float64_bounds_and_a_fixed_input_stays_fixed():
    bounds = torch.tensor([[-1.9, 12.0], [2.9, 12.0]], dtype=torch.float64)
    X = suggest(gp(2).float(), bounds, 3, criterion="alm", **QUICK)
    assert X.dtype == torch.float32
    assert Box(bounds).contains(X.double()).all()


@pytest.mark.parametrize("name", ["list", "multi_task", "variational", "opaque"])
@pytest.mark.parametrize("criterion", ["imse", "alm"])
def test_other_models(name, criterion):
    model = MODELS[name]()
    options = {"num_points": 32} if criterion == "imse" else {}
    acqf = make_criterion(model, BOUNDS, criterion, seed=0, **options)
    X = suggest(model, BOUNDS, criterion=criterion, **QUICK, **options)
    assert acqf(X) >= acqf(points(64, 1, seed=4)).quantile(0.9)


def test_a_pool_row_that_differs_from_a_run_only_in_a_constant_column_is_new():
    row = points(12)[:1] + torch.tensor([0.0, 0.5])
    assert torch.equal(suggest(gp(), Pool(row)), row)


def test_lists_of_tensors_and_inference_mode():
    model = gp()
    expected = suggest(model, BOUNDS, X_pending=points(2, seed=3), **QUICK)
    with torch.inference_mode():
        X = suggest(model, list(BOUNDS.clone()), X_pending=list(points(2, seed=3)), **QUICK)
    assert torch.equal(X, expected)
    assert suggest(model, BOUNDS, X_pending=[], max_steps=1, **QUICK).shape == (1, 2)


def test_categories_need_a_pool_or_a_fixed_value():
    model = MODELS["mixed"]()
    with pytest.raises(ValueError, match=r"Inputs \[1\] are categories"):
        suggest(model, BOUNDS)
    assert suggest(model, [[-2, 11], [3, 11]], **QUICK)[0, 1] == 11
    assert suggest(model, Pool(points(40, seed=1).round()), 2).shape == (2, 2)


def test_a_built_criterion_keeps_its_pending_points_and_counts_more():
    model, own, more = gp(), points(1, seed=3), points(1, seed=4)
    acqf = ALM(model, X_pending=own)
    X = suggest(model, BOUNDS, 2, criterion=acqf, X_pending=more, **QUICK)
    assert torch.equal(acqf.X_pending, own)
    assert_close(
        X, suggest(model, BOUNDS, 2, criterion="alm", X_pending=torch.cat([own, more]), **QUICK)
    )
    assert suggest(
        model, BOUNDS, 2, criterion=qUpperConfidenceBound(model, 4.0), **QUICK
    ).shape == (2, 2)


def test_mice_searches_its_grid_which_is_a_maximin_latin_hypercube():
    model, box = gp(), Box(BOUNDS)
    acqf = make_criterion(model, box, "mice", num_points=50, seed=0)
    strata = (box.to_unit(acqf.grid) * 50).long().sort(0).values
    assert torch.equal(strata.T, torch.arange(50).expand(2, -1))
    X = suggest(model, box, 2, criterion="mice", num_points=50, seed=0)
    assert torch.equal(X[0], acqf.grid[acqf(acqf.grid.unsqueeze(1)).argmax()])
    assert not Pool(acqf.grid).contains(X[1:])  # The second pick had a fresh grid.
    assert Pool(acqf.grid).contains(suggest(model, box, 3, criterion=acqf)).all()
    chosen = torch.cdist(box.to_unit(acqf.grid), box.to_unit(points(12))).min()
    blind = [draw_grid(box, points(0), 50, seed) for seed in range(9)]
    assert (
        chosen
        > torch.cdist(box.to_unit(torch.stack(blind)), box.to_unit(points(12)))
        .amin((1, 2))
        .median()
    )


def test_make_criterion_builds_what_is_named():
    kinds = {"imse": IMSE, "alc": ALC, "alm": ALM, "mice": MICE}
    assert {
        name: type(make_criterion(gp(), BOUNDS, name, integrator="sample")) for name in kinds
    } == kinds


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 0}, "q must be"),
        ({"nugget": 1.0}, "no use for nugget"),
        ({"domain": points(5)}, "use a Pool"),
        ({"criterion": "ei"}, "criterion must be one of"),
        ({"integrator": "simpson"}, "integrator must be one of"),
        ({"criterion": "alm", "integrator": "hsgp"}, "IMSE only"),
        ({"criterion": "mice", "measure": BOUNDS}, "integrates nothing"),
        ({"domain": unit(3)}, "2 inputs, but domain has 3"),
        ({"domain": DOMAINS["pool"], "q": 61}, "60 distinct candidates"),
        ({"criterion": ALM(gp()), "noise": 1.0}, "no further options"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        suggest(gp(), **{"domain": BOUNDS} | options)


@pytest.mark.parametrize("call", [suggest, make_criterion, IMSE, ALC, MICE])
def test_an_unknown_keyword_is_refused(call):
    with pytest.raises(TypeError, match="nosie"):
        call(gp(), points(5), nosie=0.1)


@pytest.mark.parametrize("integrator", ["sample", "exact"])
def test_the_default_batch_gains_as_much_as_a_search_for_each_point(integrator):
    model = gp(40, kernel=RBFKernel(), bounds=unit(4), lengthscale=0.4)
    fast, slow = (
        suggest(model, unit(4), 12, integrator=integrator, sequential=s, seed=0)
        for s in (None, True)
    )
    gain = make_criterion(model, unit(4), log=False)
    assert gain(fast) > 0.97 * gain(slow)


@pytest.mark.parametrize("criterion", ["imse", "alm", "mice"])
def test_a_model_that_rounds_its_inputs_gets_valid_rows(criterion):
    U = points(12, bounds=unit(4))
    hot = torch.cat([U[:, :1], torch.eye(3)[U[:, 1:].argmax(-1)]], -1)
    model = gp(
        X=hot, bounds=unit(4), kernel=RBFKernel(), input_transform=OneHotToNumeric(4, {1: 3})
    )
    X = suggest(model, unit(4), 3, criterion=criterion, gamma=0.2, **QUICK)
    assert X[:, 1:].sort().values.tolist() == [[0, 0, 1]] * 3
    rounding = Round(integer_indices=[1], approximate=False)
    model = gp(X=points(6).round(), lengthscale=1.0, input_transform=rounding)
    X = suggest(model, [[-2, 9.6], [3, 14.6]], 3, criterion=criterion, **QUICK)
    assert set(X[:, 1].tolist()) <= {10, 11, 12, 13, 14}


def test_a_proximal_criterion_stays_near_the_last_run_and_its_batch_is_distinct():
    model = gp()
    plain = IMSE(model, domain=BOUNDS, log=False, seed=0)
    acqf = ProximalAcquisitionFunction(plain, torch.full((2,), 0.1, dtype=torch.float64))
    X = suggest(model, BOUNDS, 2, criterion=acqf, seed=0)
    assert acqf(X[:1]) >= acqf(points(4096, 1, seed=5)).max()
    assert torch.pdist(X) > 0.1
    assert plain.X_pending is None


def test_select_with_a_fixed_feature_picks_as_without_the_wrapper():
    acqf, free = IMSE(gp(), points(32, seed=1), X_pending=points(1, seed=3)), points(30)[:, :1]
    picks = select(FixedFeatureAcquisitionFunction(acqf, 2, [1], [12.5]), free, 3)
    assert torch.equal(picks, select(acqf, torch.cat([free, 0 * free + 12.5], -1), 3))
    assert torch.equal(acqf.X_pending, points(1, seed=3))


def remaining_variance(kernel, X, Z):
    k = kernel(X, Z).to_dense()
    K = kernel(X).to_dense() + 1e-10 * torch.eye(len(X))
    return (1 - (k * torch.linalg.solve(K, k)).sum(0)).mean()


def test_optimal_design_is_best_jointly_then_in_batches_then_at_random():
    kernel, disc = RBFKernel().double(), Region(2 * unit(2) - 1, lambda X: X.norm(dim=-1) < 1)
    kernel.lengthscale = 0.5
    designs = [optimal_design(kernel, disc, 7, batch_size=size, **QUICK) for size in (None, 3, 1)]
    assert all(X.shape == (7, 2) and disc.contains(X).all() for X in designs)
    Z = disc.sample(2048, seed=5)
    joint, *others, random = (remaining_variance(kernel, X, Z) for X in [*designs, Z[:7]])
    assert joint < min(others) <= max(others) < random
    assert kernel.training


def test_one_optimal_run_is_at_the_centre_and_a_design_can_be_continued():
    kernel = MaternKernel()
    with torch.device("meta"):
        first = optimal_design(kernel, [[2.0], [4.0]], 1, seed=0)
    assert first.item() == pytest.approx(3.0, abs=5e-3)
    more = optimal_design(kernel, [[2.0], [4.0]], 2, X_pending=first, seed=0)
    assert more.mean().item() == pytest.approx(3.0, abs=5e-3)
    assert (more - 3).abs().min() > 0.5


def test_a_joint_design_converges_when_it_leaves_almost_no_variance():
    kernel = RBFKernel().double()
    kernel.lengthscale = 0.5
    X = optimal_design(kernel, [[-1.0], [1.0]], 10, seed=0)
    # L-BFGS-B on the logarithm of the variance that remains, by quadrature, reaches 7.0e-8.
    assert remaining_variance(kernel, X, Box([[-1.0], [1.0]]).sample(4096, 1)) < 7.1e-8


@pytest.mark.parametrize("criterion", ["alm", "mice"])
def test_a_design_by_variance_starts_from_a_flat_prior(criterion):
    X = optimal_design(RBFKernel(), unit(2), 3, batch_size=1, criterion=criterion, **QUICK)
    assert torch.pdist(X).min() > 0.2
