"""Inputs as people have them: named, over decades, whole, categorical, random or constrained."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from scipy.optimize import LinearConstraint
from torch import Tensor

from gp_acq._checks import as_count, working_dtype
from gp_acq._files import Record
from gp_acq._random import resolve_seed, sobol
from gp_acq.domains.base import Domain, Levels, Marginals
from gp_acq.domains.copula import Copula
from gp_acq.domains.inputs import (
    Distributed,
    Fidelity,
    Input,
    Uniform,
    as_input,
    labels_of,
    on_labels,
    on_numbers,
    restored,
)
from gp_acq.domains.polytope import Density, Polytope
from gp_acq.reading.cells import bad_cell

# Points are drawn and sifted if enough of the trials meet the constraints. Otherwise they walk.
_TRIALS = 8192
_ENOUGH = 64


class Space(Domain):
    """Inputs of any kind, with linear constraints. Where a domain is asked for, a dict will do.

    | Input | Meaning |
    |---|---|
    | `(low, high)` | Uniform |
    | A single number or label | Fixed |
    | A frozen `scipy.stats` distribution | That measure. `loguniform` is a log scale |
    | `range(2, 9)` | Whole numbers |
    | A list or set of labels | Categories without an order |
    | `Fidelity({"coarse": 1, "fine": 16})` | Versions of the simulator, and their costs |

    In tensors, inputs are in your units and a category is its index.

    Args:
        inputs: A dict of them by name, or a list.
        constraints: SciPy `LinearConstraint`s over the inputs in their order. Equal limits make
            a mixture. The measure is that of the inputs, where the constraints hold.
        correlation: For pairs of inputs, the correlation of their normal scores, as in
            `{("a", "b"): 0.9}`. Or the whole `d x d` matrix. This is a Gaussian copula.
        device: Where its tensors are.

    Example:
        >>> space = Space({"rate": scipy.stats.loguniform(1e-6, 1), "metal": ["tin", "zinc"]})
        >>> space.records(space.tensor({"rate": [0.01], "metal": ["zinc"]}))
        [{'rate': 0.01, 'metal': 'zinc'}]
    """

    stored_fields = ("inputs", "constraints")

    _copula: Copula | None = None

    def __init__(
        self, inputs: Any, constraints: Any = (), *, correlation: Any = None, device: Any = "cpu"
    ) -> None:
        named = isinstance(inputs, Mapping)
        if not (named or isinstance(inputs, list | tuple)) or not inputs:
            raise ValueError(
                f"inputs must be a dict or a list of at least one input, not {inputs!r}."
            )
        if named and not all(isinstance(name, str) and name.strip() for name in inputs):
            raise ValueError(f"The names of inputs must be text, not {list(inputs)}.")
        self.names = tuple(inputs) if named else None
        self.inputs: list[Input] = []
        for name, given in inputs.items() if named else enumerate(inputs):
            try:
                self.inputs.append(as_input(given))
            except ValueError as error:
                raise ValueError(f"For the input {name!r}, {error}.") from None
        self._ends = np.array([[i.lower for i in self.inputs], [i.upper for i in self.inputs]])
        dtype = working_dtype(torch.device(device))
        self.bounds = torch.tensor(self._ends.tolist(), dtype=dtype, device=device)
        self.bounded = all(i.bounded for i in self.inputs)
        self.categories = {j: labels for j, i in enumerate(self.inputs) if (labels := labels_of(i))}
        distributed = [i for i in self.inputs if isinstance(i, Distributed)]
        self._linear = not any(i.bend or i.squeeze for i in distributed)
        self._copula = Copula.given(correlation, self._titles, list(self.categories))
        self._constrain([constraints] if isinstance(constraints, LinearConstraint) else constraints)
        self.fidelity = self._levels()

    @property
    def continuous(self) -> list[bool]:
        return [i.lower < i.upper and not i.discrete for i in self.inputs]

    @property
    def fills_box(self) -> bool:
        return self._polytope is None and not any(i.discrete for i in self.inputs)

    @property
    def marginals(self) -> Marginals | None:
        uniform = self.independent and all(type(i) is Uniform for i in self.inputs)
        return Marginals(False, (self.bounds[1] - self.bounds[0]) / 2) if uniform else None

    @property
    def independent(self) -> bool:
        return self._polytope is None and self._copula is None

    def input_transform(self, like: Tensor) -> InputTransform:
        plain = self._linear and not self.categories
        return super().input_transform(like) if plain else SpaceScaling(self)

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` valid points from the measure."""
        n, seed = as_count(n, "n"), resolve_seed(seed)
        if self._polytope is None:
            return self.bounds.new_tensor(self._draw(n, seed))
        if self._share > 0:
            count = int((n + 16) * 1.5 / self._share)
            X = self._sifted(count, seed)
            while len(X) < n:
                count *= 2
                X = self._sifted(count, seed)
            return self.bounds.new_tensor(X[:n])
        X, involved = self._draw(n, seed), self._polytope.involved
        lower, upper = self._ends[:, involved]
        X[:, involved] = lower + (upper - lower) * self._polytope.sample(n, seed, self._densities())
        return self.bounds.new_tensor(X.clip(*self._ends))

    def quantiles(self, P: Tensor) -> Tensor | None:
        if self._polytope is not None and self._share < 1 / 16:
            return None
        return P.new_tensor(self._quantiles(P.cpu().double().numpy()))

    def candidates(self, n: int, seed: int) -> Tensor:
        if (levels := self.fidelity) is not None:
            count = len(levels.labels)
            each = math.ceil(n / count)
            parts = (levels.others.candidates(each, seed + k) for k in range(count))
            by_level = [levels.inserted(X, level) for level, X in enumerate(parts)]
            return torch.stack(by_level, 1).flatten(0, 1)[:n]
        if self._polytope is not None:
            return self.sample(n, seed)
        # The tails are searched too, but most of a wide box is of no use.
        spread = self.snap(self.from_unit(sobol(n - n // 2, self.dim, seed + 1, self.bounds)))
        return torch.cat([self.sample(n, seed)[: n // 2], spread])

    def fill_points(self, n: int) -> Tensor | None:
        return None if self.bounded and self._polytope is None else self.sample(n, seed=0)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of the `... x d` points is valid."""
        return self._takes(X) & self._obeys(X)

    def supports(self, X: Tensor) -> Tensor:
        """The same, but an unbounded input may lie beyond the range that is searched."""
        unbounded = torch.tensor([not i.bounded for i in self.inputs], device=X.device)
        return self._takes(torch.where(unbounded, X.clamp(*self._box(X)), X)) & self._obeys(X)

    def snap(self, X: Tensor) -> Tensor:
        """Round the discrete inputs, and move the others on to the constraints."""
        X = self._rounded(X)
        if self._polytope is None:
            return X
        movable = torch.tensor(self.continuous & self._polytope.involved, device=X.device)
        moved = self._polytope.project(super().to_unit(X), movable)
        return torch.where(movable, super().from_unit(moved), X)

    def to_unit(self, X: Tensor) -> Tensor:
        """Put `... x d` points on the scales that suit the inputs, from 0 to 1."""
        return super().to_unit(X) if self._linear else self._each("to_unit", X)

    def from_unit(self, U: Tensor) -> Tensor:
        """The inverse, for points of the unit cube."""
        return super().from_unit(U) if self._linear else self._each("from_unit", U)

    def features(self, U: Tensor) -> Tensor:
        several = {j: len(columns) for j, columns in self.label_columns().items()}
        if not several:
            return U
        columns, more = list(U.split(1, -1)), []
        for j, count in several.items():
            levels = torch.arange(count, device=U.device)
            hot = ((columns[j] * (count - 1)).round() == levels).to(U)
            columns[j] = hot[..., :1]
            more.append(hot[..., 1:])
        return torch.cat([*columns, *more], -1)

    def values(self, X: Tensor) -> list[list[Any]]:
        return [[i.value(x) for i, x in zip(self.inputs, row, strict=True)] for row in X.tolist()]

    def numbers(
        self, columns: Sequence[Sequence[object]], rows: Sequence[int]
    ) -> list[list[float]]:
        inputs = list(zip(self.inputs, self._titles, columns, strict=True))
        return [[i.number(cells[row], row, name) for i, name, cells in inputs] for row in rows]

    def check(self, X: Tensor) -> None:
        for j, labels in self.categories.items():
            column = X[..., j].flatten()
            if (bad := column != column.round().clamp(0, len(labels) - 1)).any():
                row = int(bad.nonzero()[0])
                cause = f"is no index of a label in {labels}. To give labels, pass a table"
                raise bad_cell(float(column[row]), row, self._titles[j], cause)

    def described(self) -> list[str]:
        return list(map(repr, self.inputs))

    def labelled_as(self, domain: Domain, named: bool) -> Domain:
        inputs = list(self.inputs)
        for j, own in enumerate(self.inputs):
            if j in domain.categories:
                inputs[j] = on_labels(own, domain.categories[j], self._titles[j])
            elif named:
                inputs[j] = on_numbers(own, self._titles[j])
        if inputs == self.inputs:
            return self
        if not self._is_storable():
            raise ValueError(f"Give this {type(self).__name__} the labels of the domain, in order.")
        return self._of_inputs(range(self.dim), inputs)

    def stored(self) -> Record:
        if not self._is_storable():
            return super().stored()
        limits = [[None if np.isinf(x) else x for x in row] for row in self._rows.tolist()]
        stored = {
            "type": "Space",
            "dtype": "float64",
            "names": self.names and list(self.names),
            "inputs": [i.stored() for i in self.inputs],
            "constraints": limits,
        }
        return stored | ({"correlation": self._copula.matrix.tolist()} if self._copula else {})

    def __repr__(self) -> str:
        count = len(self._rows)
        plural = "s" if count > 1 else ""
        constraints = f"; {count} linear constraint{plural}" if count else ""
        correlated = f"; {self._copula.described(self._titles)}" if self._copula else ""
        return f"{super().__repr__().removesuffix('>')}{constraints}{correlated}>"

    @classmethod
    def _from_stored(cls, stored: Record) -> Self:
        rows = [
            [*row, -np.inf if lower is None else lower, np.inf if upper is None else upper]
            for *row, lower, upper in stored["constraints"]
        ]
        inputs = list(map(restored, stored["inputs"]))
        return cls._like(stored["names"], inputs, rows, stored.get("correlation"), "cpu")

    @classmethod
    def _like(
        cls,
        names: Sequence[str] | None,
        inputs: list[Input],
        rows: Iterable[Sequence[float]],
        correlation: object,
        device: torch.device | str,
    ) -> Self:
        """From its own parts. Each of the `rows` is a constraint's coefficients and two limits."""
        constraints = [LinearConstraint([row], lower, upper) for *row, lower, upper in rows]
        given = dict(zip(names, inputs, strict=True)) if names else inputs
        return cls(given, constraints, correlation=correlation, device=device)

    def _reordered(self, order: list[int]) -> Domain:
        return self._of_inputs(order, self.inputs)

    def _of_inputs(self, kept: Sequence[int], inputs: list[Input]) -> "Space":
        """With these of the `inputs` in place of its own, and all that it says of them."""
        return Space._like(
            names=self.names and [self.names[j] for j in kept],
            inputs=[inputs[j] for j in kept],
            rows=self._rows[:, [*kept, -2, -1]],
            correlation=self._copula and self._copula.matrix[np.ix_(kept, kept)],
            device=self.bounds.device,
        )

    @property
    def _titles(self) -> Sequence[str]:
        return self.names or [f"x{j}" for j in range(self.dim)]

    def _levels(self) -> Levels | None:
        found = [(j, i) for j, i in enumerate(self.inputs) if isinstance(i, Fidelity)]
        if not found:
            return None
        if len(found) > 1 or self.dim == 1:
            raise ValueError(
                "A Space may have one Fidelity, beside at least one other input. For several "
                "settings, such as a mesh and a step, give each combination a level."
            )
        column, fidelity = found[0]
        others = self._of_inputs([j for j in range(self.dim) if j != column], self.inputs)
        return Levels(column, fidelity.labels, fidelity.costs, others)

    def _takes(self, X: Tensor) -> Tensor:
        """Whether each input has a value that it can take."""
        lower, upper = self._box(X)
        return ((lower <= X) & (upper >= X) & (self._rounded(X) == X)).all(-1)

    def _obeys(self, X: Tensor) -> Tensor:
        """Whether the constraints hold, but for rounding."""
        if self._polytope is None:
            return X.new_ones(X.shape[:-1], dtype=torch.bool)
        lower, upper = self._box(X)
        blur = 4 * torch.finfo(X.dtype).eps * self.bounds.abs().amax(0).to(X)
        slack = 1e-13 + float((blur / (upper - lower)).nan_to_num(nan=0, posinf=0).sum())
        return self._polytope.holds(super().to_unit(X), slack)

    def _constrain(self, constraints: Any) -> None:
        """Keep the constraints as rows of coefficients and two limits, and find how to sample."""
        rows = [np.zeros((0, self.dim + 2))]
        for given in constraints:
            if not isinstance(given, LinearConstraint) or given.A.shape[1] != self.dim:
                raise ValueError(
                    "Each constraint must be a scipy.optimize.LinearConstraint with a coefficient "
                    f"for each of the {self.dim} inputs. For any other kind, use a Region."
                )
            A = given.A.toarray() if hasattr(given.A, "toarray") else given.A
            rows.append(np.column_stack([A, given.lb, given.ub]).astype(float))
        self._rows, self._polytope = np.concatenate(rows), None
        if len(self._rows) == 0:
            return
        A, limits = self._rows[:, :-2], self._rows[:, -2:].T
        if not np.isfinite(A).all() or np.isnan(limits).any() or A[:, list(self.categories)].any():
            raise ValueError("A constraint's coefficients must be finite, and 0 for each category.")
        # The polytope's constraints are on the unit cube.
        widths = np.diff(self._ends, axis=0)
        lower, upper = limits - A @ self._ends[0]
        self._polytope = Polytope(A * widths, lower, upper)
        passed = len(self._sifted(_TRIALS, seed=0))
        self._share = passed / _TRIALS if passed >= _ENOUGH else 0.0
        if not self._share and (self._polytope.involved & ~np.array(self.continuous)).any():
            raise ValueError(
                f"Only {passed} of {_TRIALS} points meet these constraints, which is too few where "
                "whole numbers take part. Narrow the ranges, or list the points in a Pool."
            )
        if not self._share and self._copula is not None:
            raise ValueError(
                f"Only {passed} of {_TRIALS} points meet these constraints, which is too few for "
                "correlated inputs. Give a table of samples as the measure instead."
            )
        self.sample(1, seed=0)  # Refuses constraints that leave no room.

    def _draw(self, n: int, seed: int) -> np.ndarray:
        P = sobol(n, self.dim, seed, torch.zeros(0, dtype=torch.float64, device="cpu")).numpy()
        return self._quantiles(P).clip(*self._ends)  # Runs may go no farther.

    def _quantiles(self, P: np.ndarray) -> np.ndarray:
        P = P if self._copula is None else self._copula.coupled(P)
        return np.column_stack([i.quantile(p) for i, p in zip(self.inputs, P.T, strict=True)])

    def _sifted(self, n: int, seed: int) -> np.ndarray:
        """Those of `n` draws that meet the constraints."""
        X = self._draw(n, seed)
        A = self._rows[:, :-2]
        lower, upper = self._rows[:, -2:].T
        values = np.einsum("nd,md->nm", X, A)
        rounding = 4 * np.finfo(float).eps * np.abs(A) @ np.abs(self._ends).max(0)
        return X[((lower <= values + rounding) & (values - rounding <= upper)).all(1)]

    def _densities(self) -> list[Density | None]:
        """Those of the inputs that the constraints involve. A uniform one is `None`."""
        assert self._polytope is not None
        inputs = (self.inputs[j] for j in np.flatnonzero(self._polytope.involved))
        return [i if isinstance(i, Distributed) else None for i in inputs]

    def _rounded(self, X: Tensor) -> Tensor:
        return self._each("snap", X) if any(i.discrete for i in self.inputs) else X

    def _each(self, method: str, X: Tensor) -> Tensor:
        columns = zip(self.inputs, X.expand(*X.shape[:-1], self.dim).unbind(-1), strict=True)
        return torch.stack([getattr(i, method)(x) for i, x in columns], -1)


class SpaceScaling(InputTransform):
    """Each input on its own scale, and a category as one column for each of its labels.

    With a lengthscale for each column, two categories share as much as the data show that they do.
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.space = space

    def transform(self, X: Tensor) -> Tensor:
        """The `... x D` columns of `... x d` points."""
        return self.space.features(self.space.to_unit(X))

    def untransform(self, X: Tensor) -> Tensor:
        """The inverse, within the space's bounds."""
        U = X[..., : self.space.dim].clone()
        for j, columns in self.space.label_columns().items():
            U[..., j] = X[..., columns].argmax(-1).to(U) / (len(columns) - 1)
        return self.space.snap(self.space.from_unit(U))
