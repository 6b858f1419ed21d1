"""A campaign's settings as JSON, and back. Code is never stored: only a mark that it is needed."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq import information
from gp_acq.domains import Domain

_INFORMATION = {name: getattr(information, name) for name in information.__all__}


def encode(value: Any) -> Any:
    """One setting as JSON data."""
    if isinstance(value, Domain):
        return value.stored()
    if isinstance(value, np.generic | Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if type(value) in _INFORMATION.values():
        return {"type": type(value).__name__, **asdict(value)}
    if isinstance(value, Kernel):
        parts = (type(part).__name__ for part in value.modules() if isinstance(part, Kernel))
        return {"external": " ".join(parts)}
    return {"external": "function" if callable(value) else type(value).__name__}


def is_external(stored: Any) -> bool:
    """Whether a stored setting only marks something that must be passed again."""
    if isinstance(stored, list):
        return any(map(is_external, stored))
    return isinstance(stored, dict) and "external" in stored


def decode(stored: Any) -> Any:
    """The setting that `encode` stored, unless it is external."""
    if not isinstance(stored, dict):
        return stored
    if stored["type"] in _INFORMATION:
        return _INFORMATION[stored["type"]](**{k: v for k, v in stored.items() if k != "type"})
    return Domain.restored(stored)


def conflicts(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """Describe each encoded setting that differs between the file and the caller."""
    return [
        f"{name} is {stored.get(name)!r:.200} in the file, but {given.get(name)!r:.200} here"
        for name in stored | given
        if not _same(stored.get(name), given.get(name))
    ]


def _same(stored: Any, given: Any) -> bool:
    if not (isinstance(stored, dict) and isinstance(given, dict)):
        return stored == given
    # A Pool scales its weights to sum to 1 each time that it is made, which moves their last bits.
    a, b = stored.get("weights"), given.get("weights")
    if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        given = given | {"weights": a if np.allclose(a, b, rtol=1e-5, atol=0) else b}
    return stored | {"dtype": None} == given | {"dtype": None}
