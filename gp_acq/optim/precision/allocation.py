"""The result of `allocate`."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_number, as_tensor
from gp_acq.optim.precision.problem import Problem

_GREEDY = 256  # At most this many replicates are placed one by one.


@dataclass(frozen=True, eq=False)
class Allocation:
    """How to spend a budget of computing time.

    Attributes:
        times: The `n` times, one for each candidate. Of equal candidates the first gets it all.
        value: The IMSE that remains, or the log-determinant of the Fisher information.
        gap: The largest violation of the paper's Proposition 2.2, times the budget. For IMSE it is
            relative to `value`. Unless `local`, no design has an IMSE below value · (1 − gap).
        converged: Whether the solver brought the gap within `tol`.
        local: Whether the problem is not convex, so that this may be only a local optimum.
        iterations: How many the solver took.

    Example:
        >>> allocation = allocate(model, grid, budget=10.0, domain=box, unit_noise=0.01)
        >>> replicates = allocation.round(unit=1.0)
        >>> replicates.times.sum().item(), allocation.efficiency(replicates.times) > 0.9
        (10.0, True)
    """

    times: Tensor
    value: float
    gap: float
    converged: bool
    local: bool
    iterations: int
    _problem: Problem = field(repr=False)
    _first: Tensor = field(repr=False)  # The first row of each distinct candidate.
    _labels: Tensor = field(repr=False)  # Which distinct candidate each row is.

    def evaluate(self, times: Any) -> float:
        """The `value` that other `n` times would have, under this allocation's model."""
        loss = self._problem(self._merged(times)).value
        return loss if self._problem.relative else -loss

    def efficiency(self, times: Any) -> float:
        """The share of this allocation's rise in 1 / IMSE that other `n` times achieve.

        It is the paper's (12). Use it to judge a rounded design, or one from a cheaper kernel.
        """
        if not self._problem.relative:
            raise ValueError("Efficiency is defined for IMSE. Compare `evaluate(times)` instead.")
        before = self.evaluate(torch.zeros_like(self.times))
        if not 0 < self.value < before:
            raise ValueError("This allocation gains nothing, so efficiency is not defined.")
        return (1 / self.evaluate(times) - 1 / before) / (1 / self.value - 1 / before)

    def round(self, unit: float) -> "Allocation":
        """An allocation of whole replicates, each of which takes the time `unit`.

        It has as many as fit the budget. Its `gap` adds what rounding lost to the gap before.
        """
        unit = as_number(unit, "unit", positive=True)
        times = self._merged(self.times)
        total = int(self._problem.budget / unit * (1 + 1e-12))  # Rounding must not lose one.
        rounded = torch.zeros_like(self.times)
        if total:
            runs = times.nonzero()[:, 0]
            ideal = times[runs] * (total / times.sum())
            times[runs] = unit * _whole_counts(self._problem.restrict(runs), ideal, total, unit)
            rounded[self._first] = times.to(rounded)
        value = self.evaluate(rounded)
        lost = 1 - self.value / value if self._problem.relative else self.value - value
        return replace(self, times=rounded, value=value, gap=self.gap + max(0.0, lost))

    def _merged(self, times: Any) -> Tensor:
        X = self._problem.X
        times = as_tensor(getattr(times, "times", times), "times", like=X).detach()
        if times.shape != self.times.shape or (times < 0).any():
            raise ValueError(
                f"times must be {len(self.times)} non-negative numbers, one for each candidate, "
                f"but has shape {tuple(times.shape)} and the least is {times.min():g}."
            )
        return X.new_zeros(len(X)).index_add_(0, self._labels, times)


def _whole_counts(problem: Problem, ideal: Tensor, total: int, unit: float) -> Tensor:
    """Round the `ideal` counts down, and hand out the rest of the `total` in the better way.

    The rest goes either to the largest remainders, or one by one to where it gains most.
    """
    counts = ideal.floor()
    left = total - int(counts.sum())
    nearest = counts.clone()
    nearest[(ideal - counts).topk(left).indices] += 1
    options = [nearest]
    if left <= _GREEDY:
        for _ in range(left):
            counts[problem.gains(unit * counts, unit).argmax()[None]] += 1
        options.append(counts)
    return min(options, key=lambda option: problem(unit * option).value)
