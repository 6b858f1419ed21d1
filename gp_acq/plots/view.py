"""What the pictures share: the axes, and a view of a domain along one or two of its inputs."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gp_acq._checks import as_count, as_tensor, check_choice
from gp_acq.domains import Domain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Dims = int | str | Sequence[int | str] | None

# A legend goes below the axes, where it hides no point.
BELOW: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.15),
    "ncols": 3,
    "frameon": False,
}
_MARKS: dict[str, dict[str, Any]] = {
    "runs": {"marker": "o", "s": 24, "facecolor": "black", "edgecolor": "white"},
    "pending": {"marker": "s", "s": 34, "facecolor": "white", "edgecolor": "black"},
    "new": {"marker": "*", "s": 150, "facecolor": "tab:red", "edgecolor": "white"},
}


def new_axes(columns: int = 1) -> Any:
    """The axes of a new figure. matplotlib is imported only here, when it is first needed."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("gp_acq.plots needs the plots extra: pip install matplotlib") from error
    return pyplot.subplots(1, columns, figsize=(1 + 4.2 * columns, 4), layout="constrained")[1]


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis of few decades at 1, 2 and 5, in plain numbers."""
    axis.get_major_locator().set_params(subs=(1, 2, 5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def array(values: Tensor) -> np.ndarray:
    """The values in a form that matplotlib takes."""
    return values.detach().cpu().double().numpy()


class View:
    """A line or plane through a domain: the inputs `dims` vary, and the others are held `at`."""

    def __init__(
        self, domain: Domain, dims: Dims, at: Any = None, names: Sequence[str] | None = None
    ) -> None:
        self.domain, self.dims = domain, _as_dims(dims, domain)
        names = domain.names if names is None else names
        self.names = [f"x{i}" for i in range(domain.dim)] if names is None else list(names)
        if len(self.names) != domain.dim:
            raise ValueError(f"names needs one name for each of {domain.dim} inputs, not {names}.")
        bounds = domain.bounds
        centre = domain.from_unit(torch.full_like(bounds[0], 0.5))
        centre = domain.on_levels(centre)
        if domain.fidelity is not None:
            centre[domain.fidelity.column] = domain.fidelity.last
        if isinstance(at, dict) and domain.names:  # Inputs that it leaves out are at the centre.
            for name in at:
                check_choice(name, "Each key of `at`", domain.names)
            at = domain.records(centre[None])[0] | at
        at = centre if at is None else at
        point = domain.tensor(at) if isinstance(at, dict) else as_tensor(at, "at", bounds)
        self.at = point.detach().flatten()
        if len(self.at) != domain.dim:
            raise ValueError(f"at must be a point with all {domain.dim} inputs, not {at}.")
        self._quarter = domain.from_unit(torch.full_like(bounds[0], 0.25)).tolist()
        varying = (bounds[0] < bounds[1]).tolist()
        self.hidden = [i for i in range(domain.dim) if varying[i] and i not in self.dims]

    def mesh(self, resolution: int | None) -> Tensor:
        """`r x d` points along the line, or `r x r x d` over the plane."""
        default = 400 if len(self.dims) == 1 else 80
        steps = as_count(default if resolution is None else resolution, "resolution", minimum=2)
        unit = torch.linspace(0, 1, steps, dtype=self.at.dtype, device=self.at.device)
        ticks = self.domain.from_unit(unit[:, None])[:, self.dims].unbind(-1)
        points = self.at.repeat(*[steps] * len(self.dims), 1)
        points[..., self.dims] = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
        return points

    def coordinates(self, X: Tensor) -> list[np.ndarray]:
        """The one or two coordinates on the page of `... x d` points."""
        return [array(X[..., i]) for i in self.dims]

    def axes(self, ax: "Axes | None") -> "Axes":
        """Label `ax`, or new axes, and fit them to the domain."""
        ax = new_axes() if ax is None else ax
        for axis, i in zip("xy", self.dims, strict=False):
            lower, upper = self.domain.bounds[:, i].tolist()
            margin = 0.03 * (upper - lower)  # Runs on the boundary are common, and must show.
            limits = (lower - margin, upper + margin)
            if lower > 0 and self._quarter[i] < lower + (upper - lower) / 16:  # It is a log scale.
                ax.set(**{f"{axis}scale": "log"})
                limits = (lower * (lower / upper) ** 0.03, upper * (upper / lower) ** 0.03)
                if upper < 1e3 * lower:
                    plain_log_ticks(getattr(ax, f"{axis}axis"))
            if labels := self.domain.categories.get(i):
                getattr(ax, f"set_{axis}ticks")(range(len(labels)), map(str, labels))
                limits = (-0.5, len(labels) - 0.5)
            ax.set(**{f"{axis}label": self.names[i], f"{axis}lim": limits})
        return ax

    def entitle(self, ax: "Axes") -> None:
        """Say where any hidden inputs are held."""
        values = self.domain.values(self.at[None])[0]
        at = [f"{x:.3g}" if isinstance(x, float) else x for x in values]
        held = [f"{self.names[i]} = {at[i]}" for i in self.hidden]
        if lines := [", ".join(held[i : i + 3]) for i in range(0, len(held), 3)]:
            ax.set_title("\n".join(lines), fontsize="small")

    def outline(self, ax: "Axes") -> None:
        """Shade the domain. Where inputs are hidden, a region's shadow is shaded."""
        domain = self.domain
        if domain.independent and all(domain.continuous[i] for i in self.dims):
            return
        if domain.points is not None:
            self.scatter(ax, domain.points, s=6, color="0.75", linewidths=0, zorder=1)
        elif not domain.fills_box and (self.hidden or len(self.dims) == 1 or domain.snaps):
            self.scatter(ax, domain.sample(4096, seed=0), s=12, color="0.9", zorder=0)
        elif not domain.fills_box:
            mesh = self.mesh(300)
            inside = array(domain.contains(mesh))
            ax.contourf(*self.coordinates(mesh), inside, [0.5, 1.5], colors=["0.9"], zorder=0)

    def scatter(self, ax: "Axes", X: Tensor, **style: Any) -> Any:
        """Project `n x d` points on the plane, or on the foot of a picture along a line."""
        if len(self.dims) == 2:
            return ax.scatter(*self.coordinates(X), **style)
        foot = np.full(len(X), 0.03)
        return ax.scatter(self.coordinates(X)[0], foot, transform=ax.get_xaxis_transform(), **style)

    def mark(self, ax: "Axes", *, fade: bool = False, **groups: Tensor | None) -> None:
        """Draw `runs`, `pending` and `new` points. With `fade`, distant runs are faint."""
        shown = {kind: X for kind, X in groups.items() if X is not None and len(X)}
        for kind, X in shown.items():
            alpha = None
            if fade and self.hidden and kind == "runs":
                offset = self.domain.to_unit(X.to(self.at)) - self.domain.to_unit(self.at)
                alpha = array(1 - 2 * offset[:, self.hidden].square().mean(-1).sqrt()).clip(0.15, 1)
            self.scatter(ax, X, gid=kind, alpha=alpha, linewidths=0.7, zorder=3, **_MARKS[kind])
        if len(shown) > 1:
            keys = [ax.scatter([], [], **_MARKS[kind]) for kind in shown]
            ax.legend(keys, list(shown), handletextpad=0.2, **BELOW)


def _as_dims(dims: Any, domain: Domain) -> list[int]:
    varying = (domain.bounds[0] < domain.bounds[1]).nonzero()[:, 0].tolist()
    chosen = domain.varying[:2] if dims is None else dims
    chosen = np.atleast_1d(np.array(chosen, dtype=object)).tolist()
    chosen = [domain.names.index(i) if domain.names and i in domain.names else i for i in chosen]
    valid = all(isinstance(i, numbers.Integral) and i in varying for i in chosen)
    if not valid or len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"dims must be one or two of the inputs that vary in the domain, {varying}, "
            f"not {dims!r}."
        )
    return chosen
