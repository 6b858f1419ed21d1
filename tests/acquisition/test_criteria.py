"""What is particular to one criterion or one keyword."""

import pytest
import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import ConstantKernel, LinearKernel, RBFKernel
from torch.testing import assert_close

from gp_acq import ALC, ALM, IMSE, MICE, Normal, Pool, suggest
from tests import oracle
from tests.examples import (
    BOUNDS,
    Opaque,
    default,
    gp,
    multi_task,
    outcomes,
    points,
    unit,
    variational,
)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_a_trend_is_the_limit_of_a_vague_prior_on_its_coefficients(trend):
    vague = ConstantKernel().double()
    vague.constant = torch.tensor(1e7, dtype=torch.float64)
    if trend == "linear":
        slopes = LinearKernel().double()
        slopes.variance = 1e7
        vague = vague + slopes
    model, limit = gp(kernel=RBFKernel()), gp(kernel=RBFKernel() + vague)
    Z, X, pending = points(9, seed=1), points(3, seed=2), points(2, seed=3)
    ours = {"trend": trend, "X_pending": pending, "log": False}
    close = {"rtol": 1e-5, "atol": 0}  # The limit is approached as 1 / 1e7, and rounds as 1e7 eps.
    assert_close(IMSE(model, Z, **ours)(X)[0], oracle.imse(limit, X, Z, pending=pending), **close)
    assert_close(ALM(model, **ours)(X)[0], oracle.alm(limit, X, pending=pending), **close)
    grid = torch.cat([Z, pending])
    for x in Z[:1], X[:1]:  # A noise stands in for the nugget, which the vague prior would scale.
        expected = oracle.mice(limit, x, grid, nugget=0.0, pending=pending, noise=2.0)
        assert_close(MICE(model, grid, nugget=0.0, noise=2.0, **ours)(x)[0], expected, **close)


def test_each_task_has_its_own_trend():
    model, X = multi_task(), points(1, seed=2)
    runs = model._original_train_inputs
    new = torch.tensor([[X[0, 0], 2, X[0, 1]]], dtype=X.dtype)
    both = torch.cat([runs, new])
    H = torch.eye(3, dtype=X.dtype)[both[:, 1].long()]
    K = oracle.prior(model, both)[0] + 1e7 * H @ H.T
    expected = oracle.given(K, oracle.noises(model, runs)[0])[0]
    assert_close(ALM(model, trend="constant", log=False)(new), expected, rtol=1e-5, atol=0)


def test_a_trend_that_cannot_be_determined_is_refused():
    with pytest.raises(ValueError, match="cannot determine the 3 coefficients"):
        ALM(gp(2), trend="linear")
    line = points(6)[:, :1] * torch.tensor([1.0, 0.5]) + torch.tensor([0.0, 12.0])
    with pytest.raises(ValueError, match="cannot determine"):
        ALM(gp(X=line), trend="linear")
    with pytest.raises(UnsupportedError, match="trend=None"):
        ALM(variational(), trend="constant")


def test_a_zero_weight_drops_an_output_and_each_output_may_have_its_noise():
    model, Z, X = default(2), points(9, seed=1), points(2, seed=2)
    w = torch.tensor([0.0, -2.0], dtype=X.dtype)
    acqf = IMSE(model, Z, None, ScalarizedPosteriorTransform(w), noise=[0.1, 7.0], log=False)
    assert_close(acqf(X)[0], oracle.imse(model, X, Z, w=w, noise=[0.1, 7.0]))


def test_imse_draws_its_own_points_and_more_of_them_for_a_larger_design():
    assert len(IMSE(gp(), domain=BOUNDS).mc_points) == 1024
    assert len(IMSE(gp(300), domain=BOUNDS).mc_points) == 4096
    assert len(IMSE(gp(), domain=BOUNDS, X_pending=points(150, seed=1)).mc_points) == 2048
    normal = Normal([0.0, 12.0], [0.5, 0.25])
    drawn = IMSE(gp(), domain=normal, seed=1).mc_points
    assert torch.equal(drawn, normal.sample(1024, seed=1))
    pool, X = Pool(points(9, seed=1), torch.arange(9.0)), points(2, seed=2)
    expected = oracle.imse(gp(), X, pool.points, weights=pool.weights)
    assert_close(IMSE(gp(), domain=pool, log=False)(X)[0], expected)


def test_default_points_resolve_a_dense_design():
    model = gp(400, bounds=unit(2), lengthscale=0.05, noise=1e-10)
    X = points(40, 1, seed=2, bounds=unit(2))
    fine = IMSE(model, domain=unit(2), num_points=32_768, seed=1, log=False)(X)
    gain = IMSE(model, domain=unit(2), seed=0, log=False)(X)
    assert (gain - fine).abs().max() < 0.05 * fine.max()


