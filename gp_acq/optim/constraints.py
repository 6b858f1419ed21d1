"""γ-stabilizing for those who call BoTorch's `optimize_acqf` themselves."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._linalg import nearest
from gp_acq._random import resolve_seed
from gp_acq._torch import constant
from gp_acq.covariance import Snapshot
from gp_acq.optim.search import starting_points
from gp_acq.optim.select import unwrapped
from gp_acq.optim.suggest import feasible_set


@constant()
def gamma_constraints(
    acqf: AcquisitionFunction,
    bounds: Any,
    gamma: float,
    *,
    q: int = 1,
    num_restarts: int = 8,
    seed: int | None = None,
) -> dict[str, Any]:
    """The keywords that make a joint `optimize_acqf` keep new points γ·h from all other runs.

    BoTorch then uses SLSQP, which is several times slower than `suggest` with `gamma`.

    Args:
        acqf: The criterion. Its model's runs and its pending points set h and are kept away from.
        bounds: `2 x d` bounds, or a domain that fills its box.
        gamma: Between 0 and 1.
        q: The size of the batch.
        num_restarts: How many starting points to give.
        seed: Seeds the starting points.

    Returns:
        `nonlinear_inequality_constraints`, and feasible `batch_initial_conditions`.

    Example:
        >>> from botorch.optim import optimize_acqf
        >>> acqf = IMSE(model, domain=box)
        >>> x, _ = optimize_acqf(acqf, box.bounds, 1, 8, **gamma_constraints(acqf, box, 0.5))
        >>> bool((X - x).abs().min() >= 0.5 * fill_distance(X, box))
        True
    """
    snapshot = Snapshot(unwrapped(acqf)[0].model)
    seed = resolve_seed(seed)
    q = as_count(q, "q")
    box = snapshot.domain(bounds, "bounds")
    if not box.fills_box:
        raise ValueError(f"optimize_acqf searches a box. For a {type(box).__name__}, use suggest.")
    feasible = feasible_set(snapshot, box, gamma, acqf=acqf)
    # SLSQP may end a little inside a constraint, so it gets a slightly larger distance to keep.
    feasible.radius += (100 if feasible.dtype == torch.float64 else 2) * feasible.margin
    radius = feasible.radius
    count = as_count(num_restarts, "num_restarts")
    inside = feasible.sample(max(256, 16 * q), seed)
    starts = starting_points(acqf, feasible, inside, q, count, seed)[0]
    if starts.shape[1] < q:
        raise feasible.no_room()

    def from_runs(x: Tensor) -> Tensor:
        return nearest(box.to_unit(x.to(inside)), feasible.taken)[0].to(x) / radius - 1

    def between(i: int, j: int) -> Any:
        return lambda X: (box.to_unit(X[i]) - box.to_unit(X[j])).norm() / radius - 1

    # BoTorch's flag says whether a constraint takes one point, or else the whole batch.
    pairs = [(between(i, j), False) for i in range(q) for j in range(i)]
    starts = starts[torch.arange(count, device=starts.device) % len(starts)]  # Repeat if too few.
    return {
        "nonlinear_inequality_constraints": [(from_runs, True), *pairs],
        "batch_initial_conditions": feasible.points(starts),
    }
