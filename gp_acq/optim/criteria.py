"""From the name of a criterion to the criterion, with its points drawn from a domain."""

from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_count, check_choice
from gp_acq._linalg import nearest
from gp_acq._random import generator, resolve_seed
from gp_acq.acquisition.alc import ALC
from gp_acq.acquisition.alm import ALM
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.mice import MICE, MutualInformation
from gp_acq.covariance import read_runs
from gp_acq.domains import Box, Domain, Pool, among
from gp_acq.optim.integrator import make_imse

CRITERIA = ("imse", "alc", "alm", "mice", "mi")
ON_A_GRID: dict[str, type[MICE]] = {"mice": MICE, "mi": MutualInformation}


def make_criterion(
    model: Model,
    domain: Any,
    criterion: str = "imse",
    *,
    integrator: str = "auto",
    measure: Any = None,
    q: int = 1,
    seed: int | None = None,
    **keywords: Any,
) -> Criterion:
    """Build the acquisition function that `suggest` would use.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        domain: A domain or `2 x d` bounds.
        criterion: `"imse"`, `"alc"`, `"alm"`, `"mice"` or `"mi"`.
        integrator: How IMSE is integrated: `"sample"`, `"hsgp"`, `"exact"`, or `"auto"` for the
            cheapest that is accurate for this model and domain.
        measure: Where accuracy matters, if not in `domain`. For IMSE and ALC.
        q: How many runs it will place. More runs need more integration points.
        seed: Seeds the integration points or the grid.
        **keywords: Go to the criterion: `X_pending`, `noise`, `trend`, `posterior_transform`,
            `log`, and its own. `num_points` sets the number of integration, reference or grid
            points.
    """
    check_options(criterion, integrator, measure, keywords)
    runs, seed, q = read_runs(model), resolve_seed(seed), as_count(q, "q")
    domain = runs.domain(domain)
    if criterion == "alm":
        return ALM(model, **keywords)
    if criterion in ON_A_GRID:
        pending = runs.pending(keywords.get("X_pending"))
        grid = draw_grid(
            domain, runs.taken(domain.dim, pending), keywords.pop("num_points", None), seed
        )
        return ON_A_GRID[criterion](model, grid, **keywords)
    measure = domain if measure is None else runs.domain(measure, "measure")
    if criterion == "alc":
        return ALC._drawn(model, domain=measure, seed=seed, _planned=q, **keywords)
    return make_imse(
        model, measure, integrator, bounds=domain.bounds, planned=q, seed=seed, **keywords
    )


def check_options(criterion: str, integrator: str, measure: Any, keywords: dict[str, Any]) -> None:
    """Refuse an option that the criterion would ignore."""
    check_choice(criterion, "criterion", CRITERIA)
    if own := {"mc_points", "reference_points", "weights", "grid"} & set(keywords):
        raise ValueError(
            f"{own.pop()} is drawn from the domain here. Pass measure=Pool(points, weights), or "
            "build the criterion and pass it as `criterion`."
        )
    if "fixed_features" in keywords:
        raise ValueError("To fix an input, give it equal bounds, and the full box as `measure`.")
    if criterion == "alm" and "num_points" in keywords:
        raise ValueError("'alm' draws no points, so drop num_points.")
    if criterion != "imse" and integrator not in ("auto", "sample"):
        raise ValueError(f"integrator={integrator!r} is for IMSE only, not for {criterion!r}.")
    if criterion not in ("imse", "alc") and measure is not None:
        raise ValueError(f"{criterion!r} integrates nothing, so drop `measure` or use 'imse'.")


def draw_grid(domain: Domain, taken: Tensor, size: int | None, seed: int) -> Tensor:
    """Of several Latin hypercubes, the one that keeps farthest from the runs `taken`.

    This is step 3 of Beck and Guillas's algorithm. Other domains than a box use their own samples
    for the hypercubes, and a `Pool` is used whole, less the runs, if it is small enough.
    """
    random, design = generator(seed), domain.to_unit(taken)
    if isinstance(domain, Pool):
        points = domain.points.to(taken)
        points = points[~among(points, taken, domain.points.dtype)]
        if len(points) == 0:
            raise ValueError("Every point of the Pool is already run or pending.")
        return Pool(points).quadrature(as_count(size or 2048, "num_points"), seed)[0]
    size = 300 if size is None else as_count(size, "num_points")

    def draw() -> Tensor:
        if not isinstance(domain, Box):
            return domain.sample(
                size, int(torch.randint(2**31, (), generator=random, device="cpu"))
            )
        noise = torch.rand(2, size, domain.dim, generator=random, dtype=torch.float64, device="cpu")
        return domain.from_unit(((noise[0].argsort(0) + noise[1]) / size).to(taken))

    grids = (draw().to(taken) for _ in range(16))
    return max(grids, key=lambda grid: nearest(domain.to_unit(grid), design)[0].min().item())