def test_short_correlations_get_more_points_so_that_the_search_does_not_sit_on_one():
    model, cube = gp(30, bounds=unit(8), lengthscale=0.3), unit(8)
    acqf = IMSE(model, domain=cube, seed=0, log=False)
    assert len(acqf.mc_points) > 1024
    X = suggest(model, cube, criterion=acqf, num_restarts=2, seed=0)
    assert acqf(X) < 1.15 * IMSE(model, domain=cube, num_points=65_536, seed=1, log=False)(X)
    with pytest.warns(RuntimeWarning, match="too short"):
        IMSE(gp(bounds=cube, lengthscale=0.05), domain=cube, seed=0)


def test_bounds_in_the_place_of_points_are_noticed():
    with pytest.warns(UserWarning, match="look like bounds"):
        IMSE(gp(), BOUNDS)


def test_many_candidates_are_scored_in_blocks_with_the_same_values_and_gradients():
    acqf, X = IMSE(gp(), domain=BOUNDS, seed=0), points(2500, 1, seed=2).requires_grad_()
    values, some = acqf(X), acqf(X[::500])
    assert_close(values[::500], some)
    assert_close(torch.autograd.grad(values[::500].sum(), X), torch.autograd.grad(some.sum(), X))


def test_alm_keeps_its_digits_when_the_noise_dwarfs_the_variance():
    model, X = gp(), points(3, seed=2)
    # det(c + N) − det N tends to N² trace(c).
    expected = 1e28 * oracle.joint(model, X)[0].trace()
    assert_close(ALM(model, noise=1e14, log=False)(X)[0], expected, rtol=1e-9, atol=0)
    assert_close(ALM(model, noise=0.0, log=False)(X)[0], oracle.joint(model, X)[0].det())


def test_mice_drops_runs_from_its_grid_and_is_continuous_at_grid_points():
    model, grid = gp(), points(10, seed=1)
    acqf = MICE(model, torch.cat([points(12)[:4], grid, grid[:2]]))
    assert torch.equal(acqf.grid, grid)
    assert_close(acqf(grid[:, None] + 1e-9), MICE(model, grid)(grid[:, None]), rtol=0, atol=1e-6)


def test_mice_with_the_whole_grid_pending_divides_by_the_prior_variance():
    model, grid, x = gp(), points(3, seed=1), points(1, seed=2)
    expected = oracle.after(model, grid, x) / oracle.prior(model, x)
    assert_close(MICE(model, grid, X_pending=grid, log=False)(x), expected.flatten())


def test_mice_scores_one_finished_batch_as_a_product_but_refuses_joint_search():
    model, grid = gp(), points(10, seed=1)
    expected = oracle.mice(model, grid[:1], grid) * oracle.mice(
        model, grid[1:2], grid, pending=grid[:1]
    )
    assert_close(MICE(model, grid, log=False)(grid[:2])[0], expected)
    with pytest.raises(UnsupportedError, match="sequential=True"):
        MICE(model, grid)(grid[None, :2])


Z = points(4, seed=1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: IMSE(m), "needs integration points"),
        (lambda m: IMSE(m, Z, domain=BOUNDS), "either mc_points or a domain"),
        (lambda m: IMSE(m, Pool(Z)), "by its keyword"),
        (lambda m: MICE(m, Z, trend="linear", X_pending=Z[:1]), "cannot determine the trend"),
        (lambda m: MICE(m, Z[:1], trend="linear"), "The grid points"),
        (lambda m: IMSE(m, Z[:0]), "mc_points is empty"),
        (lambda m: ALC(m, Z[:0]), "reference_points is empty"),
        (lambda m: IMSE(m, Z[:, :1]), "2 inputs, but mc_points has 1"),
        (lambda m: IMSE(m, Z * torch.nan), "mc_points contains NaN"),
        (lambda m: IMSE(m, Z, weights=[1, 1, 1, -1]), "must not be negative"),
        (lambda m: IMSE(m, Z, weights=[1, 1]), r"shape \(4,\)"),
        (lambda m: IMSE(m, domain=BOUNDS.flip(0)), "reversed"),
        (lambda m: IMSE(m, domain=unit(3)), "2 inputs, but domain has 3"),
        (lambda m: ALM(m, noise=[1, 2]), "one for each of the 1 outputs"),
        (lambda m: ALM(m, noise=lambda X: -X[:, 1])(Z), "must not be negative"),
        (lambda m: ALM(m, noise=lambda X: X.abs())(Z), r"noise\(X\) must have shape"),
        (lambda m: ALM(m, posterior_transform=ScalarizedPosteriorTransform(Z[0])), "one weight"),
        (lambda m: ALM(m, posterior_transform=ExpectationPosteriorTransform(2)), "Scalarized"),
        (lambda m: MICE(m, points(10_001)), "limit for this model is 10,000"),
        (lambda m: MICE(m, Z, nugget=-1), "nugget must be"),
        (lambda m: MICE(m, points(12)), "run already"),
        (lambda m: MICE(Opaque(m), Z), "needs the model's prior"),
        (lambda m: ALM(m).to("meta"), "cannot change device"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        build(gp(X=points(12), Y=outcomes(points(12))))
