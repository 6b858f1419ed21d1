import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

from gp_acq import Box, Campaign, Normal, Pool, Region, make_criterion, suggest
from gp_acq.domains import Domain, among, distinct
from tests.examples import BOUNDS, gp, outcomes, points, unit


def ring(X):
    return ((X - 0.5).norm(dim=-1) - 0.35).abs() < 0.15


DOMAINS = [Box(BOUNDS), Normal([1.0, -3.0], [2.0, 0.1]), Region(unit(2), ring), Pool(points(50))]


@pytest.mark.parametrize("domain", DOMAINS)
def test_samples_lie_inside_and_repeat_with_a_seed(domain):
    state = torch.get_rng_state()
    with torch.device("meta"):
        X = domain.sample(100, seed=3)
    assert X.shape == (100, 2)
    assert domain.contains(X).all()
    assert torch.equal(X, domain.sample(100, seed=3))
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(domain.from_unit(domain.to_unit(X)), X)


def test_samples_have_the_moments_of_the_measure():
    box, normal, region = (domain.sample(4096, seed=0) for domain in DOMAINS[:3])
    close = {"rtol": 5e-3, "atol": 0}  # Independent draws would err four times as much.
    assert_close(box.var(0), BOUNDS.diff(dim=0)[0] ** 2 / 12, **close)
    assert_close(normal.mean(0), DOMAINS[1].mean, **close)
    assert_close(normal.std(0), DOMAINS[1].std, **close)
    assert (region - 0.5).square().sum(-1).mean() == pytest.approx((0.2**2 + 0.5**2) / 2, rel=5e-3)
    assert DOMAINS[1].bounds.tolist() == [[-9.0, -3.5], [11.0, -2.5]]


def test_a_large_pool_is_thinned_evenly_by_its_weights():
    X = points(20_000, bounds=unit(2))
    pool = Pool(X, weights=X[:, 0] * (X[:, 1] > 0.5))
    Z, _ = pool.quadrature(512, seed=0)
    assert len(Z) <= 512
    assert (Z[:, 1] > 0.5).all()
    means = torch.stack([w @ Z for Z, w in (pool.quadrature(512, seed) for seed in range(10))])
    independent = (torch.cov(X.T, aweights=pool.weights).diagonal() / 512).sqrt()
    assert ((means - pool.weights @ X).square().mean(0).sqrt() < independent / 3).all()


def test_lists_arrays_and_fixed_inputs():
    box = Box([[0, 2], [1, 2]])
    assert box.bounds.dtype == Box(np.array([[0.0], [1.0]])).bounds.dtype == torch.float64
    assert (box.sample(8)[:, 1] == 2).all()
    assert Region(unit(2), lambda X: X.numpy()[:, 0] < 0.5).sample(8)[:, 0].max() < 0.5


def test_rows_match_through_rounding_but_neighbours_do_not():
    X = points(30) + 1e3
    assert among(X, X[:4].float()).tolist() == [True] * 4 + [False] * 26
    assert not among(X, X + 1e-8).any()
    assert torch.equal(distinct(X[[3, 1, 3, 0, 1]]), X[[3, 1, 0]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box(BOUNDS.flip(0)), r"reversed for inputs \[0, 1\]"),
        (lambda: Box(torch.zeros(3, 2)), "shape 2 x d"),
        (lambda: Box([[0.0], [torch.inf]]), "NaN or infinite"),
        (lambda: Normal([0.0], [0.0]), "std must be positive"),
        (lambda: Normal([0.0, 1.0], [1.0, 1.0, 1.0]), "one entry for each input"),
        (lambda: Region(unit(1), lambda X: X[:, 0] > 2), "Region is empty"),
        (lambda: Region(unit(2), lambda X: X[:, 0]), "one boolean for each point"),
        (lambda: Pool(torch.zeros(0, 2)), "empty"),
        (lambda: Pool(points(2), [1.0, -1.0]), "must not be negative"),
    ],
)
def test_bad_domains_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class Stairs(Domain):
    """A new domain, whole: a triangle in which the second input takes multiples of 1/4."""

    stored_fields = ("bounds",)

    def __init__(self, bounds):
        self.bounds = bounds

    continuous = (True, False)

    def snap(self, X):
        return torch.stack([X[..., 0], (4 * X[..., 1]).round() / 4], -1)

    def contains(self, X):
        return super().contains(X) & (X.sum(-1) <= 1) & (self.snap(X) == X).all(-1)

    def sample(self, n, seed=None):
        X = self.snap(Box(self.bounds).sample(4 * n + 16, seed))
        return X[self.contains(X)][:n]


@pytest.mark.parametrize("criterion", ["imse", "alm", "mice"])
def test_a_new_domain_is_searched_and_stored_with_no_other_change(criterion, tmp_path):
    domain, path = Stairs(unit(2)), tmp_path / "stairs.json"
    with Campaign(domain, criterion=criterion, path=path, n_init=4, seed=0) as campaign:
        campaign.run(outcomes, 7, progress=False)
    campaign = Campaign.load(path)
    campaign.run(outcomes, 10, q=3, progress=False)
    assert type(campaign.domain) is Stairs
    assert domain.contains(campaign.X).all()
    assert torch.pdist(campaign.X).min() > 0.02


def test_a_box_that_a_subclass_cuts_is_not_integrated_or_searched_whole():
    class Left(Box):
        def contains(self, X):
            return super().contains(X) & (X[..., 0] < 0.3)

        def sample(self, n, seed=None):
            return super().sample(n, seed) * torch.tensor([0.3, 1.0])

    model = gp(3, kernel=RBFKernel(), bounds=unit(2))
    assert make_criterion(model, Left(unit(2))).mc_points[:, 0].max() < 0.31
    assert (suggest(model, Left(unit(2)), 3, criterion="alm", seed=0)[:, 0] < 0.3).all()


def test_a_pool_snaps_to_its_nearest_point():
    pool = Pool([[0.0, 0.0], [1.0, 100.0]])
    assert pool.snap(torch.tensor([[0.9, 40.0], [0.1, 60.0]])).tolist() == [[1, 100], [0, 0]]
