"""One call from a model to the next runs."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._random import resolve_seed
from gp_acq.acquisition.mice import MICE
from gp_acq.covariance import read_model, read_runs
from gp_acq.covariance.emulator import Runs
from gp_acq.domains import Domain, Pool, among, row_labels
from gp_acq.optim.criteria import ON_A_GRID, check_options, draw_grid, make_criterion
from gp_acq.optim.feasible import Feasible, NoRoom
from gp_acq.optim.search import maximize
from gp_acq.optim.select import extra_pending, pick_greedily


@torch.inference_mode(False)
def suggest(
    model: Model,
    domain: Any,
    q: int = 1,
    *,
    criterion: str | AcquisitionFunction = "imse",
    integrator: str = "auto",
    measure: Any = None,
    gamma: float | None = None,
    sequential: bool = True,
    X_pending: Tensor | None = None,
    seed: int | None = None,
    num_restarts: int = 8,
    raw_samples: int | None = None,
    max_steps: int | None = None,
    **keywords: Any,
) -> Tensor:
    """Say where to run next.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        domain: Where runs may go: a domain, or `2 x d` bounds. From a `Pool`, rows that are
            already run or pending are not picked.
        q: How many runs to place.
        criterion: `"imse"`, `"alc"`, `"alm"`, `"mice"`, `"mi"`, or a built acquisition function.
            For MICE and MI a fresh maximin grid is drawn for each pick, and only it is searched.
        integrator: How IMSE is integrated. See `make_criterion`.
        measure: Where accuracy matters, if not in `domain`.
        gamma: Between 0 and 1. Each new point keeps γ·h from the runs made, those pending and the
            rest of its batch. h is the `fill_distance` of the runs made and pending.
        sequential: Whether to place the points one at a time, or else all jointly. Picks from a
            `Pool` or a grid are always made one at a time.
        X_pending: `k x d` runs under way.
        seed: Makes the result repeat, and leaves the global generator alone.
        num_restarts: How many starting points the optimizer gets.
        raw_samples: From how many points they are chosen. The default grows with the design.
        max_steps: The most optimizer steps from each start. The default is to converge.
        **keywords: Go to the criterion, as in `make_criterion`.

    Returns:
        `q x d` points, with the model's dtype and device.
    """
    runs, seed, q = read_runs(model), resolve_seed(seed), as_count(q, "q")
    domain, num_restarts = runs.domain(domain), as_count(num_restarts, "num_restarts")
    given = runs.pending(X_pending)
    pending = runs.taken(domain.dim, given, made=False)
    if isinstance(criterion, AcquisitionFunction):
        if keywords or measure is not None or integrator != "auto":
            raise ValueError(
                "A built criterion takes no further options. Give them when you build it."
            )
        feasible = feasible_set(runs, domain, gamma, pending, criterion)
    else:
        check_options(criterion, integrator, measure, keywords)
        feasible = feasible_set(runs, domain, gamma, pending)
        if criterion in ON_A_GRID:
            return _from_fresh_grids(
                model, ON_A_GRID[criterion], feasible, q, given, seed, keywords
            )
        options = {"integrator": integrator, "measure": measure, "q": q, "seed": seed}
        criterion = make_criterion(model, domain, criterion, X_pending=given, **options, **keywords)
        pending = pending[:0]
    if raw_samples is None:  # With few inputs there is about one local maximum for each run.
        raw_samples = min(max(256, 2 * len(feasible.taken)), 2048 if domain.dim <= 4 else 512)
    search = partial(
        maximize,
        criterion,
        num_restarts=num_restarts,
        raw_samples=as_count(raw_samples, "raw_samples"),
        max_steps=None if max_steps is None else as_count(max_steps, "max_steps"),
    )

    with extra_pending(criterion) as add:
        if len(pending):
            add(pending.to(runs.dtype))
        if isinstance(criterion, MICE):
            return _from_grid(criterion, feasible, q)
        if isinstance(domain, Pool):
            return _from_rows(criterion, domain.points, feasible, q)
        # The starts get other seeds than the integration points, on which they would be overrated.
        if sequential and q > 1:
            # Greedy picks pack badly. If they run out of room, a joint search may still find it.
            with suppress(NoRoom), extra_pending(criterion) as add_pick:
                left, picks = copy(feasible), list[Tensor]()
                for i in range(q):
                    if picks:
                        add_pick(picks[-1])
                        left.take(picks[-1])
                    picks.append(search(left, 1, seed=seed + 1 + i))
                return torch.cat(picks)
        return search(feasible, q, seed=seed + 1)


def feasible_set(
    runs: Runs,
    domain: Domain,
    gamma: float | None,
    pending: Tensor | None = None,
    acqf: AcquisitionFunction | None = None,
) -> Feasible:
    """Where new runs may go, given those made, those `pending` and those pending in `acqf`."""
    if gamma is not None and runs.X is None:
        raise ValueError("gamma needs the model's training inputs, which this model does not keep.")
    taken = runs.taken(domain.dim, pending)
    if (own := getattr(acqf, "X_pending", None)) is not None:
        taken = torch.cat([taken, runs.taken(domain.dim, own.to(taken), made=False)])
    return Feasible(domain, taken, gamma, runs.dtype)


def _from_rows(acqf: AcquisitionFunction, rows: Tensor, feasible: Feasible, q: int) -> Tensor:
    """Pick q of the `N x d` rows that are not yet taken."""
    domain = feasible.domain
    rows = rows.to(feasible.taken.device, feasible.dtype)
    rows = rows[~among(rows, feasible.runs, domain.bounds.dtype)]
    if q > (available := len(row_labels(rows).unique())):
        raise ValueError(
            f"Cannot pick {q} points: {available} distinct candidates are in the domain and not "
            "yet run or pending. Lower q or add candidates."
        )
    U = domain.to_unit(rows.to(feasible.taken))
    apart = feasible.apart(U)
    rows, U = rows[apart], U[apart]
    labels = row_labels(rows)
    picks = pick_greedily(
        acqf, rows, q, lambda i: feasible.apart(U, U[i, None]) & (labels != labels[i])
    )
    if len(picks) < q:
        raise feasible.no_room()
    return rows[picks]


def _from_grid(acqf: MICE, feasible: Feasible, q: int) -> Tensor:
    grid = acqf.grid.to(feasible.dtype)
    return _from_rows(acqf, grid[feasible.domain.contains(grid)], feasible, q)


def _from_fresh_grids(
    model: Model,
    build: Callable[..., MICE],
    feasible: Feasible,
    q: int,
    pending: Tensor | None,
    seed: int,
    keywords: dict[str, Any],
) -> Tensor:
    domain, size, picks = feasible.domain, keywords.pop("num_points", None), list[Tensor]()
    shared = {name: keywords.get(name) for name in ("noise", "trend", "posterior_transform")}
    runs, _ = reading = read_model(model, **shared)
    for i in range(q):
        grid = draw_grid(domain, feasible.runs, size, seed + i)
        if feasible.radius and not feasible.apart(domain.to_unit(grid)).any():
            holes = feasible.holes[feasible.apart(feasible.holes)][:8]
            grid = torch.cat([grid, domain.from_unit(holes)])
        waiting = torch.cat([runs.taken(domain.dim, pending, made=False), *picks])
        acqf = build(
            model, grid.to(feasible.dtype), X_pending=waiting, _reading=reading, **keywords
        )
        picks.append(_from_grid(acqf, feasible, 1))
        feasible.take(picks[-1])
    return torch.cat(picks)
