"""One call from a model to the next runs."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack, cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._random import resolve_seed
from gp_acq._threads import threads_for
from gp_acq._torch import constant
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.mice import MICE
from gp_acq.covariance import Snapshot
from gp_acq.domains import Domain, among, row_labels
from gp_acq.optim.criteria import ON_A_GRID, draw_grid, make_criterion
from gp_acq.optim.feasible import Feasible
from gp_acq.optim.options import Options, check_options, given_options
from gp_acq.optim.repeats import best_row, with_repeats
from gp_acq.optim.search import Effort, maximize
from gp_acq.optim.select import extra_pending, pick_greedily, unwrapped

_JOINT_STEPS = 10
_SCREENED_STEPS = 12  # Screening saves the time for these.
_SCREENS_FROM = 300  # With so many runs, few raw points fall into the deepest gaps between them.


@constant()
def suggest(
    model: Model | Snapshot,
    domain: Any,
    q: int = 1,
    *,
    criterion: str | AcquisitionFunction = "imse",
    integrator: str = "auto",
    measure: Any = None,
    gamma: float | None = None,
    repeat: bool = False,
    sequential: bool | None = None,
    X_pending: Tensor | None = None,
    seed: int | None = None,
    num_restarts: int = 8,
    raw_samples: int | None = None,
    max_steps: int | None = None,
    **options: Unpack[Options],
) -> Tensor:
    """Say where to run next.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        domain: Where runs may go: a domain, or `2 x d` bounds. From a `Pool`, rows that are
            already run or pending are picked only with `repeat`.
        q: How many runs to place.
        criterion: A name that `make_criterion` takes, or a built acquisition function.
            For MICE and MI a fresh maximin grid is drawn for each pick, and only it is searched.
        integrator: How IMSE is integrated. See `make_criterion`.
        measure: Where accuracy matters, if not in `domain`.
        gamma: Between 0 and 1. Each new point keeps γ·h from the runs made, those pending and the
            rest of its batch. h is the `fill_distance` of the runs made and pending. If the batch
            runs out of room, h is measured again with the points placed so far.
        repeat: Whether to run a point again if that gains within 3% of a new one, whatever `gamma`
            says. With noise this keeps the model small.
        sequential: `True` searches for one point at a time, and `False` for all jointly. The
            default is much faster than either: it picks them one at a time from `raw_samples`
            points, and then moves them together for about 10 steps. Picks from a `Pool` or a grid
            are always made one at a time.
        X_pending: `k x d` runs under way.
        seed: Makes the result repeat, and leaves the global generator alone.
        num_restarts: How many starting points the optimizer gets.
        raw_samples: From how many points they are chosen. The default grows with the design.
        max_steps: The most optimizer steps from each start. The default is to converge.
        **options: For the criterion, as in `make_criterion`.

    Returns:
        `q x d` points, with the model's dtype and device.

    Example:
        >>> round(suggest(model, box, seed=0).item(), 1)
        0.6
        >>> suggest(model, box, q=4, gamma=0.5, seed=0).shape
        torch.Size([4, 1])
    """
    given = given_options(options, "suggest")
    snapshot = Snapshot.of(model)
    seed = resolve_seed(seed)
    q = as_count(q, "q")
    domain = snapshot.domain(domain)
    pending = snapshot.pending(X_pending)
    effort = Effort.checked(num_restarts, raw_samples, max_steps)

    with threads_for(snapshot.size + q):
        if isinstance(criterion, AcquisitionFunction):
            if given or measure is not None or integrator != "auto":
                raise ValueError(
                    "A built criterion takes no further options. Give them when you build it."
                )
            acqf = criterion
            feasible = feasible_set(snapshot, domain, gamma, pending, acqf)
        else:
            check_options(criterion, integrator, measure, given, domain)
            feasible = feasible_set(snapshot, domain, gamma, pending)
            if criterion in ON_A_GRID and not repeat:
                return _from_fresh_grids(ON_A_GRID[criterion], feasible, q, pending, seed, given)
            given |= {"integrator": integrator, "measure": measure, "q": q, "seed": seed}
            acqf = make_criterion(snapshot, domain, criterion, X_pending=pending, **given)
            pending = None  # The criterion holds them now.

        if repeat and (isinstance(acqf, MICE) or not isinstance(acqf, Criterion)):
            raise ValueError("repeat needs one of gp_acq's criteria, other than MICE and MI.")
        with extra_pending(acqf) as add:
            if pending is not None and len(pending):
                add(snapshot.taken(domain.dim, pending, made=False).to(snapshot.dtype))
            place: Callable[[int], Tensor]
            if isinstance(acqf, MICE):
                place = partial(_from_grid, acqf, feasible)
            elif domain.points is not None:
                place = partial(_from_rows, acqf, domain.points, feasible)
            else:
                place = _searcher(acqf, feasible, q, sequential, effort, seed)
            if repeat:
                place = partial(_or_again, cast(Criterion, acqf), feasible, place)
            return _in_rounds(place, feasible, q, add)


def _or_again(
    acqf: Criterion, feasible: Feasible, place: Callable[[int], Tensor], q: int
) -> Tensor:
    """What `place` gives, or a repeat of an earlier run where that gains nearly as much."""
    rows = feasible.domain.points
    X = place(q) if rows is None else best_row(acqf, rows, feasible)
    return with_repeats(acqf, X, feasible)


def _searcher(
    acqf: AcquisitionFunction,
    feasible: Feasible,
    q: int,
    sequential: bool | None,
    effort: Effort,
    seed: int,
) -> Callable[[int], Tensor]:
    """A continuous search for some of the points that are left of `q`."""
    domain = feasible.domain
    if sequential is None:
        has_updates = isinstance(acqf, Criterion) and acqf.greedy(domain.bounds) is not None
        sequential = q == 1 or not has_updates
        if not sequential:
            raw_samples = effort.raw_samples or max(512, min(32 * q, 2048))
            screens = effort.raw_samples is None and len(feasible.taken) >= _SCREENS_FROM
            steps = _SCREENED_STEPS if screens else _JOINT_STEPS
            effort = Effort(
                num_restarts=1,
                raw_samples=raw_samples,
                max_steps=effort.max_steps or steps,
                screens=screens,
            )
    if effort.raw_samples is None:
        # With few inputs there is about one local maximum for each run.
        most = 2048 if domain.dim <= 4 else 512
        effort = effort._replace(raw_samples=min(max(256, 2 * len(feasible.taken)), most))

    def search(left: int) -> Tensor:
        size = 1 if sequential else left
        # The starts get other seeds than the integration points, which would overrate them.
        return maximize(acqf, feasible, size, effort, seed=seed + 1 + q - left)

    return search


def feasible_set(
    snapshot: Snapshot,
    domain: Domain,
    gamma: float | None,
    pending: Tensor | None = None,
    acqf: AcquisitionFunction | None = None,
) -> Feasible:
    """Where new runs may go, given those made, those `pending` and those pending in `acqf`."""
    own = snapshot.pending(getattr(unwrapped(acqf)[0], "X_pending", None))
    waiting = [snapshot.taken(domain.dim, X, made=False) for X in (pending, own)]
    return Feasible(snapshot, domain, torch.cat(waiting), gamma)


def _in_rounds(
    place: Callable[[int], Tensor], feasible: Feasible, q: int, add: Callable[[Tensor], None]
) -> Tensor:
    """Call `place` with the number of points that are left, with those placed as pending."""
    rounds = [place(q)]
    while left := q - sum(map(len, rounds)):
        add(rounds[-1])
        feasible.take(rounds[-1])
        rounds.append(place(left))
    return torch.cat(rounds)


def _from_rows(acqf: AcquisitionFunction, rows: Tensor, feasible: Feasible, q: int) -> Tensor:
    """Pick q of the `N x d` rows that are not yet taken, or as many as γ leaves room for."""
    domain = feasible.domain
    rows = rows.to(feasible.taken.device, feasible.dtype)
    rows = rows[~among(rows, feasible.runs, domain.bounds.dtype)]
    if q > (available := len(row_labels(rows).unique())):
        raise ValueError(
            f"Cannot pick {q} points: {available} distinct candidates are in the domain and not "
            "yet run or pending. Lower q or add candidates."
        )
    U = domain.to_unit(rows.to(feasible.taken))
    if not feasible.apart(U).any():
        has_room = feasible.shrink() and feasible.apart(U).any()
        if not has_room:
            raise feasible.no_room()
    apart = feasible.apart(U)
    rows, U = rows[apart], U[apart]
    labels = row_labels(rows)

    def leaves(i: int) -> Tensor:
        return feasible.apart(U, U[i, None]) & (labels != labels[i])

    return rows[pick_greedily(acqf, rows, q, leaves)]


def _from_grid(acqf: MICE, feasible: Feasible, q: int) -> Tensor:
    grid = acqf.grid.to(feasible.dtype)
    return _from_rows(acqf, grid[feasible.domain.contains(grid)], feasible, q)


def _from_fresh_grids(
    build: Callable[..., MICE],
    feasible: Feasible,
    q: int,
    pending: Tensor | None,
    seed: int,
    options: dict[str, Any],
) -> Tensor:
    """Pick q points by MICE or MI, each from a grid that is drawn for it alone."""
    snapshot, domain = feasible.snapshot, feasible.domain
    size = options.pop("num_points", None)
    waiting = [snapshot.taken(domain.dim, pending, made=False)]

    def pick(left: int) -> Tensor:
        grid = snapshot.snap(draw_grid(domain, feasible.runs, size, seed + q - left))
        if not feasible.apart(domain.to_unit(grid)).any():  # Only the deepest holes have room.
            grid = torch.cat([grid, feasible.points(feasible.sample(8, seed)).to(grid)])
        acqf = build(snapshot, grid.to(feasible.dtype), X_pending=torch.cat(waiting), **options)
        return _from_grid(acqf, feasible, 1)

    return _in_rounds(pick, feasible, q, lambda X: waiting.append(X.to(snapshot.like)))
