"""The problems on which accuracy is measured. Defaults were tuned on `TUNING` alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from benchmarks.measure import OUTPUT
from benchmarks.suite import simulators
from gp_acq import Box
from tutorials import tsunami


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    runs: int
    noise: float = 0.0  # Its standard deviation, relative to the function's.
    limits: Any = None  # For a simulator. Other cases are UQTestFuns'.

    @property
    def kind(self) -> str:
        return "analytic" if self.limits is None else "simulator"

    @property
    def function(self) -> Callable[[np.ndarray], np.ndarray]:
        return _uq(self.name) if self.limits is None else getattr(simulators, self.name)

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
