"""From the name of a criterion to the criterion, with its points drawn from a domain."""

from dataclasses import asdict
from typing import Any, Unpack

from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._random import resolve_seed
from gp_acq._threads import threads_for
from gp_acq._torch import constant
from gp_acq.acquisition.alc import ALC
from gp_acq.acquisition.alm import ALM
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.contour import ContourIMSE
from gp_acq.acquisition.cost import stated_cost
from gp_acq.acquisition.exact_imse import ExactIMSE
from gp_acq.acquisition.global_fit import EIGF, VIGF
from gp_acq.acquisition.hsgp_imse import HSGPIMSE
from gp_acq.acquisition.importance import as_importance
from gp_acq.acquisition.imse import IMSE
from gp_acq.acquisition.mice import MICE, MutualInformation
from gp_acq.covariance import Snapshot
from gp_acq.domains import Domain, as_domain, as_measure
from gp_acq.integration.base import Integrator
from gp_acq.integration.choice import choose
from gp_acq.integration.exact import Exact
from gp_acq.integration.hsgp.integrator import HSGP
from gp_acq.optim.options import SHARED, Options, check_options, given_options

ON_A_GRID: dict[str, type[MICE]] = {"mice": MICE, "mi": MutualInformation}
_POINTWISE: dict[str, Any] = {"alm": ALM, "eigf": EIGF, "vigf": VIGF}
_CLOSED_FORMS: dict[type, type[IMSE]] = {Exact: ExactIMSE, HSGP: HSGPIMSE}


def make_criterion(
    model: Model | Snapshot,
    domain: Any,
    criterion: str = "imse",
    *,
    integrator: str = "auto",
    measure: Any = None,
    q: int = 1,
    seed: int | None = None,
    X_pending: Tensor | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """Build the acquisition function that `suggest` would use.

    Args:
        model: A BoTorch model with a Gaussian posterior.
        domain: A domain or `2 x d` bounds.
        criterion: `"imse"`, `"alc"`, `"contour"`, `"alm"`, `"eigf"`, `"vigf"`, `"mice"` or `"mi"`.
        integrator: How IMSE is integrated: `"sample"`, `"gauss"`, `"hsgp"`, `"exact"`, or `"auto"`
            for the cheapest that is accurate for this model and domain.
        measure: Where accuracy matters, if not in `domain`. For IMSE, ALC and a contour. Its
            inputs are matched to those of the domain by name, and its categories by label.
        q: How many runs it will place. More runs need a finer integral.
        seed: Seeds the integration points or the grid.
        X_pending: `k x d` runs under way.
        **options: Those below. One that the criterion would ignore is refused.

    Keyword Args:
        num_points (int): The number of integration, reference or grid points.
        rtol (float): The error allowed to a checked integrator, relative to the largest gain.
        m (Any): This, `L`, `schedule` and `max_basis` are as in `HSGPIMSE`.
        nugget (float): As in `MICE`.
        threshold (Any): As in `ContourIMSE`.
        importance (Any): This, `cost`, `noise`, `trend`, `posterior_transform` and `log` are as in
            `IMSE`.

    Example:
        >>> make_criterion(model, box, "imse", integrator="gauss").error < 0.01
        True
    """
    given = given_options(options, "make_criterion")
    domain = as_domain(domain)
    check_options(criterion, integrator, measure, given, domain)
    cost = given.pop("cost", stated_cost(domain))
    own = {name: value for name, value in given.items() if name not in SHARED}
    shared = {name: value for name, value in given.items() if name in SHARED}
    shared["X_pending"] = X_pending
    if cost is not None:
        shared["cost"] = cost
    snapshot = Snapshot.of(model)
    seed = resolve_seed(seed)
    q = as_count(q, "q")
    domain = snapshot.domain(domain)
    pending = snapshot.pending(X_pending)
    taken = snapshot.taken(domain.dim, pending)
    measure = snapshot.domain(as_measure(measure, domain), "measure")
    importance = own.get("importance")

    def imse(way: Integrator) -> IMSE:
        # A closed form that is asked for by name is not refused for the runs that it will place.
        closed = _CLOSED_FORMS.get(type(way))
        common = {"bounds": domain.bounds, "q": 1 if closed and integrator != "auto" else q}
        if closed and as_importance(importance, snapshot, standardized=False) is None:
            return closed(snapshot, measure, **asdict(way), **common, **shared)  # type: ignore[call-overload]
        return IMSE(
            snapshot, domain=measure, integrator=way, importance=importance, **common, **shared
        )

    with constant(), threads_for(snapshot.size):
        if criterion in _POINTWISE:
            return _POINTWISE[criterion](snapshot, **shared)
        if criterion == "contour":
            return ContourIMSE(snapshot, domain=measure, seed=seed, **own, **shared)
        if criterion in ON_A_GRID:
            grid = draw_grid(domain, taken, own.pop("num_points", None), seed)
            return ON_A_GRID[criterion](snapshot, grid, **own, **shared)
        if criterion == "alc":
            return ALC(snapshot, domain=measure, seed=seed, q=q, **own, **shared)
        own.pop("importance", None)
        return choose(imse, integrator, own, domain=measure, n=len(taken), q=q, seed=seed)


def draw_grid(domain: Domain, taken: Tensor, size: int | None, seed: int) -> Tensor:
    """The grid of MICE and MI, away from the runs `taken`."""
    return domain.grid(None if size is None else as_count(size, "num_points"), taken, seed)
