"""The design over a criterion, or over the posterior variance."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import check_choice
from gp_acq.acquisition.base import Criterion, Score
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component
from gp_acq.covariance.snapshot import snapshot_for
from gp_acq.domains import as_domain
from gp_acq.optim.select import unwrapped
from gp_acq.plots.view import Dims, View, array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def criterion(
    acqf: AcquisitionFunction,
    domain: Any,
    *,
    new: Any = None,
    dims: Dims = None,
    at: Any = None,
    names: Sequence[str] | None = None,
    log: bool = False,
    resolution: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a criterion's value for one more run, with the runs made and pending on top.

    It is a curve along one input, and a map over two. With more inputs it is a slice, on which
    runs are fainter the farther they lie from it. A `Pool` is scored at its own points.

    Args:
        acqf: Any BoTorch acquisition function. Ours show their plain value, not its logarithm.
        domain: A domain or `2 x d` bounds. What lies outside it stays blank.
        new: `q x d` points to mark with stars, such as those from `suggest`.
        dims: The one or two inputs to show. The default is the first two that vary.
        at: A point of `d` inputs through which the slice goes, or a dict of some by name. The
            default is the centre.
        names: The names of all `d` inputs.
        log: Whether to use a logarithmic scale.
        resolution: How many points to score along each input: 400 for a curve, 80 for a map.
        ax: Where to draw.

    Example:
        >>> ax = plots.criterion(IMSE(model, domain=box), box, new=suggest(model, box))
    """
    if not isinstance(acqf, AcquisitionFunction):
        raise TypeError(
            f"acqf must be an AcquisitionFunction, not a {type(acqf).__name__}. "
            "For a model, use plots.variance or make_criterion."
        )
    inner = unwrapped(acqf)[0]
    snapshot = inner.snapshot if isinstance(inner, Criterion) else Snapshot(inner.model)
    view = View(as_domain(domain), dims, at, names)
    domain, pool = view.domain, view.domain.points is not None
    snapshot.check_width(domain.dim, "domain")
    if pool and at is not None:
        raise ValueError("A Pool is scored at its own points. Drop `at`, or give its bounds.")
    points = view.mesh(resolution) if domain.points is None else domain.points
    valid = domain.on_levels(points)  # Each cell shows the nearest valid point.
    values = _values(acqf, valid.to(snapshot.like.device, snapshot.dtype), domain.contains(valid))
    if log and np.nanmin(values) < 0:
        raise ValueError("Some values are negative, so a logarithmic scale cannot show them.")
    given = {"pending": getattr(inner, "X_pending", None), "new": new}
    marks = {
        kind: snapshot.taken(domain.dim, snapshot.points(X, kind, allow_empty=True), made=False)
        for kind, X in given.items()
        if X is not None
    }

    ax = view.axes(ax)
    label = "posterior variance" if isinstance(acqf, _Variance) else f"{type(acqf).__name__} score"
    draw = _curve if len(view.dims) == 1 else _map
    draw(ax, view.coordinates(points), values, label, log, pool)
    view.mark(ax, fade=not pool, runs=snapshot.taken(domain.dim), **marks)
    if not pool:
        view.entitle(ax)
    return ax


def variance(
    model: Model | Kernel,
    domain: Any,
    *,
    design: Any = None,
    X_pending: Tensor | None = None,
    output: int | None = None,
    trend: str | None = None,
    new: Any = None,
    dims: Dims = None,
    at: Any = None,
    names: Sequence[str] | None = None,
    log: bool = False,
    resolution: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the posterior variance, without noise, with the runs on top.

    Args:
        model: A BoTorch model with a Gaussian posterior, or a kernel.
        domain: A domain or `2 x d` bounds.
        design: With a kernel, the `n x d` points of runs without noise.
        X_pending: `k x d` runs under way. The variance is that once they are in.
        output: Which output to show. The default sums several on their standardized scales.
        trend: `"constant"` or `"linear"` adds the variance of universal kriging.
        new: This and the keywords after it are as in `criterion`.

    Example:
        >>> ax = plots.variance(model, box, X_pending=[[0.6]])
    """
    snapshot, transform = snapshot_for(model, design), None
    if output is not None:
        check_choice(output, "output", range(snapshot.num_outputs))
        weights = [float(i == output) for i in range(snapshot.num_outputs)]
        transform = ScalarizedPosteriorTransform(snapshot.like.new_tensor(weights))
    acqf = _Variance(snapshot, trend=trend, posterior_transform=transform)
    acqf.set_X_pending(X_pending)
    return criterion(
        acqf, domain, new=new, dims=dims, at=at, names=names, log=log, resolution=resolution, ax=ax
    )


class _Variance(Criterion):
    """Unlike ALM, it sums over correlated outputs and leaves gradients out."""

    def _score(self, index: int, component: Component, pending: Tensor | None) -> Score:
        return lambda X: component.variance(X[:, 0]).log()


@torch.no_grad()
def _values(acqf: AcquisitionFunction, points: Tensor, inside: Tensor) -> np.ndarray:
    """The plain values at `... x d` points, and NaN at those not `inside`."""
    if not inside.any():
        raise ValueError("The slice misses the domain. Give a point inside it as `at`.")
    blocks = points[inside.to(points.device)].unsqueeze(1).split(512)
    scores = array(torch.cat([acqf(block) for block in blocks]))
    values = np.full(inside.shape, np.nan)
    logarithms = isinstance(acqf, Criterion) and acqf._log
    values[inside.cpu().numpy()] = np.exp(scores) if logarithms else scores
    return values


def _curve(
    ax: "Axes", xy: list[np.ndarray], values: np.ndarray, label: str, log: bool, pool: bool
) -> None:
    ax.plot(xy[0], values, "." if pool else "-")
    ax.set(ylabel=label, yscale="log" if log else "linear")
    ax.margins(y=0.08)  # Leaves room for the runs at the foot.


def _map(
    ax: "Axes", xy: list[np.ndarray], values: np.ndarray, label: str, log: bool, pool: bool
) -> None:
    # Values fall to rounding level at the runs, and those few would take up most of the colours.
    scale: dict[str, Any] = {}
    if log:
        scale = {"norm": "log", "vmin": np.quantile(values[values > 0], 0.02)}
    drawn: Any
    if pool:
        order = values.argsort()  # Where points overlap, the best is on top.
        size = np.clip(20_000 / len(values), 2, 70)
        x, y = (coordinate[order] for coordinate in xy)
        drawn = ax.scatter(x, y, c=values[order], s=size, linewidths=0, **scale)
    else:
        drawn = ax.pcolormesh(*xy, values, shading="nearest", rasterized=True, **scale)
    ax.figure.colorbar(drawn, ax=ax, label=label, extend="min" if log else "neither")
