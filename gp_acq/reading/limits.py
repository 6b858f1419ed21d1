"""Outputs by their names or numbers, and the limits that some of them must keep within."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from gp_acq._checks import as_array
from gp_acq.reading.names import numbered

Limits = dict[int, tuple[float, float]]
"""For some outputs, a lower and an upper limit. One of the two may be infinite."""


def output_columns(output: object, names: Sequence[str]) -> list[int]:
    """The column of an output with this name or number, those of a curve, or for `None` all."""
    if output is None:
        return list(range(len(names)))
    if isinstance(output, str):
        for known in names, numbered("y", len(names)):
            if output in known:
                return [known.index(output)]
        if curve := [j for j, name in enumerate(names) if name.startswith(f"{output}[")]:
            return curve
    elif output in (numbers := range(len(names))):
        return [j for j in numbers if j == output]
    elif str(output) in names:  # Such as 400, for a column with that label.
        return [names.index(str(output))]
    raise no_such_output(output, names)


def no_such_output(output: object, names: Sequence[str]) -> ValueError:
    """The error for what is not one of the `names`."""
    # A long curve must not crowd out the other names.
    shown = tuple(dict.fromkeys(re.sub(r"\[\d+\]$", "[…]", name) for name in names))
    return ValueError(f"output must be one of {shown!r:.200} or its number, not {output!r}.")


def read_limits(given: Any, names: Sequence[str]) -> Limits:
    """From a dict of pairs. Those of a curve hold for each of its values."""
    limits: Limits = {}
    for output, (low, high) in checked_limits(given).items():
        for j in output_columns(output, names):
            known = limits.get(j, (low, high))
            limits[j] = max(low, known[0]), min(high, known[1])
    return limits


def checked_limits(given: Any) -> dict[Any, tuple[float, float]]:
    """The same dict with plain numbers, and infinity for `None`."""
    if not isinstance(given, Mapping) or not given or None in given:
        raise ValueError(
            "Limits are a dict with a pair for each output that has any, such as {'gain': (19.8, "
            f"20.2), 'bandwidth': (9e4, None)}}, not {given!r:.200}."
        )
    return {output: _pair(pair, output) for output, pair in given.items()}


def _pair(given: Any, output: object) -> tuple[float, float]:
    pair = as_array(given, f"The limits of {output!r}")
    if pair.shape == (2,):
        low = -math.inf if given[0] is None else float(pair[0])
        high = math.inf if given[1] is None else float(pair[1])
        if low < high and (math.isfinite(low) or math.isfinite(high)):
            return low, high
    raise ValueError(
        f"The limits of {output!r} must be a pair (low, high), with low below high, not "
        f"{given!r:.200}. One of the two may be None."
    )
