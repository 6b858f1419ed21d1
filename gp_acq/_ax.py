"""The criteria in Ax: BoTorch input constructors, which need no Ax, and Ax's storage."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.exceptions import BotorchWarning
from botorch.models.model import Model

from gp_acq._ax_space import SearchSpace, ValidSettings, as_modelled
from gp_acq._checks import as_count, as_tensor
from gp_acq._random import resolve_seed
from gp_acq.acquisition.alc import ALC
from gp_acq.acquisition.alm import ALM
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.contour import ContourIMSE
from gp_acq.acquisition.exact_imse import ExactIMSE
from gp_acq.acquisition.global_fit import EIGF, VIGF
from gp_acq.acquisition.hsgp_imse import HSGPIMSE
from gp_acq.acquisition.imse import IMSE
from gp_acq.acquisition.mice import MICE, MutualInformation
from gp_acq.covariance import Snapshot
from gp_acq.domains import Box, Domain
from gp_acq.optim.criteria import draw_grid

# Each criterion, and its argument that says where accuracy matters.
_MEASURES: dict[type[Criterion], str | None] = {
    IMSE: "domain",
    HSGPIMSE: "domain",
    ExactIMSE: "domain",
    ALC: "reference_points",
    ContourIMSE: "domain",
    ALM: None,
    EIGF: None,
    VIGF: None,
    MICE: "grid",
    MutualInformation: "grid",
}
# Ax sends these to every acquisition function. They describe an optimum, and criteria seek none.
_UNUSED = ("training_data", "X_baseline", "ref_point", "objective_thresholds", "constraints_tuple")


def register_with_ax() -> None:
    """Let Ax save and load experiments that use the criteria, as JSON or in a database.

    Call it before you save, and again in each process that loads. Calling it twice does no harm.
    Generating trials needs only `import gp_acq`.

    Example:
        >>> register_with_ax()  # Then client.save_to_json_file(...) works.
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
    if criterion is ContourIMSE:
        levels = as_modelled(options.get("threshold"))
        if levels:
            options |= {"threshold": levels, "posterior_transform": None}
    argument = _MEASURES[criterion]
    if argument is None or argument in options or "mc_points" in options:
        return {"model": model, **options}

    snapshot = Snapshot(model)
    domain: Domain = _box(snapshot, bounds, target_fidelities)
    settings = ValidSettings(domain.bounds, snapshot, SearchSpace.of(bounds))
    needs_box = criterion in (HSGPIMSE, ExactIMSE)
    if needs_box and (settings.groups or settings.constraints):
        warnings.warn(
            f"{criterion.__name__} averages over a box, much of which is no valid setting of an "
            "unordered choice or of the constraints, so its trials may pile up. Use IMSE.",
            BotorchWarning,
            stacklevel=2,
        )
    if settings.restricts and not needs_box:
        domain = settings
    if argument == "domain":
        return {"model": model, "domain": domain, **options}
    size = options.pop("num_points", None)
    seed = resolve_seed(options.pop("seed", None))
    if argument == "grid":
        taken = snapshot.taken(domain.dim, snapshot.pending(options.get("X_pending")))
        points = draw_grid(domain, taken, size, seed)
    else:
        points = domain.sample(1024 if size is None else as_count(size, "num_points"), seed)
    return {"model": model, argument: points, **options}


def _box(snapshot: Snapshot, bounds: Any, fidelities: dict[int, float] | None) -> Box:
    """The box of Ax's `d` pairs, at the target fidelities."""
    pairs = as_tensor([] if bounds is None else bounds, "bounds", like=snapshot.like).clone()
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"bounds must be one (lower, upper) pair for each input, not {bounds}.")
    snapshot.check_width(len(pairs), "bounds")
    for column, target in (fidelities or {}).items():
        pairs[column] = target
    return Box(pairs.T)


# Not BoTorch's decorator: it rejects the options that a constructor does not list by name.
ACQF_INPUT_CONSTRUCTOR_REGISTRY.update({c: partial(_construct_inputs, c) for c in _MEASURES})
