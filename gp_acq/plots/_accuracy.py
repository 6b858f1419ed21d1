"""How good an emulator is, and how fast it became so."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gp_acq._checks import as_tensor
from gp_acq.plots._view import array, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def learning_curves(curves: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw errors against the number of runs, on a logarithmic scale.

    Args:
        curves: One curve, or a dict of them by name. A curve is a campaign or its `history`,
            for its leave-one-out errors, or a pair of `k` design sizes and `k` errors. With
            `r x k` errors from r repeats, it is their median in a band between the quartiles.
        ax: Where to draw.
    """
    named = curves if isinstance(curves, Mapping) else {None: curves}
    read = {name: _read_curve(curve) for name, curve in named.items()}
    if not read:
        raise ValueError("curves is empty. Give at least one curve.")
    ax = new_axes() if ax is None else ax
    for name, (sizes, errors, _) in read.items():
        lower, median, upper = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)
        (line,) = ax.plot(sizes, median, marker="o" if len(sizes) <= 20 else "", ms=4, label=name)
        if len(errors) > 1:
            ax.fill_between(sizes, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
    from_campaigns = all(from_campaign for *_, from_campaign in read.values())
    label = "relative leave-one-out error" if from_campaigns else "error"
    ax.set(xlabel="runs", ylabel=label, yscale="log")
    ax.locator_params(axis="x", integer=True)
    if isinstance(curves, Mapping):
        ax.legend(frameon=False)
    return ax


def _read_curve(curve: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """`k` sizes, `r x k` errors, and whether they are a campaign's."""
    curve = getattr(curve, "history", curve)
    if not isinstance(curve, list | tuple):
        raise TypeError(
            "A curve must be a campaign, its history or a pair (sizes, errors), "
            f"not a {type(curve).__name__}."
        )
    if from_campaign := all(isinstance(entry, Mapping) for entry in curve):
        known = [(fit["n"], fit["loo_error"]) for fit in curve if fit["loo_error"] is not None]
        if not known:
            raise ValueError("The history holds no error yet. Run the campaign further.")
        curve = list(zip(*known, strict=True))
    if len(curve) != 2:
        raise ValueError(f"A curve must be a pair (sizes, errors), but has {len(curve)} parts.")
    sizes, errors = array(as_tensor(curve[0], "sizes")), array(as_tensor(curve[1], "errors"))
    if sizes.ndim != 1 or errors.ndim > 2 or errors.shape[-1:] != sizes.shape or (errors < 0).any():
        raise ValueError(
            "A curve needs k sizes, and k or r x k errors that are not negative, "
            f"but they have shapes {sizes.shape} and {errors.shape}."
        )
    return sizes, np.atleast_2d(errors), from_campaign
