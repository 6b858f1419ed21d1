"""Beck and Guillas, section 5: MICE against ALM, ALC and Latin hypercubes.

Run `python -m benchmarks.papers.beck_guillas`. The paper uses `--repeats 10 --refit 1`.
Times are CPU seconds on one thread.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from botorch.models.model import Model
from botorch.test_functions import SyntheticTestFunction
from gpytorch.kernels import MaternKernel
from matplotlib import pyplot
from scipy.stats import qmc
from threadpoolctl import threadpool_limits
from torch import Tensor

import gp_acq
from benchmarks.measure import save_figure, table
from gp_acq import plots
from gp_acq.optim.criteria import draw_grid
from gp_acq.problems import GenzOscillatory, Piston

PROBLEMS = {
    "Oscillatory 4-D": GenzOscillatory(4),
    "Oscillatory 8-D": GenzOscillatory(8),
    "Piston 7-D": Piston(),
}
# Each method's number of candidates, and its criterion given the model and those candidates.
SEQUENTIAL: dict[str, tuple[int, Callable]] = {
    "ALM-1000": (1000, lambda model, grid, **keywords: gp_acq.ALM(model, **keywords)),
    "ALC-150": (150, gp_acq.ALC),
    "MICE-150": (150, gp_acq.MICE),
    "MICE-300": (300, gp_acq.MICE),
}
NUGGETS = {
    f"MICE-150, nugget {nugget:g}": (150, partial(gp_acq.MICE, nugget=nugget))
    for nugget in (1e-12, 1e-2, 100)
}
HYPERCUBES = ("maximin", "minimax")


@dataclass
class Result:
    """One design, its error at each size, and the seconds spent on each term of (4.1)."""

    X: Tensor
    errors: list[float] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        start = time.process_time()
        yield
        self.seconds[part] += time.process_time() - start


class Study:
    """A test function on the unit cube, with the paper's emulator and its measure of error."""

    def __init__(self, problem: SyntheticTestFunction) -> None:
        self.problem, self.dim = problem, problem.dim
        self.cube = gp_acq.Box([[0] * self.dim, [1] * self.dim])
        self.test = torch.tensor(qmc.LatinHypercube(self.dim, rng=12345).random(1000))
        self.truth = self.simulate(self.test)

    def simulate(self, U: Tensor) -> Tensor:
        return self.problem(gp_acq.Box(self.problem.bounds).from_unit(U))

    def fit(self, X: Tensor, earlier: Model | None = None) -> Model:
        kernel = MaternKernel(nu=2.5, ard_num_dims=self.dim).double()
        kernel.lengthscale = 0.5**0.5  # The paper's tentative ξ = 1, on GPyTorch's scale.
        if len(X) < (20 if self.dim > 4 else 10):
            kernel.requires_grad_(False)
        Y = self.simulate(X)
        return gp_acq.fit_model(X, Y, self.cube, kernel=kernel, noise=0, warm_start=earlier)

    @torch.no_grad()
    def error(self, model: Model) -> float:
        """The normalized RMSPE, (3.6)."""
        mean = torch.cat([model.posterior(part).mean[:, 0] for part in self.test.split(250)])
        return ((mean - self.truth).square().mean().sqrt() / np.ptp(self.truth.numpy())).item()

    def hypercube(self, kind: str, n: int, seed: int, tries: int) -> Tensor:
        """The best of `tries` Latin hypercubes by maximin or minimax distance."""
        engine = qmc.LatinHypercube(self.dim, rng=seed)
        reference = torch.tensor(engine.random(1000))
        designs = (torch.tensor(engine.random(n)) for _ in range(tries))
        if kind == "maximin":
            return max(designs, key=lambda X: torch.pdist(X).min())
        return min(designs, key=lambda X: torch.cdist(reference, X).amin(1).max())

    def one_shot(self, kind: str, sizes: list[int], seed: int, tries: int) -> Result:
        errors = []
        for n in sizes:
            result = Result(torch.empty(0), errors)  # Only the last size's time counts.
            with result.timing("candidates"):
                result.X = self.hypercube(kind, n, seed, tries)
            with result.timing("fit"):
                model = self.fit(result.X)
            errors.append(self.error(model))
        return result

    def sequential(
        self, count: int, build: Callable, start: Tensor, sizes: list[int], refit: int, seed: int
    ) -> Result:
        """The algorithm of section 3.2.3. Runs since the last fit are pending points.

        No criterion depends on results, so that equals new data under the old lengthscales.
        """
        result, model = Result(start), self.fit(start)
        fitted = len(start)
        for n in range(len(start) + 1, sizes[-1] + 1):
            with result.timing("candidates"):
                grid = draw_grid(self.cube, result.X, count, seed=1000 * seed + n)
            with result.timing("selection"):
                acqf = build(model, grid, X_pending=result.X[fitted:], trend="constant")
                result.X = torch.cat([result.X, grid[gp_acq.select(acqf, grid, 1)]])
            if n % refit == 0 or n in sizes:
                with result.timing("fit"):
                    model, fitted = self.fit(result.X, model), n
            if n in sizes:
                result.errors.append(self.error(model))
        return result


