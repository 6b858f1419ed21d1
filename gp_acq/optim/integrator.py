"""Choosing how to integrate IMSE."""

from typing import Any

from botorch.models.model import Model

from gp_acq._checks import check_choice
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.imse import IMSE
from gp_acq.domains import Domain


def make_imse(
    model: Model,
    measure: Domain,
    integrator: str,
    *,
    planned: int,
    seed: int,
    bounds: Any = None,
    **keywords: Any,
) -> Criterion:
    """IMSE under `measure`, accurate for the model's design and `planned` more runs."""
    check_choice(integrator, "integrator", ("auto", "sample"))
    return IMSE(model, domain=measure, seed=seed, _planned=planned, **keywords)
