"""What the runs leave open goes into the error bars."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from gp_acq import Box, Campaign, Emulator, Pool
from gp_acq.emulator.doubts import Scatter, plausible_noise
from gp_acq.models.fitting.folds import HeldOut

CUBE = Box([[0] * 3, [1] * 3])


def truth(X):
    return (3 * X[:, 0]).sin() + X[:, 1] * X[:, 2]


def held(emulator, X, mean, std):
    """The chance that each interval holds a new run."""
    lower, upper = (np.asarray(end) for end in emulator.interval(X))
    return stats.norm.cdf(upper, mean, std) - stats.norm.cdf(lower, mean, std)


def test_with_replicates_alone_the_plausible_noise_is_a_chi_square_quantile():
    nothing = HeldOut(*torch.full((6, 1), torch.nan, dtype=torch.float64))
    found = plausible_noise(nothing, torch.ones(1), Scatter(squares=0.4, repeats=10))
    # A flat prior on the standard deviation takes one degree of freedom. The grid's step is 6%.
    assert found == pytest.approx(0.4 / stats.chi2(9).ppf(0.1), rel=0.04)


def test_few_noisy_runs_hold_their_repeats_even_where_no_noise_is_fitted():
    found, doubted = [], 0
    for seed in range(6):
        X = CUBE.sample(16, seed)
        emulator = Emulator.fit(X, np.random.default_rng(seed).normal(truth(X), 0.05), CUBE)
        found.append(held(emulator, X, truth(X), 0.05).mean())
        if emulator.model.likelihood.noise < 1e-6:
            doubted += 1
            assert "noise is in doubt" in str(emulator)
    assert doubted and np.mean(found) > 0.9 and min(found) > 0.6


def test_a_noise_that_is_given_or_cannot_matter_is_not_doubted():
    for n, noise in (16, 0), (80, None):
        X = CUBE.sample(n, seed=0)
        emulator = Emulator.fit(X, truth(X), CUBE, noise=noise)
        assert "doubt" not in str(emulator) and emulator.predict(X)[1].max() < 1e-4


def test_results_over_more_decades_than_a_warp_resolves_keep_an_error_bar():
    square = Box([[-5, -5], [5, 5]])
    X, Z = square.sample(50, seed=0), square.sample(256, seed=1)
    emulator = Emulator.fit(X, (-X.square().sum(1) / 2).exp(), square)
    lower, upper = emulator.interval(Z)
    bump = (-Z.square().sum(1) / 2).exp()
    assert ((lower <= bump) & (bump <= upper)).double().mean() > 0.95
    assert (upper - lower).min() > 1e-6 * bump.std()


def test_replicates_keep_their_own_estimate_of_the_noise():
    x = np.linspace(0, 1, 10)[:, None]
    for seed in range(8):
        Y = np.random.default_rng(seed).normal(np.sin(3 * x.repeat(20)), 0.3)
        emulator = Emulator.fit(x.repeat(20, 0), Y, [[0], [1]], structure=None)
        assert 0.92 < held(emulator, x, np.sin(3 * x[:, 0]), 0.3).mean() < 0.99


def test_a_varying_noise_is_doubted_where_few_runs_show_it():
    found = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        x = np.append(np.linspace(0, 0.5, 8), random.uniform(0.5, 1, 100))
        Y = random.normal(np.sin(4 * x), 0.02 * 20**x)
        emulator, z = Emulator.fit(x, Y, [[0], [1]], noise="varying", structure=None), x[:8] + 0.02
        found.append(held(emulator, z, np.sin(4 * z), 0.02 * 20**z).mean())
    assert np.mean(found) > 0.93


def rippled(X):
    return truth(X) + 0.1 * (300 * X.sum(1)).sin()


def repeats(campaign):
    return len(campaign.X) - len(campaign.X.unique(dim=0))


@pytest.mark.parametrize("q", [1, 4])
def test_one_repeat_shows_that_fine_detail_is_no_noise(q, tmp_path):
    campaign = Campaign(CUBE, seed=0)
    campaign.tell(X := CUBE.sample(50, seed=0), rippled(X))
    for _ in range(2):
        campaign.tell(X := campaign.ask(q), rippled(X))
    campaign.emulator.save(tmp_path / "e.json")
    emulator, Z = Emulator.load(tmp_path / "e.json"), CUBE.sample(500, seed=1)
    assert len(campaign.X) == 50 + 2 * q and repeats(campaign) == 1
    assert "taken to have no noise" in str(emulator)
    lower, upper = emulator.interval(Z, noise=False)
    assert ((lower < rippled(Z)) & (rippled(Z) < upper)).double().mean() > 0.9


@pytest.mark.parametrize(("decimals", "shown"), [(3, True), (1, False)])
def test_a_repeat_counts_unless_results_are_so_rounded_that_many_are_equal(decimals, shown):
    X = CUBE.sample(60, seed=0)[[*range(60), 5]]
    emulator = Emulator.fit(X, rippled(X).round(decimals=decimals), CUBE, structure=None)
    assert len(rippled(X).round(decimals=decimals).unique()) < 60
    assert ("taken to have no noise" in str(emulator)) == shown


@pytest.mark.parametrize(
    "options",
    [{"repeat": False}, {"gamma": 0.3}, {"noise": 0.01}, {"domain": Pool(CUBE.sample(99, seed=0))}],
)
def test_no_run_is_repeated_against_the_users_word(options):
    campaign = Campaign(**{"domain": CUBE} | options, seed=0)
    campaign.tell(X := CUBE.sample(50, seed=0), rippled(X))
    campaign.run(rippled, 51, progress=False)
    assert repeats(campaign) == 0


def bowl(X):
    return ((X - [0.3, 0.6, 0.45]) ** 2).sum(-1) + 0.3 * X[..., 0] * X[..., 1]


@pytest.mark.parametrize("structure", ["auto", None])
@pytest.mark.parametrize("f", [bowl, lambda X: np.exp(X[..., 0]) * X[..., 1] + X[..., 2] ** 3])
def test_rounding_does_not_spoil_finite_differences(f, structure):
    X = CUBE.sample(60, seed=0).numpy()
    emulator = Emulator.fit(X, f(X), CUBE, structure=structure)
    for x in np.full(3, 0.8), np.full(3, 0.5), X[0]:
        slope = optimize.approx_fprime(x, lambda x: emulator.predict(x)[0][0])
        np.testing.assert_allclose(slope, optimize.approx_fprime(x, f), atol=0.01)  # 1%
    many = CUBE.sample(20_000, seed=1).numpy()  # So many are predicted directly.
    np.testing.assert_allclose(
        emulator.predict(many[:9])[0], emulator.predict(many)[0][:9], atol=1e-6
    )


def test_a_quadratic_is_said_to_be_one_and_no_more():
    X = CUBE.sample(60, seed=0).numpy()
    text = str(Emulator.fit(X, bowl(X), CUBE))
    assert "quadratic" in text and not any(
        word in text for word in ("front", "warp", "kink", "end")
    )
