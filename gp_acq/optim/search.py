"""Continuous search for the best batch in a feasible set."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from torch import Tensor
from torch.nn.functional import normalize

from gp_acq._random import generator
from gp_acq._torch import on_device
from gp_acq.acquisition.base import Criterion
from gp_acq.optim.feasible import Feasible
from gp_acq.optim.select import log_or_value, pick_greedily


class _Scaled(AcquisitionFunction):
    """A criterion on the unit cube, less an `offset` and divided by a `unit`.

    The optimizer then takes the same steps whatever the units of the inputs and the outcome.
    """

    def __init__(self, acqf: AcquisitionFunction, feasible: Feasible) -> None:
        super().__init__(acqf.model)
        self.acqf, self.feasible, self.offset, self.unit = acqf, feasible, 0.0, 1.0

    def forward(self, U: Tensor) -> Tensor:
        return (log_or_value(self.acqf, self.points(U)).to(U) - self.offset) / self.unit

    def points(self, U: Tensor) -> Tensor:
        X = self.feasible.domain.from_unit(U)
        return X if isinstance(self.acqf, Criterion) else X.to(self.feasible.dtype)


def maximize(
    acqf: AcquisitionFunction,
    feasible: Feasible,
    q: int,
    *,
    num_restarts: int,
    raw_samples: int,
    max_steps: int | None,
    seed: int,
) -> Tensor:
    """The best `q x d` batch found, in the user's units.

    BoTorch's L-BFGS-B searches the whole box. Only if it ends where runs may not go does a
    projected ascent follow, so a constraint that does not bind costs almost nothing.
    """
    objective = _Scaled(acqf, feasible)
    inside = feasible.sample(max(raw_samples, 16 * q), seed)
    starts, start_values = starting_points(acqf, feasible, inside, q, num_restarts, seed)
    objective.offset = start_values.max().item()
    if q > 1 and isinstance(acqf, Criterion):
        # A large batch removes nearly all the variance wherever it goes, so its gain hardly
        # varies. Measure progress against what its last point adds, or the search stops at once.
        with torch.no_grad():
            last = -objective(starts[:1, :-1]).item()
        objective.unit = min(max(q * abs(last), 1e-9), 1.0)
    with _stalls_ignored(), on_device(starts.device), torch.enable_grad():
        ends, values = gen_candidates_scipy(
            starts,
            objective,
            lower_bounds=torch.zeros_like(feasible.top),
            upper_bounds=feasible.top,
            # A point stops once a step adds under 2e-5 of the gain. A batch moves more slowly.
            options={"maxiter": max_steps or 200 + 10 * q, "factr": 1e11 if q == 1 else 1e9},
        )
    ends = ends.detach()
    allowed = feasible.allows(ends).all(-1)
    U = torch.cat([ends[allowed], starts])
    found = torch.cat([values[allowed], (start_values - objective.offset) / objective.unit])
    if (blocked := ~allowed & (values > found.max())).any():
        repair = feasible.repairer(inside, seed)
        repaired = repair(ends[blocked])
        works = feasible.allows(repaired).all(-1)[:, None, None]
        origins = torch.where(works, repaired, starts[blocked])
        climbed, heights = _ascend(objective, origins, feasible, repair)
        U, found = torch.cat([U, climbed]), torch.cat([found, heights])
    return feasible.points(U[found.nan_to_num(-torch.inf).argmax()])


@contextmanager
def _stalls_ignored() -> Iterator[None]:
    """A line search that stalls on rounding has still improved on its start.

    BoTorch overrides any filter for its warning about that, so catch all and repeat the others.
    """
    with warnings.catch_warnings(record=True) as caught:
        yield
    for w in caught:
        if w.category is not OptimizationWarning:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)


@torch.no_grad()
def starting_points(
    acqf: AcquisitionFunction, feasible: Feasible, inside: Tensor, q: int, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Up to `count x q x d` allowed batches of the points `inside`, best first, and values."""
    objective = _Scaled(acqf, feasible)
    batches = inside.unsqueeze(1)
    if q > 1:
        random = generator(seed)

        def leaves(i: int) -> Tensor:
            return feasible.apart(inside, inside[i, None]) & (inside != inside[i]).any(-1)

        # Random batches make poor starts when q is large, so add a greedy one.
        picks = [pick_greedily(acqf, objective.points(inside), q, leaves)]
        picks += [_scatter(len(inside), q, leaves, random) for _ in range(2 * count)]
        batches = inside[[pick for pick in picks if len(pick) == q],].reshape(
            -1, q, inside.shape[1]
        )
        batches = batches[feasible.allows(batches).all(-1)] if len(batches) else batches
        if len(batches) == 0:
            raise feasible.no_room()
    values = objective(batches)
    if values.isnan().all():
        raise ValueError(f"{type(acqf).__name__} is NaN at every starting point.")
    values, best = values.nan_to_num(-torch.inf).topk(min(count, len(values)))
    return batches[best], values


def _scatter(n: int, q: int, leaves: Callable[[int], Tensor], random: torch.Generator) -> list[int]:
    """Up to q of n points at random, each among those that the earlier ones leave open."""
    order, picks = torch.randperm(n, generator=random, device="cpu"), list[int]()
    while len(order) and len(picks) < q:
        picks.append(int(order[0]))
        order = order[leaves(picks[-1]).cpu()[order]]
    return picks


def _ascend(
    objective: _Scaled, U: Tensor, feasible: Feasible, repair: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Projected gradient ascent from `b x q x d` allowed batches. It tries four steps at a time."""
    step, rows = U.new_full((len(U),), 0.05), torch.arange(len(U), device=U.device)
    multiples = U.new_tensor([0.1, 0.4, 1.0, 2.5])
    stalled = 0
    for _ in range(30 + 5 * U.shape[1]):
        with torch.enable_grad():
            values = objective(U.requires_grad_())
            (gradient,) = torch.autograd.grad(values.sum(), U)
        U, values = U.detach(), values.detach()
        blocked = (U == 0) & (gradient < 0) | (U == feasible.top) & (gradient > 0)
        direction = normalize((gradient * ~blocked).flatten(1), eps=1e-30).view_as(U)
        lengths = multiples[:, None] * step
        trials = repair(U + lengths[..., None, None] * direction)
        # A point that could not be repaired stays where it was, and the others still move.
        trials = torch.where(feasible.allows(trials).unsqueeze(-1), trials, U)
        with torch.no_grad():
            heights = objective(trials.flatten(0, 1)).reshape(lengths.shape)
        heights, best = heights.where(feasible.allows(trials).all(-1), -torch.inf).max(0)
        better = heights > values
        stalled = 0 if (heights > values + 1e-4).any() else stalled + 1
        U = torch.where(better[:, None, None], trials[best, rows], U)
        values, step = values.where(~better, heights), lengths[best, rows].where(better, step / 4)
        if stalled == 3:
            break
    return U, values
