"""A campaign's settings as JSON, and back. Code is never stored: only a mark that it is needed."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.stats import qmc
from torch import Tensor

from gp_acq import information
from gp_acq._checks import as_tensor
from gp_acq.domains import Box, Domain, Normal, Pool, Region

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_INFORMATION = {name: getattr(information, name) for name in information.__all__}
_DOMAINS: dict[str, tuple[type[Domain], tuple[str, ...]]] = {
    "Box": (Box, ("bounds",)),
    "Normal": (Normal, ("mean", "std")),
    "Pool": (Pool, ("points", "weights")),
}


def encode(value: Any) -> Any:
    """One setting as JSON data."""
    if isinstance(value, Domain):
        return _encode_domain(value)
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
    if stored["type"] not in _DOMAINS or stored["dtype"] not in _DTYPES:
        raise ValueError(f"there is no domain of type {stored['type']} in {stored['dtype']}")
    kind, names = _DOMAINS[stored["type"]]
    return kind(*(stored_tensor(stored, name) for name in names))


def stored_tensor(domain: dict[str, Any], name: str) -> Tensor | None:
    """One of a stored domain's arrays, on the CPU."""
    if domain[name] is None:
        return None
    return as_tensor(domain[name], name).to(_DTYPES[domain["dtype"]])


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


def _encode_domain(domain: Domain) -> dict[str, Any]:
    name = type(domain).__name__
    stored: dict[str, Any] = {"type": name, "dtype": str(domain.bounds.dtype).split(".")[-1]}
    kind, fields = _DOMAINS.get(name, (None, ()))
    if type(domain) is kind:
        stored |= {field: getattr(domain, field).tolist() for field in fields}
        if isinstance(domain, Pool) and len(domain.weights.unique()) == 1:
            stored["weights"] = None
        return stored
    # Which of some fixed points lie inside tells whether a function is the one from before.
    probes = domain.bounds.new_tensor(qmc.Halton(domain.dim, scramble=False).random(256))
    inside = np.packbits(domain.contains(domain.from_unit(probes)).tolist()).tobytes().hex()
    external = "function" if isinstance(domain, Region) else name
    return stored | {"bounds": domain.bounds.tolist(), "external": external, "probes": inside}
