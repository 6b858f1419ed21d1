"""Pooled replicates against all the runs, and varying noise against the truth."""

import math
import pickle

import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from gp_acq import IMSE, Box, Campaign, Emulator, OutputWarp, fit_model, kernels, suggest
from gp_acq.covariance import Snapshot
from gp_acq.emulator.data import Data
from gp_acq.models.fitting.likelihood import Likelihood
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.fitting.structured import StructuredFamily
from gp_acq.models.parts import Lengths, Warp

BOX = Box([[0, 10], [2, 14]])
Z = BOX.sample(32, seed=9)


def truth(X):
    return (3 * X[:, 0]).sin() + X[:, 1] / 4


def spread(X):
    return 0.01 * 10 ** X[:, 0]


def runs(sites, most, std=spread, seed=0):
    random = np.random.default_rng(seed)
    X = BOX.sample(sites, seed).repeat_interleave(
        torch.tensor(random.integers(1, most + 1, sites)), 0
    )
    X = X[random.permutation(len(X))]
    return X, truth(X) + std(X) * torch.tensor(random.normal(size=len(X)))


@pytest.mark.parametrize("profile", [True, False])
def test_the_pooled_loss_is_the_density_of_all_runs(profile):
    X, Y = runs(8, 4)
    (plain,) = Data.checked(X, Y, BOX, None, None).outputs
    data = plain.shaped(lambda U: (2 * U[:, 0]).exp())
    structure = Structure(
        2.5, (Lengths(np.array([-1.0, 0.0])), Warp(np.array([0.7])).renewed(plain))
    )
    likelihood = Likelihood(family := StructuredFamily(structure, data), data, profile=profile)
    found = likelihood(x := likelihood.pack(family.initial, 1e-2, 1.5))
    U, y = BOX.to_unit(X), data.replicates.y[:, None].clone().requires_grad_()
    K = found.variance * structure.kernel(data.frame)(U).to_dense().detach()
    K += (found.noise[0] * (2 * U[:, 0]).exp()).diag()
    warped = OutputWarp([0.7])(y)[0]
    density = multivariate_normal.logpdf(warped.detach()[:, 0] - found.mean, cov=K)
    density += torch.autograd.grad(warped.sum(), y)[0].log().sum().item()
    counts = data.replicates.counts
    constant = len(X) * math.log(2 * math.pi) + counts.log().sum() + (counts - 1) @ data.shape.log()
    assert len(data.U) == 8 < len(X)
    assert found.loss - likelihood.prior(x)[0] + constant / 2 == pytest.approx(-density, rel=1e-9)
    slope = [
        (likelihood(x + h).loss - likelihood(x - h).loss) / 2e-5 for h in 1e-5 * np.eye(len(x))
    ]
    np.testing.assert_allclose(found.derivatives()[0], slope, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("noise", [None, 0.04, "each"])
def test_a_pooled_model_has_the_posterior_of_all_runs(noise):
    X, Y = runs(20, 5)
    noise = spread(X) ** 2 * (1 + torch.arange(len(X)) % 3) if noise == "each" else noise
    whole = fit_model(X, Y, BOX, noise=noise)
    pooled = Emulator.fit(X, Y, BOX, noise=noise, structure=None).model
    assert (len(whole.train_targets), len(pooled.train_targets)) == (len(X), 20)
    for noisy in False, True:
        a, b = (model.posterior(Z, observation_noise=noisy) for model in (whole, pooled))
        assert_close((a.mean, a.variance), (b.mean, b.variance))
    assert_close(*(IMSE(model, Z)(Z.view(-1, 2, 2)) for model in (whole, pooled)))


def test_many_runs_at_few_sites_make_a_small_model():
    X, Y = runs(30, 2000, lambda X: 0.5)
    model = fit_model(X, Y, BOX)
    assert len(model.train_targets) == 30
    assert (model.posterior(Z).mean[:, 0] - truth(Z)).abs().max() < 0.06
    assert Snapshot(model).noise(Z).sqrt().mean() == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    ("sites", "most", "options"),
    [
        (200, 1, {}),
        (40, 10, {"structure": "auto"}),
        (40, 10, {"kernel": MaternKernel(ard_num_dims=2)}),
        (40, 10, {"kernel": kernels.FITCKernel(MaternKernel(), BOX.to_unit(Z))}),
    ],
)
def test_a_hundredfold_noise_is_learned_and_the_criteria_read_it(sites, most, options):
    model = fit_model(*runs(sites, most), BOX, noise="varying", **options)
    noise = model.posterior(Z, observation_noise=True).variance - model.posterior(Z).variance
    assert (noise[:, 0].sqrt() / spread(Z)).log().abs().max() < math.log(2)
    assert_close(Snapshot(model).noise(Z), noise)
    assert_close(Snapshot(pickle.loads(pickle.dumps(model))).noise(Z), noise)


