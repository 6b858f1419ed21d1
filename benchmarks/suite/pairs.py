"""Simulators with cheap versions. A run of the last level costs 16 times one of the first.

The analytic ones are from Xiong, Qian and Wu, "Sequential design and analysis of high-accuracy and
low-accuracy computer codes" (2013), and from Kandasamy et al., "Gaussian process bandit
optimisation with multi-fidelity evaluations" (2016).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.measure import OUTPUT
from benchmarks.suite import cube, many_inputs, simulators
from gp_acq import Box, Fidelity, Space
from tutorials import tsunami


@dataclass(frozen=True, eq=False)
class Pair:
    name: str
    limits: list
    budget: int
    versions: tuple[Callable[[np.ndarray], np.ndarray], ...]

    @property
    def costs(self) -> list[int]:
        return [1, 16] if len(self.versions) == 2 else [1, 4, 16]

    @property
    def box(self) -> Box:
        return Box(self.limits)

    @property
    def space(self) -> Space:
        levels = Fidelity({f"level {k}": cost for k, cost in enumerate(self.costs)})
        return Space([*map(tuple, np.transpose(self.limits).tolist()), levels])

    def simulate(self, X) -> np.ndarray:
        """At points whose last column is the level."""
        X, Y = np.asarray(X), np.zeros(len(X))
        for level, version in enumerate(self.versions):
            if (rows := X[:, -1] == level).any():
                Y[rows] = version(X[rows, :-1])
        return Y

    def held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """1,024 points without a level, and the last level's values."""
        X, path = self.box.sample(1024, seed=1000).numpy(), OUTPUT / f"pair-{self.name}.npy"
        if not path.exists():
            OUTPUT.mkdir(exist_ok=True)
            np.save(path, self.versions[-1](X))
        return X, np.load(path)


def borehole(X, scale=2 * np.pi, offset=1.0):
    radius, reach, upper, head, lower, foot, length, conductivity = X.T
    log = np.log(reach / radius)
    losses = offset + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return scale * upper * (head - foot) / (log * losses)


def currin(X):
    a, b = X[:, 0], np.maximum(X[:, 1], 1e-9)
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return (1 - np.exp(-1 / (2 * b))) * ratio


def blurred_currin(X):
    return np.mean([currin(X + np.array([a, b])) for a in (-0.05, 0.05) for b in (-0.05, 0.05)], 0)


def park(X):
    a, b, c, d = np.maximum(X, 1e-9).T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def rough_park(X):
    a, b, c, _ = X.T
    return (1 + np.sin(a) / 10) * park(X) - 2 * a + b**2 + c**2 + 0.5


def hartmann(X, steps=0):
    """In three inputs. Each of the `steps` down moves the weights of its four bumps."""
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    weights = np.array([1, 1.2, 3, 3.2]) + steps * np.array([0.01, -0.01, -0.1, 0.1])
    return np.exp(-(widths * (X[:, None] - 1e-4 * np.array(centres)) ** 2).sum(2)) @ weights


def predators(X, tolerance):
    """Lotka and Volterra's prey at time 6, by four rates."""

    def solve(birth, eaten, fed, death):
        def rates(t, y):
            return y[0] * (birth - eaten * y[1]), y[1] * (fed * y[0] - death)

        return solve_ivp(rates, (0, 6), [2, 1], rtol=tolerance, atol=tolerance).y[0, -1]

    return np.array([solve(*x) for x in X])


def pendulum(X, tolerance):
    """A driven pendulum's angle at time 8, by its start, damping, drive, frequency and length."""

    def solve(start, damping, drive, frequency, length):
        def rates(t, y):
            return y[1], drive * np.cos(frequency * t) - damping * y[1] - np.sin(y[0]) / length

        return solve_ivp(rates, (0, 8), [start, 0], rtol=tolerance, atol=tolerance).y[0, -1]

    return np.array([solve(*x) for x in X])


def unrelated(X):
    """A smooth function of points in the unit cube, which has nothing to do with any other."""
    return np.sin(5 * X[:, 0] + 3 * X[:, -1]) + np.cos(4 * X[:, 1] * X[:, -1])


def on_meshes(function, *refinements):
    """Each refinement makes four times the elements."""
    return tuple(partial(function, refined=count) for count in refinements)


def at_tolerances(function):
    return partial(function, tolerance=3e-3), partial(function, tolerance=1e-9)


BOREHOLE = [
    [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
    [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
]
CHIP = [[0.1, 0.1, 0.05, 0.5, 0.5, 1], [0.9, 0.9, 0.3, 10, 10, 50]]
BRACKET = [[0.1, 0.5, *[-1] * 8], [0.45, 2.5, *[1] * 8]]
PENDULUM = [[0.2, 0.1, 0, 0.5, 0.7], [1.5, 0.6, 0.4, 1.2, 1.5]]
GRIDS = tuple(partial(tsunami.max_elevation, cell=cell) for cell in (80.0, 20.0))

PAIRS = {
    "tuning": [
        Pair("chip", CHIP, 480, on_meshes(simulators.chip_temperature, 2, 4)),
        Pair("aquifer", cube(12, -1, 1), 560, on_meshes(many_inputs.aquifer_flow, 2, 4)),
        Pair("predators", cube(4, 0.6, 1.2), 400, at_tolerances(predators)),
        Pair("borehole", BOREHOLE, 400, (partial(borehole, scale=5, offset=1.5), borehole)),
        Pair("currin", cube(2), 240, (blurred_currin, currin)),
    ],
    "held-out": [
        Pair("bracket", BRACKET, 560, on_meshes(many_inputs.bracket_sag, 2, 4)),
        Pair("tsunami", tsunami.BOUNDS, 400, GRIDS),
        Pair("pendulum", PENDULUM, 400, at_tolerances(pendulum)),
        Pair("park", cube(4), 320, (rough_park, park)),
        Pair("hartmann", cube(3), 400, tuple(partial(hartmann, steps=k) for k in (2, 1, 0))),
        Pair("drum", cube(10, -1, 1), 480, on_meshes(many_inputs.membrane_pitch, 2, 3, 4)),
    ],
    "useless": [
        Pair("useless-currin", cube(2), 400, (unrelated, currin)),
        Pair("useless-park", cube(4), 400, (unrelated, park)),
        Pair("useless-aquifer", cube(12, -1, 1), 560, (unrelated, many_inputs.aquifer_flow)),
    ],
}
