"""What every domain does. No other part asks for a domain's type."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform, Normalize
from scipy.stats import qmc
from torch import Tensor

from gp_acq._checks import as_tensor, as_weights
from gp_acq._random import sobol
from gp_acq._tables import Columns, as_columns, as_float, bad_cell, matching, pick

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Marginals(NamedTuple):
    """A measure that is a product over the inputs, as the closed forms need it."""

    normal: bool
    """Whether each input is Gaussian, about the centre of the box. Otherwise it is uniform."""
    spread: Tensor
    """The `d` standard deviations, or half-widths."""


class Domain(ABC):
    """A set of inputs with a probability measure on it. `bounds` is its `2 x d` box.

    A new domain sets `bounds` and defines `sample`. If runs may not go everywhere in the box, it
    defines `contains`, and if inputs take only certain values, `snap` and `continuous` too.
    """

    bounds: Tensor
    points: Tensor | None = None
    """All of its `n x d` points, if it is a finite list."""
    names: tuple[str, ...] | None = None
    """The names of the inputs, if they have any."""
    categories: Mapping[int, Sequence[Any]] = {}
    """The labels of each input that is a category."""
    bounded = True
    """Whether the measure lies within the box."""
    stored_fields: ClassVar[tuple[str, ...]] = ()
    """The constructor's arguments, if they are attributes that a file can hold."""

    _kinds: ClassVar[dict[str, type["Domain"]]] = {}

    def __init_subclass__(cls) -> None:
        if vars(cls).get("stored_fields"):  # A subclass that does not say so may hold more.
            Domain._kinds.setdefault(cls.__name__, cls)

    @property
    def dim(self) -> int:
        """The number of inputs, d."""
        return self.bounds.shape[1]

    @property
    def continuous(self) -> list[bool]:
        """For each input, whether it varies continuously."""
        return (self.bounds[0] < self.bounds[1]).tolist()

    @property
    def fills_box(self) -> bool:
        """Whether a run may go anywhere in the box."""
        return type(self).contains is Domain.contains and type(self).snap is Domain.snap

    @property
    def snaps(self) -> bool:
        """Whether `snap` moves points."""
        return not self.fills_box and type(self).snap is not Domain.snap

    @property
    def marginals(self) -> Marginals | None:
        """The measure input by input, if it is a product of uniform or of Gaussian ones."""
        return None

    @property
    def independent(self) -> bool:
        """Whether the measure is a product over the inputs."""
        return self.marginals is not None

    @property
    def scaling(self) -> Tensor:
        """The `2 x d` inputs that a fitted kernel sees as 0 and 1."""
        lower, upper = self.bounds
        return torch.stack([lower, torch.where(upper > lower, upper, lower + 1 + lower.abs())])

    def input_transform(self, like: Tensor) -> InputTransform:
        """What a fitted model does to its inputs, with the dtype and device of `like`."""
        return Normalize(self.dim, bounds=self.scaling.to(like))

    @abstractmethod
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` points from the measure."""

    def quadrature(self, n: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """At most `n` points, and weights that sum to 1, for a mean under the measure."""
        points = self.sample(n, seed)
        return points, as_weights(None, points)

    def quantiles(self, P: Tensor) -> Tensor | None:
        """Map uniform `n x d` points to points of the measure, input by input, if there is a way.

        Unless the inputs are `independent`, only those count that the domain `contains`.
        """
        if (marginals := self.marginals) is None:
            return None
        if not marginals.normal:
            return self.from_unit(P)
        return self._box(P).mean(0) + marginals.spread.to(P) * torch.special.ndtri(P)

    def candidates(self, n: int, seed: int) -> Tensor:
        """`n x d` points, spread over all the places where runs may go, to start a search."""
        if self.fills_box:
            return self.from_unit(sobol(n, self.dim, seed, self.bounds))
        return self.sample(n, seed)

    def hypercube(self, n: int, seed: int) -> Tensor:
        """A Latin hypercube of `n` points, or a sample where the measure has none."""
        return self.sample(n, seed)

    def fill_points(self, n: int) -> Tensor | None:
        """About `n` points to take a fill distance over, unless the box is to be searched."""
        return self.points

    def contains(self, X: Tensor) -> Tensor:
        """Whether a run may go at each of the `... x d` points."""
        lower, upper = self._box(X)
        return ((lower <= X) & (upper >= X)).all(-1)

    def snap(self, X: Tensor) -> Tensor:
        """Move `... x d` points of the box to the nearest values that the inputs can take."""
        return X

    def to_unit(self, X: Tensor) -> Tensor:
        """Scale `... x d` points so that the box is the unit cube. A fixed input just shifts."""
        lower, upper = self._box(X)
        return (X - lower) / torch.where(upper > lower, upper - lower, 1.0)

    def from_unit(self, U: Tensor) -> Tensor:
        """Map `... x d` points of the unit cube into the box."""
        lower, upper = self._box(U)
        return torch.lerp(lower, upper, U)  # Exact at both ends, so nothing rounds to outside.

    def features(self, U: Tensor) -> Tensor:
        """Points of the unit cube with any more columns that make their distances meaningful."""
        return U

    def label_columns(self) -> dict[int, list[int]]:
        """For each category of more than two labels, the column of `features` for each label."""
        found, start = {}, self.dim
        for j, labels in self.categories.items():
            if (others := len(labels) - 1) > 1:
                found[j] = [j, *range(start, start + others)]
                start += others
        return found

    def tensor(self, X: Any) -> Tensor:
        """`... x d` points from a table whose columns are matched by name, or from numbers."""
        if self.names is None or (columns := as_columns(X, "X")) is None:
            self.check(X := as_tensor(X, "X", like=self.bounds))
            return X
        cells = self.cells(columns)
        return self.bounds.new_tensor(self.numbers(cells, range(len(cells[0])))).view(-1, self.dim)

    def cells(self, columns: Columns) -> list[list[Any]]:
        """A table's column for each named input. One that is fixed may be left out."""
        assert self.names is not None
        n, (lower, upper) = len(next(iter(columns.values()), ())), self.values(self.bounds)
        fixed = {
            name: [a] * n
            for name, a, b in zip(self.names, lower, upper, strict=True)
            if a == b and not matching(name, columns)
        }
        return pick(columns | fixed, self.names, "X")

    def records(self, X: Tensor, names: Sequence[str] | None = None) -> list[dict[str, Any]]:
        """`n x d` points as dicts by name. Inputs without any take `names`, or else x0, x1, …"""
        names = self.names or names or [f"x{j}" for j in range(self.dim)]
        return [dict(zip(names, row, strict=True)) for row in self.values(X)]

    def check(self, X: Tensor) -> None:  # noqa: B027
        """Refuse numbers that mean nothing, as opposed to points that merely lie outside."""

    def numbers(self, columns: Sequence[Sequence[Any]], rows: Sequence[int]) -> list[list[float]]:
        """The inverse of `values`, for some rows of the `d` columns of a table."""

        def number(row: int, j: int) -> float:
            if not math.isfinite(x := as_float(columns[j][row], row, f"input {j}")):
                raise bad_cell(x, row, f"input {j}", "is no value for an input")
            return x

        return [[number(row, j) for j in range(len(columns))] for row in rows]

    def values(self, X: Tensor) -> list[list[Any]]:
        """`n x d` points as Python's own values: floats, and any whole numbers or labels."""
        return X.tolist()

    def stored(self) -> dict[str, Any]:
        """The domain as JSON data. One that holds code is marked `external`, to be passed again."""
        name = type(self).__name__
        stored = {"type": name, "dtype": str(self.bounds.dtype).split(".")[-1]}
        if Domain._kinds.get(name) is type(self):
            return stored | {field: getattr(self, field).tolist() for field in self.stored_fields}
        # Which of some fixed points lie inside tells whether the code is that from before.
        probes = self.bounds.new_tensor(qmc.Halton(self.dim, scramble=False).random(256))
        inside = np.packbits(self.contains(self.from_unit(probes)).tolist()).tobytes().hex()
        return stored | {"bounds": self.bounds.tolist(), "external": name, "probes": inside}

    @staticmethod
    def restored(stored: dict[str, Any]) -> "Domain":
        """The domain that gave `stored`, on the CPU. It must not be external."""
        if stored["type"] not in Domain._kinds or stored["dtype"] not in _DTYPES:
            raise ValueError(f"there is no domain of type {stored['type']} in {stored['dtype']}")
        return Domain._kinds[stored["type"]]._from_stored(stored)

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(*(stored_tensor(stored, name) for name in cls.stored_fields))

    def _box(self, like: Tensor) -> Tensor:
        bounds = self.bounds.to(like)
        return bounds.clone() if bounds.is_inference() else bounds  # Autograd refuses those.


def stored_tensor(stored: dict[str, Any], name: str) -> Tensor | None:
    """One of a stored domain's arrays, on the CPU."""
    if stored[name] is None:
        return None
    return as_tensor(stored[name], name).to(_DTYPES[stored["dtype"]])


def as_bounds(bounds: Any) -> Tensor:
    """Check and copy `2 x d` bounds."""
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
            warnings.warn(
                f"These bounds are read as lower and upper rows: [{a:g}, {c:g}] by [{b:g}, {d:g}]. "
                f"If you mean [{a:g}, {b:g}] by [{c:g}, {d:g}], use Space([({a:g}, {b:g}), "
                f"({c:g}, {d:g})]). To keep the first reading, pass a tensor or an array.",
                stacklevel=4,
            )
    return bounds
