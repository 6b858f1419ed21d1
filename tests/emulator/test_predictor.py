import json
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy import stats
from torch.testing import assert_close

from gp_acq import Box, Campaign, Emulator, Normal, Pool, Region
from gp_acq.kernels import FITCKernel
from tests.examples import unit

BOX = Box([[0.0, 10.0, -1.0], [1.0, 20.0, 1.0]])
X, Z = BOX.sample(40, seed=0).numpy(), BOX.sample(1000, seed=1).numpy()


def f(X):
    return np.exp(2 * np.sin(4 * X[:, 0]) + X[:, 1] / 5)


@cache
def fitted():
    return Emulator.fit(X, f(X), BOX)


def test_arrays_give_arrays_and_tensors_give_tensors():
    mean, std = fitted().predict(Z)
    assert isinstance(mean, np.ndarray) and mean.shape == std.shape == (1000,)
    assert np.abs(mean - f(Z)).max() < 0.01 * f(Z).std()
    assert_close(fitted().predict(torch.tensor(Z))[0], torch.tensor(mean))
    assert fitted().predict(Z[0].tolist())[0].shape == (1,)
    assert fitted().predict(Z.reshape(10, 100, 3))[1].shape == (10, 100)
    assert fitted().predict(Z[:0])[0].shape == (0,)
    with pytest.raises(ValueError, match="n x 3"):
        fitted().predict(Z[:, :2])


def test_predictions_are_the_models_and_the_error_bars_near_its():
    Y = np.sin(4 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 40)
    emulator = Emulator.fit(X, Y, BOX, structure=None)
    for noise in True, False:
        posterior = emulator.model.posterior(torch.tensor(Z[:9]), observation_noise=noise)
        mean, std = emulator.predict(torch.tensor(Z[:9]), noise=noise)
        assert_close(mean, posterior.mean[:, 0])
        ratios = std / posterior.variance[:, 0].sqrt()
        assert 1 - 1e-6 < ratios.min() < 1.5 and ratios.std() < 1e-6
    assert emulator.error == pytest.approx(0.1 / Y.std(), rel=0.4)


def test_intervals_hold_and_are_lopsided_under_a_warp():
    coverages = []
    for seed in range(4):
        random, runs = np.random.default_rng(seed), BOX.sample(40, seed).numpy()
        emulator = Emulator.fit(runs, f(runs) * random.lognormal(0, 0.2, 40), BOX)
        (lower, upper), new = emulator.interval(Z), f(Z) * random.lognormal(0, 0.2, 1000)
        coverages.append(((lower < new) & (new < upper)).mean())
    assert 0.9 < np.mean(coverages) < 0.99
    mean = emulator.predict(Z)[0]
    assert (upper - mean > 1.1 * (mean - lower)).all()
    with pytest.raises(ValueError, match="level must"):
        emulator.interval(Z, 95)


@pytest.mark.parametrize(("scale", "shift"), [(1e-7, 0.0), (1e12, 0.0), (1.0, 1e7)])
def test_any_units(scale, shift):
    Y = np.sin(9 * X[:, 0]) * X[:, 2]
    plain, moved = (Emulator.fit(X, y, BOX, structure=None) for y in (Y, scale * Y + shift))
    np.testing.assert_allclose(moved.predict(Z)[1] / scale, plain.predict(Z)[1], rtol=0.05)
    assert moved.error == pytest.approx(plain.error, rel=0.05)


def test_it_says_what_it_learned():
    text = str(fitted())
    assert "40 runs of 3 inputs" in text and "less than 1%: x2." in text
    assert "x0 with x1" in text and "output is warped" in text
    assert "add up" in str(Emulator.fit(X, np.sin(4 * X[:, 0]) + X[:, 2], BOX))


DOMAINS = [
    Normal([0.5, 15, 0], [0.2, 2, 0.4]),
    Pool(Z[:60]),
    Region(BOX.bounds, lambda X: X[:, 0] > 0.2),
]


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.filterwarnings("ignore:Some points lie outside")  # One domain is narrower than Z.
def test_other_domains_and_several_outputs_are_saved_whole(domain, tmp_path):
    runs = domain.sample(24, seed=0).numpy()
    emulator = Emulator.fit(runs, np.column_stack([f(runs), runs[:, 2], 0 * runs[:, 2]]), domain)
    emulator.save(path := tmp_path / "e.json")
    loaded = Emulator.load(path)
    np.testing.assert_array_equal(loaded.predict(Z), emulator.predict(Z))
    assert loaded.predict(Z)[0].shape == (1000, 3)
    assert loaded.error == emulator.error < 0.1
    assert "It is constant" in str(loaded)


