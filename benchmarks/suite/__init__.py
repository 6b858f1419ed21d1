"""The problems on which accuracy is measured. Defaults were tuned on the tuning halves alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from benchmarks.measure import OUTPUT
from benchmarks.suite import edges, many_inputs, simulators
from gp_acq import Box
from tutorials import tsunami


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    runs: int
    noise: float = 0.0  # Its standard deviation, relative to the function's.
    limits: Any = None  # For a simulator. Other cases are UQTestFuns'.
    batch: int = 1  # How many runs a campaign asks for at a time.

    @property
    def kind(self) -> str:
        return "analytic" if self.limits is None else "simulator"

    @property
    def function(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.limits is None:
            return _uq(self.name)
        return (vars(simulators) | vars(many_inputs) | vars(edges))[self.name]

    @property
    def box(self) -> Box:
        """An input that is not uniform goes from its 1% to its 99% quantile."""
        if self.limits is not None:
            return Box(self.limits)
        ends = [
            [m.lower, m.upper] if m.distribution == "uniform" else m.icdf(np.array([0.01, 0.99]))
            for m in self.function.prob_input.marginals
        ]
        return Box(np.transpose(ends))

    def held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """2,048 points, and their values without noise."""
        X, path = self.box.sample(2048, seed=1000).numpy(), OUTPUT / f"suite-{self.name}.npy"
        if not path.exists():
            OUTPUT.mkdir(exist_ok=True)
            np.save(path, self.function(X))
        return X, np.load(path)

    def simulator(self, seed: int) -> Callable[[Any], np.ndarray]:
        std, random = self.noise * self.held_out()[1].std(), np.random.default_rng(seed)
        return lambda X: self.function(np.asarray(X)) + std * random.normal(size=len(X))


@cache
def _uq(name: str) -> Any:
    import uqtestfuns

    return uqtestfuns.create(name)


TUNING = [
    Case("Piston", 100),
    Case("Borehole", 80),
    Case("Franke1", 60),
    Case("DetteExp", 50),
    Case("Friedman6D", 80, noise=0.02),
    Case("DampedOscillator", 120),
    Case("Cheng2D", 40),
    Case("RobotArm", 150),
    Case("solar_yield", 80, limits=[[0, 0, 90, 0.1, 2], [60, 90, 270, 0.6, 6]]),
    Case("heat_pump", 60, noise=0.01, limits=[[250, 305, 1, 1, 0.5], [290, 345, 15, 15, 0.9]]),
    Case("water_density", 80, limits=[[450, 2e6], [650, 1.5e7]]),
]
HELD_OUT = [
    Case("WingWeight", 100),
    Case("OTLCircuit", 60),
    Case("Dette8D", 100),
    Case("DetteCurved", 40),
    Case("Flood", 80, noise=0.02),
    Case("Sulfur", 120),
    Case("McLainS2", 60),
    Case("SolarCell", 80),
    Case("module_power", 60, limits=[[50, -10, 1.3, 0.1, 50], [1200, 75, 1.9, 1.0, 1000]]),
    Case("co2_density", 60, limits=[[290, 7.5e6], [350, 1.4e7]]),
    Case(
        "chip_temperature", 100, limits=[[0.1, 0.1, 0.05, 0.5, 0.5, 1], [0.9, 0.9, 0.3, 10, 10, 50]]
    ),
    Case("wave_height", 60, noise=0.01, limits=tsunami.BOUNDS),
]


def cube(d: int, lower: float = 0.0, upper: float = 1.0) -> list[list[float]]:
    return [[lower] * d, [upper] * d]


PLANT = [
    [10, 60, 0, 120, 0.1, 2, 0, 0, 0.002, 20, 0.6, 0.93],
    [55, 200, 60, 240, 0.5, 6, 40, 8, 0.005, 35, 1.1, 0.98],
]
CYCLE = [
    [6e6, 0.1, 4e3, 700, 700, 0.75, 0.75, 0.6, 0, 0],
    [2e7, 0.4, 4e4, 880, 880, 0.92, 0.92, 0.9, 0.1, 0.25],
]
STEAM = [[3e5, 5.5], [3.4e6, 7.2]]

GROUPS = {
    "few": {"tuning": TUNING, "held-out": HELD_OUT},
    "many": {
        "tuning": [
            Case("aquifer_flow", 140, limits=cube(20, -1, 1)),
            Case("solar_plant", 100, limits=PLANT),
            Case("bracket_sag", 120, limits=[[0.1, 0.5, *[-1] * 12], [0.45, 2.5, *[1] * 12]]),
            Case("membrane_pitch", 160, limits=cube(28, -1, 1)),
        ],
        "held-out": [
            Case("aquifer_head", 180, limits=cube(32, -1, 1)),
            Case("hot_spot", 100, limits=cube(9, 0.2, 2)),
            Case("plume", 140, limits=[[0.3, *[-1] * 15], [0.7, *[1] * 15]]),
            Case("shaft_frequency", 120, limits=cube(15)),
            Case("steam_cycle", 80, limits=CYCLE),
        ],
    },
    "clipped": {
        "tuning": [
            Case("conversion", 50, limits=cube(3)),
            Case("overflow", 80, limits=cube(4)),
            Case("islands", 60, limits=cube(2)),
        ],
        "held-out": [
            Case("inverter_power", 60, limits=[[100, -5, 0, 1], [1100, 40, 8, 1.8]]),
            Case("steam_quality", 50, limits=STEAM),
            Case("crack_growth", 80, limits=[[60, 1e-3, 0, 4, 2], [200, 4e-3, 0.5, 9, 3]]),
        ],
    },
    "kinked": {
        "tuning": [
            Case("two_modes", 60, limits=cube(3)),
            Case("mismatch", 80, limits=cube(5)),
            Case("shore_height", 60, limits=tsunami.BOUNDS),
        ],
        "held-out": [
            Case("steam_temperature", 60, limits=STEAM),
            Case("column_load", 60, limits=[[0.01, 0.5, 2e8, 7e10], [0.03, 2, 4e8, 2e11]]),
            Case("FourBranch", 60),
        ],
    },
    "noisy": {
        "tuning": [
            Case("reaction_yield", 24, noise=0.1, limits=cube(4), batch=8),
            Case("Franke1", 32, noise=0.1, batch=8),
        ],
        "held-out": [
            Case("enzyme_rate", 20, noise=0.15, limits=cube(3), batch=4),
            Case("OTLCircuit", 40, noise=0.05, batch=8),
            Case("UndampedOscillator", 32, noise=0.25, batch=8),
        ],
    },
}
