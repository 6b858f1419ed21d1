"""The bounds of a box, as users write them."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from gp_acq._checks import as_tensor, warn_user
from gp_acq.reading.points import read_unbound


def read_bounds(given: Any) -> tuple[Tensor, tuple[str, ...] | None]:
    """A checked copy of `2 x d` bounds, and the names of their columns if they have any."""
    if isinstance(given, Mapping) or hasattr(given, "_fields"):  # Those would name the two rows.
        return _checked(given), None
    numbers, names = read_unbound(given, "bounds")
    return _checked(numbers), names


def _checked(bounds: Any) -> Tensor:
    listed = isinstance(bounds, list | tuple)
    pairs = listed and all(isinstance(row, tuple) for row in bounds)
    bounds = as_tensor(bounds, "bounds").detach().clone()
    if bounds.ndim != 2 or len(bounds) != 2 or bounds.shape[1] == 0:
        raise ValueError(
            "bounds must have shape 2 x d, the lower bounds and then the upper, "
            f"but have shape {tuple(bounds.shape)}. For one (low, high) pair for each input, "
            "use a Space. For a set of points, use a Pool."
        )
    if (reversed_ := bounds[0] > bounds[1]).any():
        raise ValueError(
            f"bounds are reversed for inputs {reversed_.nonzero().flatten().tolist()}. "
            "Put the lower bounds in the first row and the upper bounds in the second. For one "
            "(low, high) pair for each input, use a Space."
        )
    if bounds.shape[1] == 2 and (pairs or bounds[0].equal(bounds[1])) and listed:
        (a, b), (c, d) = bounds.tolist()
        if a < b and c < d:
            warn_user(
                f"These bounds are read as lower and upper rows: [{a:g}, {c:g}] by [{b:g}, {d:g}]. "
                f"If you mean [{a:g}, {b:g}] by [{c:g}, {d:g}], use Space([({a:g}, {b:g}), "
                f"({c:g}, {d:g})]). To keep the first reading, pass a tensor or an array."
            )
    return bounds
