"""Emulators with each part of a structure. `python -m tests.released.structured` stores them.

The files in `fixtures/ab56827` were written by that commit, and are never written again.
"""

import json
import pickle

import numpy as np
import torch
from gpytorch.kernels import MaternKernel
from scipy import stats

import gp_acq
from tests.released import cases

FIXTURES = cases.FIXTURES / "ab56827"
SQUARE = gp_acq.Box([[0, 0], [1, 1]])
METALS = gp_acq.Space({"x": (0, 1), "metal": ["tin", "zinc", "lead"]})
SIZES = gp_acq.Space({"x": (0, 1), "size": [1, 2, 4, 8]})


def noise(X, std):
    return std * torch.tensor(np.random.default_rng(len(X)).normal(size=len(X)))


def rough(X):
    """It keeps the nugget above the rounding level, where another BLAS would move predictions."""
    return noise(X, 1e-3)


def curve(X):
    times = torch.linspace(0, 3, 16, dtype=X.dtype)
    return 2 + (-X[:, :1] * times).exp() * ((1 + X[:, 1:]) * times).cos() + rough(X)[:, None]


def step(X):
    return X[:, 0] + 2 * (X[:, 1] > 0.3 + X[:, 0] ** 2 / 3) + rough(X)


def waves(X):
    return (9 * X[:, 0]).sin() + (0.3 * X[:, 1] * X[:, 0]).exp() + (X[:, 1] == 1) + rough(X)


def corner(X):
    return (3 * X.sum(1)).sin().add(rough(X)).masked_fill(X[:, 0] > 0.7, torch.nan)


# For each: the domain, the simulator, the number of runs, and the options.
EMULATORS = {
    "interactions": (SQUARE, lambda X: (9 * X + torch.arange(2)).sin().sum(1) + rough(X), 30, {}),
    "inputs": (SQUARE, lambda X: (3 * (X + 0.01).log().mean(1)).sin() + rough(X), 30, {}),
    "rotation": (SQUARE, lambda X: (7 * X.sum(1)).sin() + rough(X), 30, {}),
    "front": (SQUARE, step, 40, {}),
    "warp": (SQUARE, lambda X: (4 * (3 * X).sin().prod(1) + rough(X)).exp(), 30, {}),
    "shared": (METALS, waves, 36, {}),
    "shape": (SQUARE, lambda X: X[:, 1] + noise(X, 0.01 * 50 ** X[:, 0]), 60, {"noise": "varying"}),
    "basis": (SQUARE, curve, 20, {"components": 2}),
    "parameters": (SQUARE, step, 20, {"kernel": MaternKernel(ard_num_dims=2)}),
    "levels": (SIZES, lambda X: X.sum(1).sin() + rough(X), 20, {}),
}
CAMPAIGNS = {
    "front": (SQUARE, step, 30, {}),
    "warp": (*EMULATORS["warp"][:2], 24, {}),
    "basis": (SQUARE, curve, 14, {"components": 2}),
    "failures": (SQUARE, corner, 24, {}),
    "shape": EMULATORS["shape"],
}


def runs(name):
    domain, simulator, n, _ = EMULATORS[name]
    X = domain.sample(n, seed=0)
    return X, simulator(X)


def predictions(emulator):
    Z = emulator.domain.sample(6, seed=1)
    return torch.stack([*emulator.predict(Z), *emulator.interval(Z, noise=False)])


def posterior(model, domain):
    found = model.posterior(domain.sample(6, seed=1), observation_noise=True)
    return torch.stack([found.mean, found.variance]).detach()


def store_emulators(expected):
    for name, (domain, _, _, options) in EMULATORS.items():
        emulator = gp_acq.Emulator.fit(*runs(name), domain, **options)
        expected[f"emulator {name}"] = predictions(emulator).tolist()
        emulator.save(path := FIXTURES / f"emulator_{name}.json")
        assert name == "levels" or f'"{name}"' in path.read_text(), name
        if name in ("front", "warp", "shape", "basis"):
            (FIXTURES / f"emulator_{name}.pickle").write_bytes(pickle.dumps(emulator))
        if name != "basis":
            (FIXTURES / f"model_{name}.pickle").write_bytes(pickle.dumps(emulator.model))
            torch.save(emulator.model.state_dict(), FIXTURES / f"model_{name}.state")
            expected[f"model {name}"] = posterior(emulator.model, domain).tolist()


def store_campaigns(expected):
    for name, (domain, simulator, n, options) in CAMPAIGNS.items():
        path = FIXTURES / f"campaign_{name}.json"
        with gp_acq.Campaign(domain, path=path, seed=0, **options) as campaign:
            campaign.tell(X := domain.sample(n, seed=0), simulator(X))
            campaign.run(simulator, len(campaign.X) + 6, progress=False)
        expected[f"campaign {name}"] = predictions(campaign.emulator).tolist()
        if name == "failures":
            campaign.emulator.save(FIXTURES / "emulator_failures.json")
            expected["emulator failures"] = expected["campaign failures"]
        if name in ("warp", "failures"):
            copy = gp_acq.Campaign(domain, seed=0, **options)
            copy.tell(X, simulator(X))
            copy.run(simulator, len(copy.X) + 6, progress=False)
            expected[f"pickled campaign {name}"] = predictions(copy.emulator).tolist()
            (FIXTURES / f"campaign_{name}.pickle").write_bytes(pickle.dumps(copy))
    for lock in FIXTURES.glob("*.lock"):
        lock.unlink()


def assay(dose, metal):
    return {"gain": np.log(dose) * len(metal), "loss": dose}


def timed(X, times):
    return X.sum(1).sin()


def store_pickled_campaigns():
    named = gp_acq.Campaign(
        {"dose": stats.lognorm(1), "metal": ["tin", "zinc"]}, seed=0, n_init=6, num_points=64
    )
    named.run(assay, 8, target_error=0.9, progress=False)
    pool = gp_acq.Pool(SQUARE.sample(20, seed=0))
    precise = gp_acq.PrecisionCampaign(pool, budget=40, unit_noise=0.01, seed=0, min_time=3)
    X, times = precise.ask(6)
    precise.tell(X, timed(X, times))
    for name, campaign in ("named", named), ("precise", precise):
        campaign.ask()
        stored = campaign, campaign.runs, predictions(campaign.emulator)
        (FIXTURES / f"campaign_{name}.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    FIXTURES.mkdir()
    expected = {}
    store_emulators(expected)
    store_campaigns(expected)
    store_pickled_campaigns()
    (FIXTURES / "predictions.json").write_text(json.dumps(expected))
    cases.store_examples(FIXTURES)
