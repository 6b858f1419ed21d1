"""What every domain does. No other part asks for a domain's type."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform, Normalize
from scipy.stats import qmc
from torch import Tensor

from gp_acq._checks import as_tensor, as_weights
from gp_acq._files import Record
from gp_acq._linalg import nearest
from gp_acq._random import generator, sobol
from gp_acq._torch import without_column
from gp_acq.domains.rows import among
from gp_acq.reading import read_coordinates
from gp_acq.reading.cells import as_float, bad_cell
from gp_acq.reading.names import numbered
from gp_acq.reading.points import input_columns
from gp_acq.reading.table import Table

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Marginals(NamedTuple):
    """A measure that is a product over the inputs, as the closed forms need it."""

    normal: bool
    """Whether each input is Gaussian, about the centre of the box. Otherwise it is uniform."""
    spread: Tensor
    """The `d` standard deviations, or half-widths."""


class Levels(NamedTuple):
    """The versions of a simulator, which one input of a domain chooses among.

    Attributes:
        column: That input.
        labels: The versions. The last is the one to emulate.
        costs: That of a run of each, unless they are to be learned.
        others: The domain of the other inputs.
    """

    column: int
    labels: Sequence[object]
    costs: Sequence[float] | None
    others: "Domain"

    @property
    def last(self) -> int:
        """The index of the last level."""
        return len(self.labels) - 1

    def of(self, X: Tensor) -> Tensor:
        """The index of the level of each of `... x d` points."""
        return X[..., self.column].detach().round().long()

    def removed(self, X: Tensor) -> Tensor:
        """`... x d` points without their level."""
        return without_column(X, self.column)

    def inserted(self, X: Tensor, level: int) -> Tensor:
        """Points of the other inputs, at one level."""
        column = X.new_full((*X.shape[:-1], 1), level)
        return torch.cat([X[..., : self.column], column, X[..., self.column :]], -1)

    def priced(self, costs: Sequence[float], X: Tensor) -> Tensor:
        """The cost of each of `n x d` points, given that of each level."""
        return X.new_tensor(costs)[self.of(X)]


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
    columns: tuple[str, ...] | None = None
    """Those of the table that it was made from. They only serve to match other tables."""
    categories: Mapping[int, Sequence[Any]] = {}
    """The labels of each input that is a category."""
    fidelity: "Levels | None" = None
    """The levels of its `Fidelity`, if it has one."""
    bounded = True
    """Whether the measure lies within the box."""
    uses_up = False
    """Whether a run takes its point out of the domain, unless repeats are asked for."""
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
    def size(self) -> float:
        """The number of its `points`, which is infinite if it lists none."""
        return math.inf

    @property
    def continuous(self) -> list[bool]:
        """For each input, whether it varies continuously."""
        return (self.bounds[0] < self.bounds[1]).tolist()

    @property
    def varying(self) -> list[int]:
        """The inputs that vary under the measure. A fidelity stays at its last level."""
        ranging = (self.bounds[0] < self.bounds[1]).nonzero()[:, 0].tolist()
        return [j for j in ranging if self.fidelity is None or j != self.fidelity.column]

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

    def scan(self, n: int, seed: int) -> Tensor:
        """`n` points to seek a maximum among, or all that it lists."""
        return self.sample(n, seed)

    def room(self, taken: Tensor) -> float:
        """How many more runs it has room for, beside those at the points `taken`."""
        return math.inf

    def unused(self, n: int, taken: Tensor, seed: int) -> Tensor:
        """The first `n` points of a sample that are not `taken`, or all such that it lists."""
        points = self.sample(n + len(taken), seed)
        return points[~among(points, taken)][:n]

    def start_points(self, n: int, least: int, taken: Tensor, seed: int) -> Tensor:
        """A sample of `n` to pick a start from. It has `least` new points, if there is room."""
        return self.sample(n, seed)

    def grid(self, n: int | None, taken: Tensor, seed: int) -> Tensor:
        """Of several Latin hypercubes, the one that keeps farthest from the runs `taken`.

        This is step 3 of Beck and Guillas's algorithm.
        """
        seeds = torch.randint(2**31, (16,), generator=generator(seed), device="cpu").tolist()
        grids = torch.stack([self.hypercube(n or 300, seed).to(taken) for seed in seeds])
        gaps = nearest(self.to_unit(grids), self.to_unit(taken))[0]
        return grids[gaps.amin(-1).argmax()]

    def lists(self, X: Tensor) -> Tensor:
        """Whether each of `n x d` points is one of its `points`, and so no rounding of another."""
        return X.new_zeros(len(X), dtype=torch.bool)

    def settled(self, asked: tuple[float, ...], told: tuple[float, ...]) -> tuple[float, ...]:
        """Where a run took place that was `asked` at one point and `told` at one nearby."""
        return told

    def contains(self, X: Tensor) -> Tensor:
        """Whether a run may go at each of the `... x d` points."""
        lower, upper = self._box(X)
        return ((lower <= X) & (upper >= X)).all(-1)

    def supports(self, X: Tensor) -> Tensor:
        """Whether each point has a share of the measure. An unbounded one goes beyond the box."""
        return self.contains(X)

    def on_levels(self, X: Tensor) -> Tensor:
        """As `snap`, but a domain that lists its points leaves those between them as they are."""
        return self.snap(X)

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
        """For each category of more than two labels, the column of `features` for each label.

        A fidelity's levels have an order, and stay in one column.
        """
        found, start = {}, self.dim
        for j, labels in self.categories.items():
            is_fidelity = self.fidelity is not None and j == self.fidelity.column
            others = len(labels) - 1  # The first label keeps the input's own column.
            if others > 1 and not is_fidelity:
                found[j] = [j, *range(start, start + others)]
                start += others
        return found

    def tensor(self, X: Any) -> Tensor:
        """`... x d` points from a table whose columns are matched by name, or from numbers."""
        return read_coordinates(X, self, like=self.bounds)

    def cells(self, columns: Mapping[str, Sequence[object]]) -> list[list[object]]:
        """A table's column for each named input. One that is fixed may be left out."""
        table = Table("X", tuple(columns), tuple(map(list, columns.values())))
        return list(input_columns(table, self, known=None)[0].columns)

    def fixed(self) -> dict[str, object]:
        """The value of each named input that has only one."""
        ends = zip(self.names or (), *self.values(self.bounds), strict=False)
        return {name: lower for name, lower, upper in ends if lower == upper}

    def records(self, X: Tensor, names: Sequence[str] | None = None) -> list[dict[str, Any]]:
        """`n x d` points as dicts by name. Inputs without any take `names`, or else x0, x1, …"""
        names = self.names or names or numbered("x", self.dim)
        return [dict(zip(names, row, strict=True)) for row in self.values(X)]

    def at_last_level(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points is of the version to emulate. Without levels all are."""
        if self.fidelity is None:
            return X.new_ones(X.shape[:-1], dtype=torch.bool)
        return self.fidelity.of(X) == self.fidelity.last

    def check(self, X: Tensor) -> None:  # noqa: B027
        """Refuse numbers that mean nothing, as opposed to points that merely lie outside."""

    def numbers(
        self, columns: Sequence[Sequence[object]], rows: Sequence[int]
    ) -> list[list[float]]:
        """The inverse of `values`, for some rows of the `d` columns of a table."""

        def number(row: int, j: int) -> float:
            x = as_float(columns[j][row], row, f"x{j}")
            if not math.isfinite(x):
                raise bad_cell(x, row, f"x{j}", "is no value for an input")
            return x

        return [[number(row, j) for j in range(len(columns))] for row in rows]

    def values(self, X: Tensor) -> list[list[Any]]:
        """`n x d` points as Python's own values: floats, and any whole numbers or labels."""
        return X.tolist()

    def described(self) -> list[str]:
        """Each input as a user would write it."""
        return [f"({lower:.12g}, {upper:.12g})" for lower, upper in self.bounds.T.tolist()]

    def reordered(self, order: Sequence[int]) -> "Domain":
        """The same with its inputs in another order."""
        if not self._is_storable():
            raise ValueError(
                f"The inputs of this {type(self).__name__} are in another order than the domain's. "
                "Give them in the same."
            )
        return self._reordered(list(order))

    def labelled_as(self, domain: "Domain", named: bool) -> "Domain":
        """As a measure on a `domain` with the same inputs, whose labels set the indices.

        If that is not `named`, its numbers may be a `Space`'s indices.
        """
        return self

    def stored(self) -> Record:
        """The domain as JSON data. One that holds code is marked `external`, to be passed again."""
        name = type(self).__name__
        stored = {"type": name, "dtype": str(self.bounds.dtype).split(".")[-1]}
        if self._is_storable():
            stored |= {field: getattr(self, field).tolist() for field in self.stored_fields}
            return stored | ({"columns": list(self.columns)} if self.columns else {})
        # Which of some fixed points lie inside tells whether the code is that from before.
        probes = self.bounds.new_tensor(qmc.Halton(self.dim, scramble=False).random(256))
        inside = np.packbits(self.contains(self.from_unit(probes)).tolist()).tobytes().hex()
        return stored | {"bounds": self.bounds.tolist(), "external": name, "probes": inside}

    @staticmethod
    def restored(stored: Record) -> "Domain":
        """The domain that gave `stored`, on the CPU. It must not be external."""
        if stored["type"] not in Domain._kinds or stored["dtype"] not in _DTYPES:
            raise ValueError(f"there is no domain of type {stored['type']} in {stored['dtype']}")
        return Domain._kinds[stored["type"]]._from_stored(stored)

    @classmethod
    def _from_stored(cls, stored: Record) -> Self:
        domain = cls(*(stored_tensor(stored, name) for name in cls.stored_fields))
        if "columns" in stored:
            domain.columns = tuple(map(str, stored["columns"]))
        return domain

    def __repr__(self) -> str:
        inputs = self.described()
        if names := self.names or self.columns:
            inputs = [f"{name}: {text}" for name, text in zip(names, inputs, strict=True)]
        count = "" if math.isinf(self.size) else f" of {self.size} points"
        return f"<{type(self).__name__}{count}: {', '.join(inputs)}>"

    def _is_storable(self) -> bool:
        return Domain._kinds.get(type(self).__name__) is type(self)

    def _reordered(self, order: list[int]) -> "Domain":
        """By default, the last axis of each of the `stored_fields` is the inputs'."""
        return type(self)(*(getattr(self, field)[..., order] for field in self.stored_fields))

    def _box(self, like: Tensor) -> Tensor:
        bounds = self.bounds.to(like)
        return bounds.clone() if bounds.is_inference() else bounds  # Autograd refuses those.


def stored_tensor(stored: Record, name: str) -> Tensor | None:
    """One of a stored domain's arrays, on the CPU."""
    if stored[name] is None:
        return None
    return as_tensor(stored[name], name).to(_DTYPES[stored["dtype"]])
