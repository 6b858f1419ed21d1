"""Checks on what users pass in. Each error names the argument, the cause and the fix."""

import math
import numbers
import re
import sys
import warnings
from collections.abc import Collection
from functools import cache
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code that led here."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gp_acq."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def as_tensor(values: Any, name: str, like: Tensor | None = None) -> Tensor:
    """Return `values` as a finite floating-point tensor, with the dtype and device of `like`.

    Without `like`, a floating-point tensor is returned as it is and all else becomes float64.
    """
    if values is None:
        raise ValueError(f"{name} must be a tensor, array or list of numbers, not None.")
    if not isinstance(values, Tensor):
        try:
            if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
                values = torch.stack(values)
            else:
                values = torch.from_numpy(np.array(values, dtype=np.float64))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} must be a tensor, array or list of numbers: {error}"
            ) from None
    if like is not None:
        values = values.to(like)
    elif not values.is_floating_point():
        values = values.to(working_dtype(values.device))
    # The sum is the quick test. It can overflow, so the slow one has the last word.
    if not math.isfinite(values.detach().sum()) and not values.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinite values. Remove or replace them.")
    return values


def as_array(values: Any, name: str) -> np.ndarray:
    """Return tensors, arrays and lists of either as a float64 array. NaN is let through."""
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        return values.astype(np.float64, order="C")

    def plain(values: Any) -> Any:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), math.nan).tolist()
        if isinstance(values, Tensor | np.ndarray | np.generic):
            return values.tolist()
        return [plain(value) for value in values] if isinstance(values, list | tuple) else values

    try:
        return np.array(plain(values), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a tensor, array or list of numbers: {error}") from None


def as_points(
    points: Any,
    name: str,
    dim: int | None = None,
    *,
    like: Tensor | None = None,
    allow_empty: bool = False,
) -> Tensor:
    """Return `points` as a finite `n x d` tensor without an autograd graph."""
    points = as_tensor(points, name, like).detach()
    if points.ndim != 2 or (dim is not None and points.shape[1] != dim):
        raise ValueError(
            f"{name} must have shape n x {dim or 'd'}, one point to a row, "
            f"but has shape {tuple(points.shape)}."
        )
    if len(points) == 0 and not allow_empty:
        raise ValueError(f"{name} is empty. Give at least one point.")
    return points


def as_results(X: Tensor, Y: Any, dY: Any = None, prefix: str = "") -> tuple[Tensor, Tensor | None]:
    """Check the results at `n x d` points. Returns `n x m` values, and any `n x m x d` gradients.

    `prefix` begins the arguments' names in errors.
    """
    n, d = X.shape
    given = as_tensor(Y, f"{prefix}Y").detach()
    Y = as_tensor(given, f"{prefix}Y", like=X)
    if Y.ndim not in (1, 2) or len(Y) != n or Y.numel() == 0:
        raise ValueError(
            f"{prefix}Y must have shape ({n},) or ({n}, m), one row for each row of {prefix}X, "
            f"but has shape {tuple(Y.shape)}."
        )
    Y, given = Y.reshape(n, -1), given.reshape(n, -1)
    fine, coarse = torch.finfo(given.dtype), torch.finfo(Y.dtype)
    if fine.eps < coarse.eps:
        size, spread = given.abs().amax(0), given.std(0, correction=0)
        # A step below 2% of the spread is lost in float32's nugget anyway.
        rounded = coarse.eps * size.clamp_min(coarse.tiny) > 0.02 * spread
        if (rounded & (spread > 16 * fine.eps * size)).any():
            warnings.warn(
                f"{prefix}Y is rounded to {prefix}X's {X.dtype}, which loses much of its "
                f"variation. Pass {prefix}X.double(), or centre and scale {prefix}Y.",
                stacklevel=4,
            )
    if dY is None:
        return Y, None
    dY, m = as_tensor(dY, f"{prefix}dY", like=X).detach(), Y.shape[1]
    if dY.shape != (n, m, d) and (m > 1 or dY.shape != (n, d)):
        raise ValueError(
            f"{prefix}dY must have shape {(n, d) if m == 1 else (n, m, d)}, a gradient for each "
            f"entry of {prefix}Y, but has shape {tuple(dY.shape)}."
        )
    return Y, dY.reshape(n, m, d)


def as_weights(weights: Any, points: Tensor, name: str = "weights") -> Tensor:
    """Return one weight for each row of `points`, scaled to sum to 1. `None` means equal."""
    if weights is None:
        return points.new_full((len(points),), 1 / len(points))
    weights = as_tensor(weights, name, like=points).detach()
    if weights.shape != (len(points),):
        raise ValueError(
            f"{name} must have shape ({len(points)},), one for each point, "
            f"but has shape {tuple(weights.shape)}."
        )
    if (weights < 0).any() or weights.sum() == 0:
        raise ValueError(f"{name} must not be negative, and at least one must be positive.")
    return weights / weights.sum()


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is not negative, or that is `positive`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be a finite, {kind} number, not {value!r}.")
    return number


def as_share(value: Any, name: str) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, as 0.95 does, not be {value!r}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


@cache
def working_dtype(device: torch.device) -> torch.dtype:
    """The dtype to factor in: float64, unless the device lacks it."""
    try:
        torch.ones(1, dtype=torch.float64, device=device).add_(1)
    except (TypeError, RuntimeError) as error:
        # Another failure, such as a full memory, must not cost the digits for good.
        if not re.search("float64|fp64|double", str(error), re.IGNORECASE):
            raise
        return torch.float32
    return torch.float64
