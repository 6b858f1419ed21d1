"""An allocation problem: losses of the runs' precisions, seen as a function of their times."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gp_acq.information import MonteCarlo

Information = Callable[[Tensor, Tensor], Tensor]
"""w(x, τ) for `n x d` points and their `n` times."""


class Loss(Protocol):
    """What is minimized, as a function of the precisions p of n candidates. 0 means no run."""

    def __call__(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and how fast it falls with each precision."""

    def hessian(self, p: Tensor) -> Tensor:
        """The `n x n` second derivatives."""

    def variance(self, p: Tensor) -> Tensor:
        """The variance c at each candidate. More precision Δ gains about slope · Δ / (1 + c Δ)."""

    def restrict(self, rows: Tensor) -> "Loss":
        """The loss when only these few candidates may be run."""


class Term(NamedTuple):
    """A loss, its weight, and the `n` noise variances of runs with an information of 1."""

    loss: Loss
    weight: float
    unit_noise: Tensor


class State(NamedTuple):
    """A design with its loss, the paper's d_i = −∂ loss / ∂τ_i, and its gap."""

    times: Tensor
    value: float
    slopes: Tensor
    level: float
    """The mean of d over the budget. At an optimum no d_i is higher (Proposition 2.2)."""
    gap: float


@dataclass(frozen=True)
class Problem:
    """Minimize the sum of the `terms` over times at the `n x d` points X that sum to `budget`."""

    terms: list[Term]
    X: Tensor
    information: Information
    budget: float
    relative: bool
    """Whether the gap is relative to the loss."""
    roundoff: float = 0.0
    """Changes of the loss below this mean nothing."""

    def __call__(self, times: Tensor) -> State:
        w, slope, _ = self.derivatives(times)
        total, slopes = times.new_zeros(()), torch.zeros_like(times)
        for loss, weight, noise in self.terms:
            own, fall = loss(w / noise)
            total, slopes = total + weight * own, slopes + weight * fall * slope / noise
        # Each read makes the host wait for a GPU, so there is one.
        value, spent, steepest = torch.stack([total, times @ slopes, slopes.max()]).tolist()
        level = spent / self.budget if self.budget else 0.0
        gap = max(steepest - level, 0.0) * self.budget
        if gap and self.relative:
            gap /= max(value, self.roundoff)
        return State(times, value, slopes, level, gap if value < math.inf else math.inf)

    def hessian(self, times: Tensor) -> Tensor:
        """The `n x n` second derivatives in the times."""
        w, slope, bend = self.derivatives(times, second=True)
        total = times.new_zeros(len(times), len(times))
        for loss, weight, noise in self.terms:
            total += weight * loss.hessian(w / noise) * torch.outer(slope / noise, slope / noise)
            if bend.any():
                total.diagonal().sub_(weight * loss(w / noise)[1] * bend / noise)
        return total

    def gains(self, times: Tensor, more: Tensor | float) -> Tensor:
        """About how far the loss would fall if one candidate had `more` time. Exact for IMSE."""
        w = self.information(self.X, times)
        step = self.information(self.X, times + more) - w
        total = torch.zeros_like(times)
        for loss, weight, noise in self.terms:
            total += weight * loss(w / noise)[1] * step / (noise + loss.variance(w / noise) * step)
        return total

    def restrict(self, rows: Tensor) -> "Problem":
        """The problem when only these few candidates may be run."""
        terms = [Term(loss.restrict(rows), w, noise[rows]) for loss, w, noise in self.terms]
        return replace(self, terms=terms, X=self.X[rows])

    @property
    def instant(self) -> float:
        """A time that stands for 0⁺, where autograd may give NaN or infinity."""
        return self.budget * torch.finfo(self.X.dtype).tiny ** (1 / 3)

    def derivatives(self, times: Tensor, second: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """w, w′ and, if `second`, w″."""
        with torch.inference_mode(False), torch.enable_grad():
            t = times.clamp_min(self.instant).clone().requires_grad_()
            w = self.information(self.X.clone(), t)
            slope = _derivative(w, t, again=second)
            bend = _derivative(slope, t, again=False) if second else torch.zeros_like(t)
        return w.detach() * (times > 0), slope.detach(), bend

    def survey(self) -> tuple[bool, bool]:
        """Check w up to the budget. Says whether it is concave, and whether w′(0) is infinite."""
        ones = self.X.new_ones(len(self.X))
        start = self.information(self.X, 0 * ones)
        if not (start == 0).all():
            raise ValueError(
                f"information must be 0 at time 0, but is {start[start != 0][0]:g}. Subtract that."
            )
        if self.budget == 0:
            return True, False
        fractions = {10 ** (-i / 4) for i in range(4, 49)} | {i / 32 for i in range(1, 33)}
        # Even in float32, four instants are less than the least fraction.
        grid = [self.instant, 4 * self.instant, *(self.budget * f for f in sorted(fractions))]
        unit = 64 * torch.finfo(ones.dtype).eps
        slack = max(1e-6, unit)
        last_w, last_slope = start, ones * math.inf
        found = []
        for time in grid:
            w, slope, _ = self.derivatives(time * ones)
            # Where w levels off, its slope is a difference of terms of this size.
            noise = w * (unit / time)
            is_infinite = ~((w + slope).abs() < math.inf)
            has_fallen = (slope < -noise) | (w < last_w * (1 - slack))
            is_flatter = slope < last_slope * (1 - slack)
            is_steeper = slope - noise > last_slope * (1 + 1e-9)
            signs = torch.stack([is_infinite, has_fallen, is_flatter, is_steeper])
            found.append(signs.view(torch.uint8).amax(-1))  # Faster than `any`.
            last_w, last_slope = w, slope
        infinite, falls, flattens, steepens = torch.stack(found, -1).tolist()
        for i, time in enumerate(grid):
            if infinite[i]:
                raise ValueError(f"information or its slope is not finite at time {time:g}.")
            if falls[i]:
                raise ValueError(
                    f"information must not decrease with time, but does near {time:g}. It is the "
                    "precision of a run, not its variance."
                )
        if not last_w.any():
            raise ValueError(
                "information is 0 even with the whole budget, so no run tells anything."
            )
        concave = not any(steepens)
        steep = bool(flattens[1])  # A finite slope would not change between two instants.
        return concave, steep


def as_information(information: Callable[..., Tensor] | None) -> Information:
    """Turn w(τ) or w(x, τ) into a checked function of both. `None` is Monte Carlo."""
    function: Callable[..., Tensor] = MonteCarlo() if information is None else information
    if not callable(function):
        raise TypeError(f"information must be a function w(τ) or w(x, τ), not {function!r}.")
    try:
        inspect.signature(getattr(function, "forward", function)).bind(None)
        takes_points = False
    except TypeError:
        takes_points = True
    except ValueError:  # A builtin, such as torch.sqrt.
        takes_points = False

    def checked(X: Tensor, times: Tensor) -> Tensor:
        w = function(X, times) if takes_points else function(times)
        if not isinstance(w, Tensor) or w.shape != times.shape:
            found = f"shape {tuple(w.shape)}" if isinstance(w, Tensor) else type(w).__name__
            raise ValueError(
                f"For {len(times)} times, information must return a tensor of shape "
                f"({len(times)},), but returned {found}."
            )
        if times.requires_grad and not w.requires_grad:
            raise ValueError("information must be differentiable in the time. Write it in torch.")
        return w.to(times)

    return checked


def _derivative(values: Tensor, times: Tensor, again: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(times)
    return torch.autograd.grad(values.sum(), times, create_graph=again, materialize_grads=True)[0]
