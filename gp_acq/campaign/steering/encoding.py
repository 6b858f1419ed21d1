"""A setting as JSON, and back. Code is never stored: only a mark that it is needed."""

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
    if isinstance(value, dict):  # The only setting that is one is a contour's limits.
        rows = [[name, *map(_or_null, value[name])] for name in sorted(value, key=str)]
        return {"type": "limits", "outputs": encode(rows)}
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


def is_external(stored: object) -> bool:
    """Whether a stored setting only marks something that must be passed again."""
    if isinstance(stored, list):
        return any(map(is_external, stored))
    return isinstance(stored, dict) and "external" in stored


def decode(stored: Any) -> Any:
    """The setting that `encode` stored, unless it is external."""
    if not isinstance(stored, dict):
        return stored
    if stored["type"] == "limits":
        return {name: tuple(pair) for name, *pair in stored["outputs"]}
    if stored["type"] in _INFORMATION:
        parameters = {name: value for name, value in stored.items() if name != "type"}
        return _INFORMATION[stored["type"]](**parameters)
    return Domain.restored(stored)


def is_same(a: object, b: object) -> bool:
    """Whether two encoded settings are."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(is_same, a, b))
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return a == b
    names = (a.keys() | b.keys()) - {"dtype", "weights"}
    if "columns" not in a.keys() & b.keys():  # Earlier files have none.
        names.discard("columns")
    alike = all(a.get(name) == b.get(name) for name in names)
    return alike and _same_weights(a.get("weights"), b.get("weights"))


def _or_null(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None


def _same_weights(a: list[float] | None, b: list[float] | None) -> bool:
    """Each time that a Pool is made it scales its weights, which moves their last bits."""
    if a is None or b is None:
        return a is b
    return len(a) == len(b) and np.allclose(a, b, rtol=1e-5, atol=0)
