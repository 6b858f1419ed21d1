"""Held-out error of a default Campaign, against Sobol designs of the same size.

    python -m benchmarks.accuracy [--others] [--seeds 5]

`--others` runs noisy, rough and partly inert functions instead of the main suite.
"""

import argparse
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from botorch.test_functions import Ackley, Branin, Hartmann, SyntheticTestFunction
from torch import Tensor

from benchmarks.measure import table
from benchmarks.speed.fit import error, fit_botorch
from gp_acq import Box, Campaign, fit_model
from gp_acq.problems import Borehole, Franke, Friedman, GenzOscillatory, Piston


class Padded:
    """A problem on the unit cube, with further inputs that do nothing."""

    def __init__(self, problem: SyntheticTestFunction, inert: int) -> None:
        self.problem, self.dim = problem, problem.dim + inert
        self.bounds = problem.bounds[:, :1].repeat(1, self.dim)

    def __call__(self, X: Tensor) -> Tensor:
        return self.problem(X[:, : self.problem.dim])


class Case(NamedTuple):
    name: str
    problem: SyntheticTestFunction | Padded
    runs: int
    noise: float = 0.0  # Its standard deviation, relative to the function's.


SUITE = [
    Case("Piston", Piston(), 100),
    Case("Genz oscillatory", GenzOscillatory(4), 80),
    Case("Genz oscillatory", GenzOscillatory(8), 100),
    Case("Borehole", Borehole(), 100),
    Case("Branin", Branin(), 40),
    Case("Franke", Franke(), 80),
    Case("Hartmann", Hartmann(6), 100),
]
OTHERS = [
    Case("Friedman, 5 inputs inert", Padded(Friedman(), 5), 80),
    Case("Ackley, rough", Ackley(2), 50),
    Case("Branin, 10% noise", Branin(), 50, noise=0.1),
    Case("Hartmann, 5% noise", Hartmann(3), 60, noise=0.05),
]


def simulator(case: Case, seed: int) -> Callable[[Tensor], Tensor]:
    std = case.noise * case.problem(Box(case.problem.bounds).sample(1024, seed=0)).std()
    random = torch.Generator().manual_seed(seed)
    return lambda X: case.problem(X) + std * torch.randn(len(X), generator=random)


def errors(case: Case, seed: int) -> list[float]:
    """Those of the campaign, of Sobol points with fit_model, and of those with BoTorch's fit."""
    bounds, simulate = case.problem.bounds, simulator(case, seed)
    campaign = Campaign(bounds, seed=seed)
    campaign.run(simulate, n=case.runs, progress=False)
    X = Box(bounds).sample(case.runs, seed)
    Y = simulate(X)
    torch.manual_seed(seed)  # BoTorch retries a failed fit from random values.
    models = campaign.model, fit_model(X, Y, bounds), fit_botorch(X, Y, bounds)
    return [error(model, case.problem) for model in models]


def rows(cases: list[Case], seeds: int) -> Iterator[list[Any]]:
    ratios = []
    for case in cases:
        by_method = list(zip(*(errors(case, seed) for seed in range(seeds)), strict=True))
        ours, sobol, botorch = map(statistics.median, by_method)
        ratios.append([ours / sobol, ours / botorch])
        spread = f"{min(by_method[0]):.2g} to {max(by_method[0]):.2g}"
        yield [case.name, case.problem.dim, case.runs, ours, spread, sobol, botorch, *ratios[-1]]
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield ["Geometric mean", *[""] * 6, *means]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--others", action="store_true")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    header = ["Function", "d", "Runs", "Campaign", "Its range", "Sobol", "Sobol, BoTorch's fit"]
    cases = OTHERS if arguments.others else SUITE
    table([*header, "Ratio to Sobol", "Ratio to BoTorch"], rows(cases, arguments.seeds))
    if not arguments.others:
        print("\nTargets: 0.80 against Sobol with no function above 1.1, and 0.5 against BoTorch.")


if __name__ == "__main__":
    main()
