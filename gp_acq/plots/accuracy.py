"""How good an emulator is, and how fast it became so."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from gp_acq import diagnostics
from gp_acq._checks import as_tensor, check_choice
from gp_acq.emulator.curves import varies
from gp_acq.emulator.predictor import Emulator
from gp_acq.plots.view import array, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 12  # Outputs of a curve.


def learning_curves(curves: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw errors against the number of runs, on a logarithmic scale.

    Args:
        curves: One curve, or a dict of them by name. A curve is a campaign or its `history`,
            for its leave-one-out errors, or a pair of `k` design sizes and `k` errors. With
            `r x k` errors from r repeats, it is their median in a band between the quartiles.
        ax: Where to draw.

    Example:
        >>> ax = plots.learning_curves({"IMSE": ([10, 20, 40], [0.3, 0.05, 0.01])})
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


def leave_one_out(
    model: Model | Emulator,
    *,
    output: int | str | None = None,
    trend: str | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Check an emulator by predicting each run from the others, on two axes.

    The first sets predictions against results, with bars of two standard deviations. The second
    shows the standardized residuals. If the emulator's variance can be trusted, about 95% of them
    lie in the shaded band, with no pattern.

    Args:
        model: An `Emulator`, or any model that `diagnostics.leave_one_out` takes.
        output: The number of the output to show, or an emulator's name for it. The default is the
            first, or of an emulator's curve a dozen along it.
        trend: `"constant"` or `"linear"` estimates that mean afresh without each run.
        ax: The two axes to draw on.

    Example:
        >>> left, right = plots.leave_one_out(model)
    """
    if ax is not None and np.shape(np.asarray(ax)) != (2,):
        raise ValueError("leave_one_out draws two pictures, so ax must be a pair of axes.")
    observed, predicted, stds = map(array, _left_out(model, output, trend))
    scores = (observed - predicted) / stds

    left, right = new_axes(2) if ax is None else ax
    left.errorbar(observed, predicted, 2 * stds, fmt="o", markersize=4, elinewidth=0.8)
    left.axline((observed[0], observed[0]), slope=1, color="0.6", linewidth=0.8, zorder=0)
    left.set(xlabel="result", ylabel="prediction from the other runs")
    right.plot(predicted, scores, "o", markersize=4)
    right.axhspan(-2, 2, color="0.9", zorder=0)
    right.set(xlabel="prediction from the other runs", ylabel="standardized residual")
    for axes in left, right:
        axes.locator_params(axis="x", nbins=4)  # Long numbers would overlap.
    inside = (abs(scores) <= 2).sum()
    right.set_title(f"{inside} of {len(scores)} within 2 standard deviations", fontsize="medium")
    return left, right


def _left_out(model: Any, output: Any, trend: str | None) -> tuple[Tensor, Tensor, Tensor]:
    """One output's results, their predictions from the other runs, and the standard deviations."""
    if isinstance(model, Emulator):
        if trend is not None:
            raise ValueError("An emulator's mean is its own. Leave out `trend`.")
        if output is None and len(model.outputs) <= _SHOWN:
            output = 0
        return _along_a_curve(model, output)
    output = 0 if output is None else output
    residuals, stds, _, observed = diagnostics.leave_one_out(model, trend=trend)
    check_choice(output, "output", range(residuals.shape[1]))
    return observed[:, output], (observed - residuals)[:, output], stds[:, output]


def _along_a_curve(emulator: Emulator, output: int | str | None) -> tuple[Tensor, Tensor, Tensor]:
    """Those of one output, or of a few evenly spaced ones that vary, one after another."""
    found = torch.stack(emulator.leave_one_out(output=output))
    if found.ndim == 3:
        found = found[..., varies(found[0])]
        found = found[..., :: max(found.shape[-1] // _SHOWN, 1)].flatten(1)
    return found[0], found[1], found[2]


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