@pytest.mark.parametrize(
    "options",
    [
        {"dY": np.column_stack([np.cos(X[:, 0]), 0 * X[:, 1:]])},
        {"noise": np.linspace(1e-4, 1e-3, 40)},
        {"kernel": ScaleKernel(MaternKernel(ard_num_dims=3))},
        {"kernel": FITCKernel(MaternKernel(ard_num_dims=3), Box(unit(3)).sample(12, seed=0))},
    ],
)
def test_other_data_and_kernels_are_saved_whole(options, tmp_path):
    emulator = Emulator.fit(X, np.sin(X[:, 0]), BOX, **options)
    emulator.save(path := tmp_path / "e.json")
    loaded = Emulator.load(path, kernel=options.get("kernel"))
    np.testing.assert_array_equal(loaded.interval(Z), emulator.interval(Z))
    assert np.abs(loaded.predict(Z)[0] - np.sin(Z[:, 0])).max() < 0.02
    if "kernel" in options:
        with pytest.raises(ValueError, match="Pass the same as `kernel`"):
            Emulator.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "Upgrade"), ({"outputs": []}, "damaged"), ({"Y": [1]}, "damaged")],
)
def test_a_newer_or_damaged_file_is_refused(change, message, tmp_path):
    fitted().save(path := tmp_path / "e.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        Emulator.load(path)


def test_no_temporary_grows_with_the_number_of_points():
    many = torch.tensor(Z).repeat(200, 1)
    fitted().predict(Z)
    with torch.profiler.profile(profile_memory=True) as profile:
        fitted().predict(many)
    assert max(event.self_cpu_memory_usage for event in profile.events()) <= 8 * 2**20


@pytest.mark.filterwarnings("error")
def test_extrapolation_is_reported():
    inputs = {"length": (1, 2), "rate": stats.loguniform(1e-6, 1e-1), "steps": 3, "kind": "tin"}
    campaign = Campaign(inputs, seed=0)
    campaign.run(lambda length, rate, steps, kind: len(kind * steps) * length, 6, progress=False)
    emulator, inside = campaign.emulator, {"length": 2.005, "rate": 1e-6}
    assert emulator.predict(inside)[0] == pytest.approx(9 * 2.005, rel=1e-2)
    for name, value in {"length": 2.2, "rate": 1e-7, "steps": 3.001}.items():
        with pytest.warns(UserWarning, match=f"outside the emulator's range of {name}\\.") as said:
            emulator.interval(inside | {name: value})
        assert said[0].filename == __file__
    assert "steps" not in str(emulator)


def test_left_out_predictions_are_in_the_users_units():
    x = np.linspace(0, 1, 14)
    y = np.exp(4 * x + np.sin(9 * x))
    emulator = Emulator.fit(x, y, {"x": (0, 1)})
    results, predictions, stds = emulator.leave_one_out()
    np.testing.assert_allclose(results, y, rtol=1e-9)
    assert "warped" in str(emulator)
    others, model = np.arange(14) != 6, emulator.model
    # The same GP, on its own scale, conditioned on the other runs by the textbook formula.
    K = model.covar_module(torch.tensor(x)[:, None]).to_dense().detach()
    K, mean = K + model.likelihood.noise.detach() * torch.eye(14), model.mean_module.constant.item()
    weights = torch.linalg.solve(K[others][:, others], K[others, 6])
    warped = mean + weights @ (model.train_targets[others] - mean)
    noise, scale = model.likelihood.noise.item(), emulator._fit.calibrations[0].scale
    std = (scale**2 * (K[6, 6] - noise - weights @ K[others, 6]) + noise).sqrt()
    ends = warped + std * torch.tensor([[-1], [0], [1]])
    lower, median, upper = model.outcome_transform.untransform(ends)[0].flatten().tolist()
    assert predictions[6].item() == pytest.approx(median, rel=1e-5)
    assert stds[6].item() == pytest.approx((upper - lower) / 2, rel=1e-2)


def test_each_kind_of_file_names_the_class_that_opens_it(tmp_path):
    campaign = Campaign([[0], [1]], path=tmp_path / "campaign.json", seed=0)
    campaign.run(lambda X: X.sin(), 4, progress=False)
    campaign.emulator.save(tmp_path / "emulator.json")
    with pytest.raises(ValueError, match=r"Open it with Campaign\.load"):
        Emulator.load(tmp_path / "campaign.json")
    with pytest.raises(ValueError, match=r"Open it with Emulator\.load"):
        Campaign.load(tmp_path / "emulator.json")


def test_the_summary_gives_the_total_indices():
    X = BOX.sample(30, seed=0)
    emulator = Emulator.fit(X, X[:, 0] * X[:, 1] + X[:, 2], BOX)
    printed = dict(re.findall(r"(x\d) \((\d+)%", str(emulator)))
    total = emulator.sobol_indices().total_order
    assert printed
    for name, percent in printed.items():
        assert abs(int(percent) - 100 * total[int(name[1])]) < 0.7


def test_many_threads_may_save_to_one_file(tmp_path):
    emulator = Emulator.fit([0.0, 0.5, 1.0], [1.0, 3.0, 2.0], [[0], [1]], structure=None)
    emulator.save(path := tmp_path / "e.json")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(emulator.save, [path] * 64))
    assert list(tmp_path.iterdir()) == [path] and Emulator.load(path).error == emulator.error


def test_a_curve_in_a_sheet_is_told_by_its_name():
    x = np.linspace(0, 1, 6)
    sheet = {"x": x} | {f"heat[{i}]": (i + 1) * x for i in (2, 0, 1)}
    emulator = Emulator.fit(sheet, "heat", {"x": (0, 1)}, structure=None)
    assert emulator.outputs == ("heat[0]", "heat[1]", "heat[2]")
    assert emulator.predict([0.5])[0][0] == pytest.approx([0.5, 1, 1.5], abs=1e-3)

    del sheet["heat[1]"]
    with pytest.raises(ValueError, match=r"no column 'heat\[1\]'"):
        Emulator.fit(sheet, "heat", {"x": (0, 1)})