def compare(
    study: Study, sizes: list[int], repeats: int, refit: int, tries: int
) -> dict[str, list[Result]]:
    """Every method's results. In each repeat the sequential ones share their first two points."""
    results = defaultdict(list)
    for seed in range(repeats):
        start = study.hypercube("minimax", 2, seed, tries)
        for name, (count, build) in (SEQUENTIAL | NUGGETS).items():
            results[name].append(study.sequential(count, build, start, sizes, refit, seed))
        for kind in HYPERCUBES:
            results[f"{kind} hypercube"].append(study.one_shot(kind, sizes, seed, tries))
    return results


def report(problem: str, results: dict[str, list[Result]], sizes: list[int]) -> None:
    parts, rows = ("fit", "candidates", "selection"), []
    for name, repeats in results.items():
        errors = 1000 * np.array([result.errors for result in repeats])
        spread = errors[:, -1].std(ddof=1) / len(errors) ** 0.5 if len(errors) > 1 else "n/a"
        outer = np.mean([((result.X - 0.5).abs() > 0.45).double().mean() for result in repeats])
        seconds = [np.mean([result.seconds[part] for result in repeats]) for part in parts]
        rows.append([name, *errors.mean(0), spread, f"{outer:.0%}", *seconds])
    print(f"\n{problem}: 1000 × the mean normalized RMSPE, and CPU seconds for {sizes[-1]} runs")
    errors = [f"n = {n}" for n in sizes]
    table(["Method", *errors, "Standard error", "Coordinates in the outer tenth", *parts], rows)


def draw(results: dict[str, dict[str, list[Result]]], sizes: list[int]) -> None:
    size = (4.2 * len(results), 7)
    figure, axes = pyplot.subplots(
        2, len(results), figsize=size, sharey="col", squeeze=False, layout="constrained"
    )
    for column, (problem, methods) in zip(axes.T, results.items(), strict=True):
        curves = {name: (sizes, [r.errors for r in repeats]) for name, repeats in methods.items()}
        plots.learning_curves({k: v for k, v in curves.items() if k not in NUGGETS}, ax=column[0])
        nuggets = {name: curves[name] for name in NUGGETS} | {"nugget 1": curves["MICE-150"]}
        plots.learning_curves({k.split(", ")[-1]: v for k, v in nuggets.items()}, ax=column[1])
        column[0].set(title=problem, ylabel="normalized RMSPE")
        column[1].set(title="MICE-150", ylabel="normalized RMSPE")
    save_figure(figure, "beck_guillas")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small repeat, as a check")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--refit", type=int, default=10, help="runs between fits")
    options = parser.parse_args()
    sizes, repeats, tries = [30, 50, 75, 100, 120], options.repeats, 1000
    problems = list(PROBLEMS.items())
    if options.quick:
        sizes, repeats, tries, problems = [12, 20], 1, 20, problems[:1]
    torch.set_num_threads(1)
    results = {}
    with threadpool_limits(1):
        for name, problem in problems:
            results[name] = compare(Study(problem), sizes, repeats, options.refit, tries)
            report(name, results[name], sizes)
    draw(results, sizes)


if __name__ == "__main__":
    main()
