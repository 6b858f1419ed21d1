"""Campaigns on inputs as people have them, and on simulators that fail.

python -m benchmarks.spaces [decades] [mixed] [failures] [--seeds 3]
"""

from statistics import geometric_mean, mean

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import loguniform

from benchmarks.measure import studies
from gp_acq import Box, Campaign, Emulator, Space


def error(predicted, truth):
    return float((predicted - truth).square().mean().sqrt() / truth.std())


def campaign(domain, simulator, n, seed):
    made = Campaign(domain, seed=seed)
    made.run(simulator, n, call="tensor", progress=False, max_failures=50)
    return made


def conversion(X):
    """Of a reaction with a rate, a time and a capacity."""
    return X[:, 1] * (1 - (-1e3 * X[:, 0] * X[:, 2]).exp())


def dose_response(X):
    return 1 / (1 + (1e-3 / X[:, 0]) ** (0.4 * X[:, 1])) + 0.1 * X[:, 2] * X[:, 0].log10().sin()


def decades(seeds):
    space = Space([loguniform(1e-6, 1), (1, 2), (0.5, 2)])
    X, logs = space.sample(4096, seed=99), Box([[-6, 1, 0.5], [0, 2, 2]])
    U = torch.cat([X[:, :1].log10(), X[:, 1:]], 1)
    for f in conversion, dose_response:

        def by_hand(U, f=f):
            return f(torch.cat([10 ** U[:, :1], U[:, 1:]], 1))

        ways = [(space, f, X), (logs, by_hand, U), (space.bounds, f, X)]
        ours, hand, box = (
            geometric_mean(
                error(campaign(domain, g, 40, seed).emulator.predict(Z)[0], f(X)) for seed in seeds
            )
            for domain, g, Z in ways
        )
        yield [f.__name__, ours, hand, box, ours / hand]


def beam(X):
    """The first frequency of a cantilever with ribs and a tip mass, in one of four metals."""
    length, depth, tip, ribs, metal = X.T
    stiffness, density = X.new_tensor([[200, 7.8], [69, 2.7], [116, 4.5], [100, 8.5]])[
        metal.long()
    ].T
    mass = density * depth * length * (1 + 0.05 * ribs)
    return (stiffness * depth**3 * (1 + 0.3 * ribs.sqrt()) / length**3 / (0.24 * mass + tip)).sqrt()


def reactor(X):
    """The yield of A → B → C in stirred tanks in series, with one of four catalysts."""
    time, heat, feed, tanks, catalyst = X.T
    first, second = X.new_tensor([[2, 0.3], [1, 0.6], [4, 1.5], [0.7, 0.1]])[catalyst.long()].T
    a, b = first * (1.5 * (heat - 1)).exp() / (1 + feed), second * (2.5 * (heat - 1)).exp()
    left = [(1 + rate * time / tanks) ** -tanks for rate in (a, b)]
    return feed * a * (left[0] - left[1]) / (b - a)


def waves(X):
    """Each level has a phase and a size of its own, so the levels share little."""
    a, b, c, k, level = X.T
    phase, size = X.new_tensor([[0, 1], [2, 0.6], [0.7, 1.5], [4, 1]])[level.long()].T
    return size * (3 * a + phase).sin() + b * c / (1 + k / 4) + 0.2 * level.sin() * b


def cooling(X):
    """The heat lost by a finned pipe in one of four fluids. No default was tried on it."""
    speed, diameter, height, fins, fluid = X.T
    factor, power = X.new_tensor([[1, 0.8], [2.5, 0.5], [0.6, 0.65], [1.6, 0.33]])[fluid.long()].T
    film = factor * (speed * diameter) ** power / diameter
    return film * diameter + fins * film.sqrt() * (height * film.sqrt()).tanh() / (1 + fins / 6)


