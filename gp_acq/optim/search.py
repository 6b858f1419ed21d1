"""Continuous search for the best batch in a feasible set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._random import generator
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.imse import IMSE
from gp_acq.optim.ascent import Pace, climb, climb_within
from gp_acq.optim.feasible import Feasible
from gp_acq.optim.select import objective_at, pick_greedily


class Effort(NamedTuple):
    """How hard to search. The first three are `suggest`'s keywords."""

    num_restarts: int
    raw_samples: int | None
    max_steps: int | None
    screens: bool = False
    """Whether most raw points are taken from where the variance is high."""

    @classmethod
    def checked(cls, num_restarts: int, raw_samples: int | None, max_steps: int | None) -> Self:
        """From what a user gave."""
        return cls(
            as_count(num_restarts, "num_restarts"),
            None if raw_samples is None else as_count(raw_samples, "raw_samples"),
            None if max_steps is None else as_count(max_steps, "max_steps"),
        )


@dataclass
class _InUnitCube:
    """A criterion on the unit cube, divided by a `unit`, so that no search depends on units."""

    acqf: AcquisitionFunction
    feasible: Feasible
    unit: float = 1.0
    valid: bool = False
    """Whether points are snapped first, so that only the continuous inputs have a gradient."""

    def __call__(self, U: Tensor) -> Tensor:
        return objective_at(self.acqf, self.points(U)).to(U) / self.unit

    def points(self, U: Tensor) -> Tensor:
        X = self.feasible.domain.from_unit(U)
        X = self.feasible.domain.snap(X) if self.valid else X
        return X if isinstance(self.acqf, Criterion) else X.to(self.feasible.dtype)


def maximize(
    acqf: AcquisitionFunction,
    feasible: Feasible,
    q: int,
    effort: Effort,
    seed: int,
) -> Tensor:
    """The best batch found, in the user's units: `q x d`, or fewer if γ leaves no room for q.

    The first search covers the whole box. Only if it ends where runs may not go does a projected
    ascent follow, so a constraint that does not bind costs almost nothing.
    """
    objective = _InUnitCube(acqf, feasible)
    inside = _raw_points(acqf, feasible, q, effort, seed)
    starts, start_values = starting_points(acqf, feasible, inside, q, effort.num_restarts, seed)
    q = starts.shape[1]
    if q > 1 and isinstance(acqf, Criterion):
        # A large batch removes nearly all the variance wherever it goes, so its gain hardly
        # varies. Measure progress against what its last point adds, or the search stops at once.
        last = start_values[0] - objective(starts[:1, :-1])
        objective.unit = min(max(q * abs(last.item()), 1e-9), 1.0)
    start_values = start_values / objective.unit

    pace = _pace(feasible, q, effort.max_steps, level=start_values[0].item())
    ends = feasible.snapped(climb(objective, starts, feasible.top, pace))
    if feasible.domain.snaps:  # The ends have moved, and a start may be nearer to the best.
        snapping = replace(objective, valid=True)
        ends = feasible.snapped(climb(snapping, torch.cat([ends, starts]), feasible.top, pace))
        starts, start_values = starts.repeat(2, 1, 1), start_values.repeat(2)
    values, allowed = objective(ends), feasible.allows(ends).all(-1)
    U = torch.cat([ends[allowed], starts])
    found = torch.cat([values[allowed], start_values])

    blocked = ~allowed & (values > found.max())
    if blocked.any():
        repair = feasible.repairer(inside, seed)
        repaired = repair(ends[blocked])
        works = feasible.allows(repaired).all(-1)[:, None, None]
        origins = torch.where(works, repaired, starts[blocked])
        climbed = climb_within(objective, origins, feasible.top, repair, feasible.allows)
        U, found = torch.cat([U, climbed]), torch.cat([found, objective(climbed)])
    return feasible.points(U[found.nan_to_num(-torch.inf).argmax()])


def _raw_points(
    acqf: AcquisitionFunction, feasible: Feasible, q: int, effort: Effort, seed: int
) -> Tensor:
    """Allowed points of the unit cube, from which the starts are picked."""
    count = max(effort.raw_samples or 0, 16 * q)
    hints = acqf.starts if isinstance(acqf, Criterion) else None
    if effort.screens and hints is None and isinstance(acqf, IMSE):
        # A variance costs far less than a gain, so look at many points and score few.
        hints = acqf.uncertain_points(count // 2, among=4 * count, seed=seed)
        count = count // 4 + 1
    return feasible.sample(count, seed, hints)


def _pace(feasible: Feasible, q: int, max_steps: int | None, level: float) -> Pace:
    free = max(int((feasible.top > 0).sum()), 1)
    spacing = (len(feasible.taken) + q) ** (-1 / free)
    return Pace(
        steps=max_steps or 200 + 10 * q,
        # A point stops once a step adds under 2e-5 of the gain. A batch moves more slowly.
        tolerance=2e-5 if q == 1 else 2e-7,
        width=0.7 * spacing * math.sqrt(q),  # Each point has a q-th part in the gain.
        level=level if math.isfinite(level) else 0.0,
    )


def starting_points(
    acqf: AcquisitionFunction, feasible: Feasible, inside: Tensor, q: int, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Up to `count` allowed batches of the points `inside`, best first, and their values.

    Each has q points, or as many as were found room for.
    """
    objective = _InUnitCube(acqf, feasible)
    batches = inside.unsqueeze(1)
    if q > 1:
        random = generator(seed)

        def leaves(i: int) -> Tensor:
            return feasible.apart(inside, inside[i, None]) & (inside != inside[i]).any(-1)

        # Random batches make poor starts when q is large, so the first is greedy.
        picks = [pick_greedily(acqf, objective.points(inside), q, leaves)]
        picks += [_scatter(len(inside), q, leaves, random) for _ in range(2 * count - 2)]
        most = max(map(len, picks))
        batches = torch.stack([inside[pick] for pick in picks if len(pick) == most])
        allowed = feasible.allows(batches).all(-1)
        batches = batches[allowed] if allowed.any() else batches[:, :1]  # Rounding can spoil them.
    values = objective(batches)
    if values.isnan().all():
        raise ValueError(f"{type(acqf).__name__} is NaN at every starting point.")
    values, best = values.nan_to_num(-torch.inf).topk(min(count, len(values)))
    return batches[best], values


def _scatter(n: int, q: int, leaves: Callable[[int], Tensor], random: torch.Generator) -> list[int]:
    """Up to q of n points at random, each among those that the earlier ones leave open."""
    order = torch.randperm(n, generator=random, device="cpu")
    picks: list[int] = []
    while len(order) and len(picks) < q:
        picks.append(int(order[0]))
        order = order[leaves(picks[-1]).cpu()[order]]
    return picks
