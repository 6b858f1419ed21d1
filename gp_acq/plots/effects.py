"""What an emulator says about its simulator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from gp_acq._checks import as_array
from gp_acq._random import sobol
from gp_acq.emulator.predictor import Emulator
from gp_acq.emulator.sensitivity import independent_points
from gp_acq.plots.view import BELOW, Dims, View, array, new_axes
from gp_acq.reading.limits import output_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_ABOVE = "bisque"


def sobol_indices(
    emulator: Emulator, *, output: int | str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each input's first-order and total Sobol index with its interval, the largest on top.

    Args:
        emulator: One whose inputs are independent.
        output: The name or number of one, if there are several.
        ax: Where to draw.

    Example:
        >>> ax = plots.sobol_indices(Emulator.fit(X, Y, box))
    """
    first, total = indices = emulator.sobol_indices(output=emulator.output_index(output))
    order = [i for i in total.argsort() if i in emulator.measure.varying]
    ax = new_axes() if ax is None else ax
    ax.barh(range(len(order)), total[order], color="lightsteelblue", label="with interactions")
    ax.barh(range(len(order)), first[order], height=0.45, color="tab:blue", label="alone")
    for offset, ends in (0.0, indices.first_interval), (0.32, indices.total_interval):
        ax.hlines(np.arange(len(order)) + offset, *ends[:, order], color="black", linewidth=1)
    ax.set_yticks(range(len(order)), [emulator.inputs[i] for i in order])
    ax.set_xlabel("share of the variance")
    ax.legend(**BELOW)
    return ax


def main_effects(
    emulator: Emulator, *, output: int | str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the mean output against each input's quantile, with the other inputs averaged out.

    The arguments are those of `sobol_indices`. A category has a marked step for each label.

    Example:
        >>> ax = plots.main_effects(Emulator.fit(X, Y, box))
    """
    domain, j = emulator.measure, emulator.output_index(output)
    P = sobol(256, domain.dim, 0, domain.bounds)
    levels = torch.linspace(0.01, 0.99, 50, dtype=P.dtype, device=P.device)
    X, values = (independent_points(domain, p) for p in (P, levels[:, None].repeat(1, domain.dim)))
    ax = new_axes() if ax is None else ax
    for i in domain.varying:
        points = X.repeat(len(levels), 1, 1)
        points[..., i] = values[:, i, None]
        means = emulator.predict(points, output=j)[0].mean(1)
        style = "default" if domain.continuous[i] else "steps-mid"
        (line,) = ax.plot(array(levels), array(means), drawstyle=style, label=emulator.inputs[i])
        if labels := emulator.domain.categories.get(i):
            _name_steps(ax, line, array(values[:, i]), labels)
    ax.set(xlabel="quantile of the input", ylabel=f"mean of {emulator.outputs[j]}")
    ax.legend(**BELOW)
    return ax


def _name_steps(ax: "Axes", line: "Line2D", indices: np.ndarray, labels: Sequence[object]) -> None:
    x, y = np.transpose(line.get_xydata())
    style: dict[str, Any] = {"ha": "center", "fontsize": "small", "color": line.get_color()}
    for index in np.unique(indices):
        middle = x[indices == index].mean(), y[indices == index].mean()
        ax.annotate(str(labels[round(index)]), middle, (0, 3), textcoords="offset points", **style)


def contour(
    emulator: Emulator,
    threshold: float,
    *,
    output: int | str | None = None,
    dims: Dims = None,
    at: Any = None,
    resolution: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw where the output crosses a threshold, in the band where it may at 95%, with the runs.

    The side where it is above the threshold is shaded.

    Args:
        emulator: Its domain is shown.
        threshold: In the output's units.
        output: The name or number of one, if there are several.
        dims: This and the keywords after it are as in `criterion`.

    Example:
        >>> ax = plots.contour(Emulator.fit(X, Y, box), threshold=0.5)
    """
    domain, j = emulator.domain, emulator.output_index(output)
    view = View(domain, dims, at, emulator.inputs)
    mesh = view.mesh(resolution or 200)
    valid = domain.on_levels(mesh)
    found = emulator.predict(valid, output=j)[0], *emulator.interval(valid, noise=False, output=j)
    outside = False if domain.uses_up else array(domain.contains(valid)) == 0
    median, lower, upper = (np.ma.masked_where(outside, array(values)) for values in found)
    ax, xy = view.axes(ax), view.coordinates(mesh)
    if len(xy) == 1:
        ax.fill_between(xy[0], lower, upper, color="tab:blue", alpha=0.3, linewidth=0)
        ax.plot(xy[0], median)
        ax.axhline(threshold, color="black", linewidth=0.8)
        ax.set_ylabel(emulator.outputs[j])
    else:
        doubt = np.ma.minimum(threshold - lower, upper - threshold)
        ax.contourf(*xy, doubt, [0, np.inf], colors=["tab:blue"], alpha=0.3)
        ax.contour(*xy, median, [threshold], colors=["tab:blue"], linestyles="solid")
        ax.contourf(*xy, median, [threshold, np.inf], colors=[_ABOVE], zorder=0)
        above = ax.fill([], [], color=_ABOVE, label=f"{emulator.outputs[j]} > {threshold:g}")
        unsure = ax.fill([], [], color="tab:blue", alpha=0.3, linewidth=0, label="either side")
        ax.legend(handles=[*above, *unsure], **BELOW)
    view.mark(ax, fade=True, runs=emulator.X)
    view.entitle(ax)
    return ax


def curve(
    emulator: Emulator,
    at: Any,
    *,
    output: str | None = None,
    x: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the predicted curve of outputs at a point, or at each of a few, in its 95% band.

    Args:
        emulator: One with many outputs.
        at: The points, as `predict` takes them.
        output: The name of the curve, if the emulator has other outputs too.
        x: Where each output lies along the curve, such as its time. The default is 0, 1, …
        ax: Where to draw.

    Example:
        >>> times = torch.linspace(0, 3, 20)
        >>> ax = plots.curve(Emulator.fit(X, (X * times).sin(), box), [[0.6]], x=times)
    """
    m = len(output_columns(output, emulator.outputs))
    if m == 1:
        raise ValueError("A curve needs several outputs. For one along an input, use contour.")
    x = np.arange(m) if x is None else as_array(x, "x")
    if x.shape != (m,):
        raise ValueError(
            f"x must have one number for each of the {m} outputs, not shape {x.shape}."
        )
    found = emulator.predict(at, output=output)[0], *emulator.interval(at, output=output)
    medians, lowers, uppers = (as_array(values, "at").reshape(-1, m) for values in found)
    ax = new_axes() if ax is None else ax
    for median, lower, upper in zip(medians, lowers, uppers, strict=True):
        (line,) = ax.plot(x, median)
        ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_ylabel(output or "output")
    return ax