def mixed(seeds):
    space = Space([(1, 3), (0.5, 1.5), (0.2, 2), range(1, 9), list("abcd")])
    X = space.sample(4096, seed=99)
    for f in beam, reactor, waves, cooling:
        rows = []
        for seed in seeds:
            runs, scaled = space.sample(80, seed), Normalize(5, [0, 1, 2, 3], space.bounds)
            peer = MixedSingleTaskGP(runs, f(runs)[:, None], [4], input_transform=scaled)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(peer.likelihood, peer))
            with torch.no_grad():
                theirs = torch.cat([peer.posterior(x).mean[:, 0] for x in X.split(256)])
            ours = campaign(space, f, 80, seed).emulator.predict(X)[0]
            rows.append([error(ours, f(X)), error(theirs, f(X))])
        ours, theirs = map(geometric_mean, zip(*rows, strict=True))
        yield [f.__name__, ours, theirs, ours / theirs, max(a / b for a, b in rows)]


def smooth(X):
    return (5 * X[:, 0]).sin() * (3 * X[:, 1]).cos() + (X.sum(1) * 2).sin() / (0.5 + X[:, -1])


FAILING = {  # Each is a fifth of the unit cube, but for the last.
    "A corner, d = 2": (2, 60, lambda X: X.sum(1) > 2 - 0.4**0.5),
    "A disc, d = 2": (2, 60, lambda X: (X - 0.4).square().sum(1) < 0.2 / np.pi),
    "A slab, d = 4": (4, 100, lambda X: X[:, 1] > 0.8),
    "A wedge, d = 6": (6, 100, lambda X: X[:, :3].sum(1) > 1.937),
    "One run in five at random, d = 3": (3, 60, None),
}


def failures(seeds):
    for name, (d, n, fails) in FAILING.items():
        box, rows = Box([[0] * d, [1] * d]), []
        X = box.sample(4096, seed=99)
        X = X[~fails(X)] if fails else X
        for seed in seeds:
            random = np.random.default_rng(seed)

            def simulate(X, fails=fails, random=random):
                lost = fails(X) if fails else torch.tensor(random.random(len(X)) < 0.2)
                return smooth(X).masked_fill(lost, torch.nan)

            made = campaign(box, simulate, n, seed)
            late = [run["status"] == "failed" for run in made.runs if run["id"] >= 25]
            runs = box.sample(len(made.runs), seed)
            sobol = Emulator.fit(runs, simulate(runs), box, partial=True)
            blind = Campaign(box, seed=seed)
            blind._pilot.failures.hazard = lambda: None
            blind.run(simulate, n, progress=False, max_failures=50)
            wasted = [run["status"] == "failed" for run in blind.runs if run["id"] >= 25]
            emulators = made.emulator, blind.emulator, sobol
            rows.append(
                [mean(late), mean(wasted), *(error(e.predict(X)[0], smooth(X)) for e in emulators)]
            )
        late, wasted, *errors = zip(*rows, strict=True)
        yield [name, n, mean(late), max(late), mean(wasted), *map(geometric_mean, errors)]


def false_patterns(seeds):
    """Campaigns in which a quarter of the runs fail at random. It takes 20 seeds for each given."""
    box, found = Box([[0] * 3, [1] * 3]), []
    for seed in range(20 * len(seeds)):
        made, random, said = (
            Campaign(box, seed=seed, structure=None),
            np.random.default_rng(seed),
            [],
        )

        def simulate(X, random=random):
            return smooth(X).masked_fill(torch.tensor(random.random(len(X)) < 0.25), torch.nan)

        for n in range(1, 41):
            made.run(simulate, n, progress=False, max_failures=50)
            said.append(len(made.failure_chance(made.X).unique()) > 1)
        found.append([said[-1], any(said)])
    yield [len(found), *np.sum(found, 0).tolist()]


HEADERS = {
    decades: ["Function", "Space", "Logarithms by hand", "A plain box", "Space ÷ by hand"],
    mixed: ["Function", "Campaign", "Sobol and MixedSingleTaskGP", "Ratio", "In the worst seed"],
    failures: [
        *("What fails", "Results", "Late runs that fail", "In the worst seed", "Without learning"),
        *("Error", "Error without learning", "Sobol's error"),
    ],
    false_patterns: ["Campaigns", "A pattern at the end", "A pattern at any time"],
}

if __name__ == "__main__":
    studies(HEADERS, __doc__, seeds=3)
