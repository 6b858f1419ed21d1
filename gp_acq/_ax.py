"""The criteria in Ax: BoTorch input constructors, which need no Ax, and Ax's storage."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.exceptions import BotorchWarning
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_count, as_tensor
from gp_acq._random import resolve_seed
from gp_acq.acquisition.alc import ALC
from gp_acq.acquisition.alm import ALM
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.exact_imse import ExactIMSE
from gp_acq.acquisition.hsgp_imse import HSGPIMSE
from gp_acq.acquisition.imse import IMSE
from gp_acq.acquisition.mice import MICE, MutualInformation
from gp_acq.covariance import read_runs
from gp_acq.covariance.emulator import Runs
from gp_acq.domains import Box, Domain, Pool, distinct
from gp_acq.optim.criteria import draw_grid

# Each criterion, and its argument that says where accuracy matters.
_MEASURES: dict[type[Criterion], str | None] = {
    IMSE: "domain",
    HSGPIMSE: "domain",
    ExactIMSE: "domain",
    ALC: "reference_points",
    ALM: None,
    MICE: "grid",
    MutualInformation: "grid",
}
# Ax sends these to every acquisition function. They describe an optimum, and criteria seek none.
_UNUSED = ("training_data", "X_baseline", "ref_point", "objective_thresholds", "constraints_tuple")


def register_with_ax() -> None:
    """Let Ax save and load experiments that use the criteria, as JSON or in a database.

    Call it before you save, and again in each process that loads. Calling it twice does no harm.
    Generating trials needs only `import gp_acq`.
    """
    try:
        from ax.storage.botorch_modular_registry import register_acquisition_function
    except ImportError as error:
        raise ImportError("register_with_ax needs the ax extra: pip install ax-platform") from error
    for criterion in _MEASURES:
        register_acquisition_function(criterion)


def _construct_inputs(
    criterion: type[Criterion],
    model: Model,
    bounds: Sequence[tuple[float, float]] | None = None,
    *,
    constraints: Any = None,
    target_fidelities: dict[int, float] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """The arguments of `criterion`, with what the `options` leave open drawn from `bounds`."""
    if constraints:
        warnings.warn(
            f"{criterion.__name__} ignores outcome constraints: it lowers the objectives' variance "
            "everywhere, feasible or not. Make a metric an objective to have it learned too.",
            BotorchWarning,
            stacklevel=2,
        )
    options = {name: value for name, value in options.items() if name not in _UNUSED}
    if "num_mc_points" in options:  # qNegIntegratedPosteriorVariance's name for it.
        options["num_points"] = options.pop("num_mc_points")
    argument = _MEASURES[criterion]
    if argument is None or argument in options or "mc_points" in options:
        return {"model": model, **options}

    runs = read_runs(model)
    if argument == "domain":
        domain = _search_space(runs, bounds, target_fidelities, options.get("seed"))
        return {"model": model, "domain": domain, **options}
    size, seed = options.pop("num_points", None), resolve_seed(options.pop("seed", None))
    domain = _search_space(runs, bounds, target_fidelities, seed)
    if argument == "grid":
        taken = runs.taken(domain.dim, options.get("X_pending"))
        points = draw_grid(domain, taken, 300 if size is None else size, seed)
    else:
        points = domain.sample(1024 if size is None else as_count(size, "num_points"), seed)
    return {"model": model, argument: points, **options}


def _search_space(
    runs: Runs, bounds: Any, fidelities: dict[int, float] | None, seed: int | None
) -> Domain:
    """The box of Ax's `d` pairs, at the target fidelities, with whole categories and tasks."""
    pairs = as_tensor([] if bounds is None else bounds, "bounds", like=runs.like).clone()
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"bounds must be one (lower, upper) pair for each input, not {bounds}.")
    runs.check_width(len(pairs), "bounds")
    for column, target in (fidelities or {}).items():
        pairs[column] = target
    box = Box(pairs.T)
    if not runs.discrete or runs.X is None or box.dim < runs.X.shape[1]:
        return box
    points = box.sample(2048, seed)
    unit = box.to_unit(points)
    for column in runs.discrete:
        levels = _levels(runs, column, *pairs[column].tolist())
        points[:, column] = levels[(unit[:, column] * len(levels)).long()]
    return Pool(distinct(points))


def _levels(runs: Runs, column: int, lower: float, upper: float) -> Tensor:
    if column == runs.task_column:
        return runs.like.new_tensor(runs.output_tasks)
    return torch.arange(lower, upper + 1, dtype=runs.like.dtype, device=runs.like.device)


# Not BoTorch's decorator: it rejects the options that a constructor does not list by name.
ACQF_INPUT_CONSTRUCTOR_REGISTRY.update({c: partial(_construct_inputs, c) for c in _MEASURES})
