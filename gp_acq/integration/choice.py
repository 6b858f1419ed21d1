"""Choosing how to integrate: the cheapest way that is accurate, the cost of choosing included.

The order comes from `benchmarks/speed/integrators.py`. Each way but the last checks itself on
probe points, and all of them share one snapshot of the model.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from gp_acq._checks import check_choice
from gp_acq.domains import Domain
from gp_acq.integration.base import Cancelled, Integrator, Refused
from gp_acq.integration.exact import Exact
from gp_acq.integration.gauss import MAX_INPUTS, Gauss
from gp_acq.integration.hsgp.integrator import HSGP
from gp_acq.integration.sample import Sample

T = TypeVar("T")

_INTEGRATORS: dict[str, Any] = {"sample": Sample, "gauss": Gauss, "hsgp": HSGP, "exact": Exact}
_LARGE_DESIGN = 400  # From so many runs on, a small series is cheaper than a Gauss rule.
_FEW_PICKS = 8  # The series checks its basis again for each pick, where a sum makes a small update.


def choose(
    build: Callable[[Integrator], T],
    name: str,
    options: dict[str, Any],
    *,
    domain: Domain,
    n: int,
    q: int,
    seed: int,
) -> T:
    """`build` with the integrator of this `name`, or for `"auto"` with the first that is accurate.

    `options` are the integrator's, and the design will grow by `q` runs from `n`.
    """
    check_choice(name, "integrator", ("auto", *_INTEGRATORS))
    if name == "auto" and options.keys() - {"rtol"}:  # Any other option names its integrator.
        name = "sample" if "num_points" in options else "hsgp"
    if name != "auto":
        if unknown := options.keys() - {field.name for field in fields(_INTEGRATORS[name])}:
            raise TypeError(f"{unknown.pop()} is not an option of the {name!r} integrator.")
        if name == "sample":
            return build(Sample(**options, seed=seed))
        return build(_INTEGRATORS[name](**options))

    ways: list[Integrator] = [Exact(warn=False, **options)]
    if q <= _FEW_PICKS and n >= _LARGE_DESIGN:
        ways.append(HSGP(warn=False, max_basis=10 * n, **options))
    ways.append(Gauss(**options))
    if q <= _FEW_PICKS:  # For a short lengthscale, or a product of 1-D kernels.
        ways.append(HSGP(warn=False, max_basis=2**14, **options))
    for way in ways:
        try:
            return build(way)
        except Refused as refusal:
            if isinstance(refusal, Cancelled) and sum(domain.continuous) > MAX_INPUTS:
                break  # The series by axis would cancel too, and nothing else suits so many inputs.
    return build(Sample(seed=seed))
