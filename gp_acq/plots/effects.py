"""What an emulator says about its simulator."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from gp_acq._random import sobol
from gp_acq.emulator.predictor import Emulator
from gp_acq.emulator.sensitivity import independent_points
from gp_acq.plots.view import BELOW, Dims, View, array, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sobol_indices(
    emulator: Emulator, *, output: int | str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each input's first-order and total Sobol index, the largest on top.

    Args:
        emulator: One whose inputs are independent.
        output: The name or number of one, if there are several.
        ax: Where to draw.

    Example:
        >>> ax = plots.sobol_indices(Emulator.fit(X, Y, box))
    """
    first, total = emulator.sobol_indices(output=emulator.output_index(output))
    order = [i for i in total.argsort() if i in emulator.measure.varying]
    ax = new_axes() if ax is None else ax
    ax.barh(range(len(order)), total[order], color="lightsteelblue", label="with interactions")
    ax.barh(range(len(order)), first[order], height=0.45, color="tab:blue", label="alone")
    ax.set_yticks(range(len(order)), [emulator.inputs[i] for i in order])
    ax.set_xlabel("share of the variance")
    ax.legend(**BELOW)
    return ax


def main_effects(
    emulator: Emulator, *, output: int | str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the mean output against each input's quantile, with the other inputs averaged out.

    The arguments are those of `sobol_indices`. Categories are in the order of their labels.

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
        means = emulator.predict(points)[0].reshape(len(levels), len(X), -1)[..., j].mean(1)
        style = "default" if domain.continuous[i] else "steps-mid"
        ax.plot(array(levels), array(means), drawstyle=style, label=emulator.inputs[i])
    ax.set(xlabel="quantile of the input", ylabel=f"mean of {emulator.outputs[j]}")
    ax.legend(**BELOW)
    return ax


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
    found = emulator.predict(valid)[0], *emulator.interval(valid, noise=False)
    outside = False if domain.uses_up else array(domain.contains(valid)) == 0
    median, lower, upper = (
        np.ma.masked_where(outside, array(v).reshape(*mesh.shape[:-1], -1)[..., j]) for v in found
    )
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
    view.mark(ax, fade=True, runs=emulator.X)
    view.entitle(ax)
    return ax
