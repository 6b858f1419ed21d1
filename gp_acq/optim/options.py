"""The options of the criteria that have a name, and which criterion takes which."""

from collections.abc import Mapping
from typing import Any, TypedDict

from botorch.acquisition.objective import PosteriorTransform

from gp_acq._checks import check_choice
from gp_acq.acquisition.cost import CostLike, stated_cost
from gp_acq.covariance.component import NoiseLike
from gp_acq.domains import Domain


class Options(TypedDict, total=False):
    """What `suggest` and `make_criterion` pass on. The docstring of the latter describes them."""

    num_points: int | None
    rtol: float | None
    m: Any
    L: Any
    schedule: str | None
    max_basis: int | None
    nugget: float | None
    threshold: Any
    importance: Any
    cost: CostLike
    noise: NoiseLike
    trend: str | None
    posterior_transform: PosteriorTransform | None
    log: bool


SHARED = {"noise", "trend", "posterior_transform", "log"}
"""Every criterion takes these."""
OF_HSGP = {"m", "L", "schedule", "max_basis"}
INTEGRATING = ("imse", "alc", "contour")
_OWN = {
    "imse": {"num_points", "importance", "cost", "rtol", *OF_HSGP},
    "alc": {"num_points", "importance", "cost"},
    "contour": {"num_points", "importance", "cost", "threshold"},
    "alm": set(),
    "eigf": set(),
    "vigf": set(),
    "mice": {"num_points", "nugget"},
    "mi": {"num_points"},
}


def given_options(options: Mapping[str, object], caller: str) -> dict[str, Any]:
    """Those that are set to something other than their default."""
    for name in options:
        if name not in Options.__annotations__:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    given = {name: value for name, value in options.items() if value is not None}
    if given.get("log") is True:
        del given["log"]
    return given


def check_options(
    criterion: str, integrator: str, measure: object, given: Mapping[str, object], domain: Domain
) -> None:
    """Refuse what the criterion would ignore."""
    check_choice(criterion, "criterion", _OWN)
    if unused := sorted(given.keys() - _OWN[criterion] - SHARED):
        raise ValueError(f"{criterion!r} has no use for {unused[0]}, so drop {unused[0]}.")
    if criterion == "contour" and "threshold" not in given:
        raise ValueError("criterion='contour' needs a threshold, in the output's units.")
    if criterion != "imse" and integrator not in ("auto", "sample"):
        raise ValueError(f"integrator={integrator!r} is for IMSE only, not for {criterion!r}.")
    if criterion not in INTEGRATING and measure is not None:
        raise ValueError(f"{criterion!r} integrates nothing, so drop `measure` or use 'imse'.")
    if domain.fidelity is not None and criterion not in INTEGRATING:
        raise ValueError(
            f"{criterion!r} cannot tell what a cheap run shows of the last level of a Fidelity. "
            f"Use one of {INTEGRATING}."
        )
    if domain.fidelity is not None and "cost" not in given and stated_cost(domain) is None:
        raise ValueError(
            "This Fidelity has no costs, and only a Campaign learns them. Give it a dict of its "
            "levels' costs, or pass cost=."
        )