def test_the_gain_is_the_fall_in_botorchs_variance():
    model, X = fit_model(*runs(40, 6), BOX, noise="varying"), BOX.sample(3, seed=5)
    gain, before = IMSE(model, Z, log=False)(X), model.posterior(Z).variance.mean()
    for after in (
        model.condition_on_observations(X, truth(X)[:, None]),
        model.fantasize(X, SobolQMCNormalSampler(torch.Size([2]))),
    ):
        assert_close(gain[0], before - after.posterior(Z).variance.mean(), rtol=1e-5, atol=0)


def test_constant_noise_stays_constant():
    for seed in range(6):
        X, Y = runs(60, 1 + seed % 2 * 3, lambda X, seed=seed: 0.1 * (seed < 5), seed)
        assert len(Snapshot(fit_model(X, Y, BOX, noise="varying")).noise(Z).unique()) == 1


def test_what_cannot_be_learned_gets_a_message():
    X, Y = runs(10, 1)
    with pytest.warns(UserWarning, match="10 runs are too few"):
        Emulator.fit(X, Y, BOX, noise="varying")
    with pytest.raises(ValueError, match="gradients"):
        fit_model(X, Y, BOX, noise="varying", dY=X)
    with pytest.raises(ValueError, match="varying"):
        Campaign(BOX, noise="heteroskedastic")


def test_a_repeat_gains_nearly_as_much_whatever_gamma_says():
    X = torch.cartesian_prod(*(torch.linspace(*ends, 9).double() for ends in BOX.bounds.T.tolist()))
    Y = truth(X) + torch.tensor(np.random.default_rng(0).normal(0, 0.5, len(X)))
    acqf = IMSE(model := fit_model(X, Y, BOX), domain=BOX, seed=0, log=False)
    fresh, again = (
        suggest(model, BOX, 4, criterion=acqf, gamma=0.3, seed=0, repeat=r) for r in (False, True)
    )
    assert not (fresh[:, None] == X).all(-1).any() and (again[:, None] == X).all(-1).any()
    assert acqf(again) > 0.97 * acqf(fresh)


def test_a_campaign_repeats_runs_and_stores_its_noise(tmp_path):
    random = np.random.default_rng(0)
    with Campaign(BOX, noise="varying", seed=0, path=tmp_path / "c.json") as campaign:
        campaign.tell(*runs(40, 4))
        n = len(campaign.X) + 24
        campaign.run(
            lambda X: truth(X) + spread(X) * torch.tensor(random.normal(size=len(X))),
            n,
            q=4,
            progress=False,
        )
    assert len(campaign.X.unique(dim=0)) < 40 + 24 and "noise varies" in str(campaign.emulator)
    campaign.emulator.save(tmp_path / "e.json")
    for other in Campaign.load(tmp_path / "c.json").emulator, Emulator.load(tmp_path / "e.json"):
        assert_close(other.predict(Z), campaign.emulator.predict(Z))
    assert campaign.model.posterior(Z, observation_noise=True).variance.log().std() > 1


@pytest.mark.parametrize("seed", range(3))
def test_equal_repeats_at_an_edge_leave_the_noise_elsewhere_alone(seed):
    edge = torch.tensor([[0.0, 10], [0, 12], [0, 14]]).double().repeat(20, 1)
    X = torch.cat([BOX.sample(40, seed).repeat(3, 1), edge])
    scatter = 0.2 * torch.tensor(np.random.default_rng(seed).normal(size=len(X)))
    Y = X[:, 0] + scatter * X[:, 0].sqrt()
    model = None
    for _ in range(8):  # As in a campaign, each fit starts from the last.
        model = fit_model(X, Y, BOX, noise="varying", warm_start=model)
    inside = Z[Z[:, 0] > 0.3, None]
    noisy, exact = (model.posterior(inside, observation_noise=on).variance for on in (True, False))
    ratios = ((noisy - exact) / inside[..., :1]).sqrt() / 0.2
    assert 1 / 3 < ratios.min() < ratios.max() < 3


def test_replicates_at_quiet_places_do_not_make_noise_pass_for_detail():
    quiet = torch.tensor([[0.0, 10], [0, 14]]).double().repeat(10, 1)
    for seed in range(4):
        X = torch.cat([BOX.sample(40, seed), quiet])
        std = 0.02 + 0.3 * (X[:, 0] > 0)
        Y = X[:, 0] + std * torch.tensor(np.random.default_rng(seed).normal(size=len(X)))
        emulator = Emulator.fit(X, Y, BOX, noise="varying")
        noisy, exact = (emulator.predict(Z, noise=on)[1].square() for on in (True, False))
        assert (noisy - exact).sqrt().median() == pytest.approx(0.3, rel=0.5)
        assert (emulator.predict(Z)[0] - Z[:, 0]).square().mean().sqrt() < 0.15
