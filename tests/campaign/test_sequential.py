"""Campaign with a model: criteria, domains, kinds of results, the schedule and the history."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from gpytorch.kernels import MaternKernel

from gp_acq import ALM, HSGPIMSE, Box, Campaign, Normal, Pool, Region, fill_distance
from tests.campaign.simulators import BOUNDS, wave

TEST = Box(BOUNDS).sample(256, seed=99)


def rmse(campaign, truth=wave, X=TEST):
    mean = campaign.emulator.predict(X)[0]
    return float((mean - truth(X).reshape(mean.shape)).square().mean().sqrt())


def with_gradients(X):
    return {"Y": wave(X), "dY": torch.func.grad(lambda X: wave(X).sum())(X)}


class Breakable(MaternKernel):
    """Raises while the class is broken."""

    broken = False

    def forward(self, x1, x2, **keywords):
        if self.broken:
            raise FloatingPointError("broken kernel")
        return super().forward(x1, x2, **keywords)


def test_it_learns_repeats_and_leaves_the_global_state_alone(tmp_path, capsys):
    state = torch.get_rng_state()
    first, second = (Campaign(BOUNDS, seed=1, path=path) for path in (None, tmp_path / "c.json"))
    with torch.device("meta"):
        first.run(wave, 20, progress=False)
    assert capsys.readouterr().err == ""
    second.run(wave, 12)
    second.run(wave, 20)
    assert "20/20 runs" in capsys.readouterr().err
    assert torch.equal(first.X, second.X) and torch.equal(torch.get_rng_state(), state)
    assert rmse(first) < 0.01  # The function's spread is 0.5.

    history = Campaign.load(tmp_path / "c.json").history
    assert history == second.history and [entry["n"] for entry in history] == list(range(10, 21))
    assert history[-1]["loo_error"] < history[0]["loo_error"] / 5
    assert all(min(entry.values()) > 0 for entry in history[:-1])


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "alc"},
        {"criterion": "alm"},
        {"criterion": "mice", "nugget": 0.5},
        {"criterion": "mi"},
        {"criterion": ALM},
        {"integrator": "hsgp", "kernel": MaternKernel(ard_num_dims=2)},
        {"trend": "linear", "noise": 0.0, "sequential": False},
        {"domain": BOUNDS.float()},
        {"domain": [[-1.0, 1.0], [2.0, 1.0]]},
        {"domain": Normal([0.0, 1.0], 0.5)},
        {"domain": Region(BOUNDS, lambda X: (X - 1).norm(dim=-1) > 0.7)},
        {"domain": Pool(TEST[:40])},
    ],
    ids="-".join,
)
def test_every_criterion_and_domain(settings):
    campaign = Campaign(**{"domain": BOUNDS, "seed": 0, "n_init": 8} | settings)
    campaign.run(wave, 13, q=3, progress=False)
    X = campaign.X
    assert len(X.unique(dim=0)) == 13 and campaign.domain.contains(X).all()
    assert X.dtype == campaign.domain.bounds.dtype
    assert rmse(campaign, X=campaign.domain.sample(64, seed=5)) < 0.15  # A third of the spread.


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"criterion": "best"}, "criterion must be one of"),
        ({"gama": 0.1}, "gama"),
        ({"gamma": 2.0}, "gamma"),
        ({"criterion": "alm", "measure": BOUNDS}, "measure"),
        ({"measure": [[0.0], [1.0]]}, "measure has 1 inputs"),
        ({"kernel": "matern"}, "GPyTorch kernel"),
        ({"noise": -1.0}, "noise"),
        ({"n_init": 2.5}, "n_init"),
        ({"refit_every": 0}, "refit_every"),
    ],
)
def test_bad_settings_are_refused_before_any_run_or_file(settings, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        Campaign(BOUNDS, path=tmp_path / "campaign.json", **settings)
    assert not list(tmp_path.iterdir())


def test_measure_and_gamma_steer_the_runs():
    corner = Box([[-1.0, 0.0], [-0.5, 0.5]])
    campaign = Campaign(BOUNDS, seed=0, measure=corner, gamma=0.5, kernel=MaternKernel())
    campaign.run(wave, 10, progress=False)
    X, box = campaign.ask(), campaign.domain
    assert (X - corner.bounds.mean(0)).norm() < 1
    gap = torch.cdist(box.to_unit(X), box.to_unit(campaign.X)).min()
    assert gap >= 0.499 * fill_distance(campaign.X, box)


def test_pending_points_are_not_asked_again():
    campaign = Campaign(BOUNDS, seed=0)
    campaign.run(wave, 10, progress=False)
    assert torch.pdist(torch.cat([campaign.ask(), campaign.ask(2), campaign.ask()])).min() > 0.3


def test_a_pool_can_be_used_up():
    campaign = Campaign(Pool(TEST[:12]), seed=0)
    with pytest.raises(ValueError, match="12 points left"):
        campaign.run(wave, 13)
    campaign.tell(TEST[0], float("nan"))
    with pytest.warns(UserWarning, match="Pool"):
        campaign.run(wave, 12, q=5, progress=False)
    assert len(campaign.X.unique(dim=0)) == 11


def test_several_outputs():
    def both(X):
        return torch.stack([wave(X), 1e6 * X.sum(1)], dim=1)

    transform = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0], dtype=torch.float64))
    for options in ({}, {"posterior_transform": transform}):
        campaign = Campaign(BOUNDS, seed=0, **options)
        campaign.run(both, 13, progress=False)
        error = (campaign.emulator.predict(TEST)[0] - both(TEST)).std(0) / both(TEST).std(0)
        assert campaign.Y.shape == (13, 2) and (error < 0.3).all()


def test_gradients_and_known_noise_reach_the_model(tmp_path):
    simulators = {"dY": with_gradients, "Y": wave, "Yvar": lambda X: {"Y": wave(X), "Yvar": 1.0}}
    errors = []
    for name, simulator in simulators.items():
        Campaign(BOUNDS, seed=0, path=tmp_path / name).run(simulator, 12, progress=False)
        errors.append(rmse(Campaign.load(tmp_path / name)))
    assert 3 * errors[0] < errors[1] < errors[2] / 3


def test_constant_results_keep_filling_the_space():
    campaign = Campaign(BOUNDS, seed=0, n_init=4)
    with pytest.warns(UserWarning, match="target_error"):
        campaign.run(lambda X: 7.0, 12, target_error=0.1, progress=False)
    assert torch.pdist(campaign.X).min() > 0.2 and len(campaign.X) == 12
    assert campaign.history[-1]["loo_error"] is None


def test_it_stops_at_the_target_error():
    campaign = Campaign(BOUNDS, seed=0)
    campaign.run(wave, 60, target_error=0.05, progress=False)
    assert campaign.emulator.error <= 0.05
    assert 10 + 6 <= len(campaign.X) < 28  # The start, and six runs that confirm the estimate.
    assert rmse(campaign) < 0.05 * campaign.Y.std()


def test_between_refits_the_model_still_takes_in_each_result():
    campaign, lengthscales = Campaign(BOUNDS, seed=0, refit_every=3, kernel=MaternKernel()), []
    for n in range(10, 14):
        campaign.run(wave, n, progress=False)
        assert len(campaign.model.train_targets) == n
        lengthscales.append(campaign.model.covar_module.base_kernel.lengthscale.item())
    assert lengthscales[:3] == pytest.approx([lengthscales[0]] * 3, rel=1e-12)
    assert lengthscales[3] != pytest.approx(lengthscales[0], rel=1e-3)


def test_a_failed_fit_falls_back_to_the_last_good_one(monkeypatch):
    campaign = Campaign(BOUNDS, seed=0, kernel=Breakable())
    with pytest.raises(RuntimeError, match="at least 2 results"):
        _ = campaign.model
    campaign.run(wave, 10, progress=False)
    good = campaign.model
    campaign.tell([0.0, 0.0], 0.0)
    monkeypatch.setattr(Breakable, "broken", True)
    with pytest.warns(RuntimeWarning, match="broken kernel.*last good"):
        assert campaign.model.covar_module.base_kernel.lengthscale == (
            good.covar_module.base_kernel.lengthscale
        )
    monkeypatch.undo()
    campaign.run(wave, 12, progress=False)
    assert len(campaign.model.train_targets) == 12


def test_by_default_runs_keep_apart_unless_there_is_no_room():
    line, runs = [[0.0], [1.0]], torch.tensor([[0.0], [0.1], [0.2], [0.3], [1.0]]).double()
    gaps = []
    for options in {}, {"gamma": None}:
        campaign = Campaign(
            line, criterion="alm", n_init=0, seed=0, trend="linear", noise=1e4, **options
        )
        campaign.tell(runs, runs.sin())
        gaps.append((campaign.ask() - runs).abs().min())
    # With this much noise, the variance of a line is largest on the run at the far end.
    assert gaps[0] >= 0.5 * 0.35 > gaps[1]
    crowded = Campaign(line, n_init=0, seed=0)
    crowded.tell(runs, runs.sin())
    assert crowded.ask(6).shape == (6, 1)


@pytest.mark.slow
def test_a_start_that_misses_a_peak_does_not_stop_it():
    def peaked(X):
        return X[:, 0] + 3 * torch.exp(-60 * (X - torch.tensor([1.9, 2.9])).square().sum(-1) / 4)

    campaign = Campaign(BOUNDS, seed=3)
    campaign.run(peaked, 100, target_error=0.03, progress=False)
    Z = campaign.domain.sample(1024, seed=9)
    errors = campaign.emulator.predict(Z)[0] - peaked(Z)
    assert errors.square().mean().sqrt() < 0.045 * peaked(Z).std()


def test_an_estimate_that_was_not_confirmed_is_not_said_to_be_above_the_target():
    with pytest.warns(UserWarning, match="before it could confirm its target_error"):
        Campaign(BOUNDS, seed=0).run(lambda X: X.sum(-1), 12, target_error=0.1, progress=False)


def test_an_output_that_is_constant_but_for_rounding_does_not_keep_it_going():
    def both(X):
        return torch.stack([wave(X), X[:, 0].sin().square() + X[:, 0].cos().square()], -1)

    campaign = Campaign(BOUNDS, seed=0)
    campaign.run(both, 60, target_error=0.05, progress=False)
    assert len(campaign.X) < 30
    assert campaign.history[-1]["loo_error"] < 0.2


@pytest.mark.parametrize("options", [{}, {"structure": None}, {"kernel": MaternKernel()}])
@pytest.mark.slow
def test_a_reloaded_campaign_predicts_the_same_and_goes_on_the_same(options, tmp_path):
    def steep(X):
        return (2 * wave(X)).exp()

    whole, path = Campaign(BOUNDS, seed=0, **options), tmp_path / "c.json"
    whole.run(steep, 19, progress=False)
    with Campaign(BOUNDS, seed=0, path=path, **options) as first:
        first.run(steep, 16, progress=False)
    second, Z = Campaign.load(path, **options), first.domain.sample(9, seed=5)
    assert all(map(torch.equal, first.emulator.predict(Z), second.emulator.predict(Z)))
    assert torch.equal(first.model.posterior(Z).mean, second.model.posterior(Z).mean)
    second.run(steep, 19, progress=False)
    assert torch.equal(second.X, whole.X)


def test_the_model_stays_stationary_beside_a_structured_emulator():
    campaign = Campaign(BOUNDS, seed=0)
    campaign.run(lambda X: (3 * wave(X)).exp(), 24, progress=False)
    assert "warped" in str(campaign.emulator)
    assert HSGPIMSE(campaign.model, BOUNDS).error < 1e-2


def test_a_large_campaign_chooses_points_ahead_and_refits_seldom():
    campaign = Campaign(BOUNDS, seed=0, structure=None)
    X = campaign.domain.sample(400, seed=1)
    campaign.tell(X, wave(X) + 0.1 * torch.randn(400))
    campaign.run(lambda X: wave(X) + 0.1 * torch.randn(1), 409, progress=False)
    assert [entry["n"] for entry in campaign.history] == [400, 404, 408, 409]
    assert len(campaign.X.unique(dim=0)) > 405
