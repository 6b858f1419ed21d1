"""The kinds of input that a `Space` has. Each knows its values, its measure and its scale."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.optimize import brentq
from scipy.special import ndtr
from torch import Tensor

from gp_acq._checks import as_number, warn_user
from gp_acq._files import Record
from gp_acq.reading.cells import as_float, bad_cell, is_blank, matching, number_in

_REACH = 5.0  # An unbounded input is searched as far as a Gaussian's so many standard deviations.
_TAIL = float(ndtr(-_REACH))
_AS_TABLE = "For chances of your own, give a table of samples as the `measure`"


class Input(ABC):
    """One input, between `lower` and `upper`. Its unit scale is linear by default."""

    lower: float
    upper: float
    bounded = True
    discrete = False

    @abstractmethod
    def quantile(self, p: np.ndarray) -> np.ndarray:
        """The values below which these shares of the measure lie."""

    @abstractmethod
    def stored(self) -> Record:
        """The input as JSON data, for `restored`."""

    def listed(self) -> Sequence[object] | None:
        """Its values as the user knows them, if they are a few equally likely ones."""
        return None

    def to_unit(self, x: Tensor) -> Tensor:
        """From values to the scale that the model and the search see."""
        return (x - self.lower) / (self.upper - self.lower or 1.0)

    def from_unit(self, u: Tensor) -> Tensor:
        """The inverse."""
        return torch.lerp(torch.full_like(u, self.lower), torch.full_like(u, self.upper), u)

    def snap(self, x: Tensor) -> Tensor:
        """The nearest values that it can take."""
        return x

    def value(self, x: float) -> Any:
        """A number from a tensor, as the user knows it."""
        return x

    def number(self, cell: Any, row: int, name: str) -> float:
        """The inverse, for a cell of a table."""
        if not math.isfinite(x := as_float(cell, row, name)):
            raise bad_cell(cell, row, name, "is blank or infinite, and each input needs a value")
        return x


class Uniform(Input):
    """Any number in a range."""

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = float(lower), float(upper)
        self.whole = isinstance(lower, numbers.Integral) and lower == upper  # As in `"steps": 3`.
        if not -math.inf < self.lower <= self.upper < math.inf:
            raise ValueError(f"({lower}, {upper}) must be finite, the lower end first")

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * p

    def stored(self) -> Record:
        return {"uniform": [self.value(self.lower), self.value(self.upper)]}

    def value(self, x: float) -> Any:
        return round(x) if self.whole and x == self.lower else x

    def listed(self) -> Sequence[object] | None:
        return [self.lower] if self.lower == self.upper else None

    def __repr__(self) -> str:
        if self.lower == self.upper:
            return repr(self.value(self.lower))
        return f"({self.lower:.12g}, {self.upper:.12g})"


class Distributed(Input):
    """A frozen SciPy distribution, on a scale where it is about as symmetric as a Gaussian.

    The scale is a shifted logarithm that puts the median midway, and then for heavy tails an
    inverse sinh. So it is exactly the Gaussian score of a normal or log-normal input, and the
    logarithm of a log-uniform one. Unlike a quantile, it does not squeeze the tails to a point.
    """

    def __init__(self, frozen: Any) -> None:
        self.frozen, self.discrete = frozen, isinstance(frozen.dist, stats.rv_discrete)
        name = frozen.dist.name
        if type(getattr(stats, name, None)) is not type(frozen.dist):
            raise ValueError(f"{name} is not one of scipy.stats' named distributions. {_AS_TABLE}")
        lower, upper = frozen.support()
        if np.ndim(lower) or not lower <= upper:
            raise ValueError(f"the parameters of this {name} are not valid single numbers")
        self.bounded = math.isfinite(upper - lower)
        # Where one end is open, a quantile at the other lets the scale be a logarithm.
        ends = (lower, upper) if self.bounded else (frozen.ppf(_TAIL), frozen.isf(_TAIL))
        self.lower, self.upper = map(float, ends)
        self.bend = self.squeeze = 0.0
        middle = (float(frozen.median()) - self.lower) / (self.upper - self.lower or 1.0)
        if 0 < middle < 1 and abs(middle - 0.5) > 1e-6 and not self.discrete:
            self.bend = 2 * math.log(1 / middle - 1)
        if not self.bounded and not self.discrete:
            one_sigma = torch.tensor(frozen.ppf(ndtr([-1, 1])), device="cpu")
            self.squeeze = _squeeze(self.to_unit(one_sigma).diff().item())

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self.frozen.ppf(p.clip(1e-16, 1 - 1e-16)).clip(*self.frozen.support())

    def stored(self) -> Record:
        # JSON has no infinity, so that is stored as text.
        given = {name: x if math.isfinite(x) else str(x) for name, x in self._parameters().items()}
        return {"distribution": self.frozen.dist.name} | given

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={x:.12g}" for name, x in self._parameters().items())
        return f"{self.frozen.dist.name}({given})"

    def _parameters(self) -> dict[str, float]:
        shapes = (self.frozen.dist.shapes or "").replace(",", " ").split()
        by_position = dict(zip([*shapes, "loc", "scale"], self.frozen.args, strict=False))
        return {name: float(x) for name, x in (by_position | self.frozen.kwds).items()}

    def log_density(self, t: np.ndarray) -> np.ndarray:
        """Up to a constant, at these shares of the way from `lower` to `upper`."""
        return self.frozen.logpdf(self.lower + (self.upper - self.lower) * t)

    def share_at(self, p: np.ndarray) -> np.ndarray:
        """The `quantile`, as such a share."""
        return (self.quantile(p) - self.lower) / (self.upper - self.lower)

    def to_unit(self, x: Tensor) -> Tensor:
        u = super().to_unit(x)
        if c := self.bend:  # Beyond the ends it goes on straight, so that all values have a place.
            t = u.clamp(0, 1)
            level = 1 - t + t * math.exp(c)
            u = (level.log() + (u - t) * math.expm1(c) / level) / c
        if k := self.squeeze:
            u = (1 + (k * (2 * u - 1)).asinh() / math.asinh(k)) / 2
        return u

    def from_unit(self, u: Tensor) -> Tensor:
        if k := self.squeeze:
            u = (1 + ((2 * u - 1) * math.asinh(k)).sinh() / k) / 2
        if c := self.bend:
            u = (c * u).expm1() / math.expm1(c)
        return super().from_unit(u.clamp(0, 1))

    def snap(self, x: Tensor) -> Tensor:
        return x.round() if self.discrete else x

    def value(self, x: float) -> Any:
        return round(x) if self.discrete and x == round(x) else x


class Integers(Input):
    """The numbers of a `range`, equally likely."""

    discrete = True

    def __init__(self, values: range) -> None:
        if not values:
            raise ValueError(f"{values} is empty")
        self.values = values if values.step > 0 else values[::-1]
        self.lower, self.upper = float(self.values[0]), float(self.values[-1])

    def quantile(self, p: np.ndarray) -> np.ndarray:
        count = len(self.values)
        return self.lower + self.values.step * np.floor(p * count).clip(0, count - 1)

    def stored(self) -> Record:
        return {"range": [self.values.start, self.values.stop, self.values.step]}

    def listed(self) -> Sequence[object] | None:
        return self.values

    def __repr__(self) -> str:
        return repr(self.values)

    def snap(self, x: Tensor) -> Tensor:
        return self.lower + self.values.step * ((x - self.lower) / self.values.step).round()

    def value(self, x: float) -> Any:
        return round(x) if x == round(x) else x

    def number(self, cell: Any, row: int, name: str) -> float:
        x = super().number(cell, row, name)
        if x != round(x):
            raise bad_cell(cell, row, name, "is no whole number")
        return x


class Categories(Integers):
    """Labels without an order. In a tensor, each is its index."""

    def __init__(self, labels: Iterable[object]) -> None:
        self.labels = list(map(_as_label, labels))
        if not all(isinstance(label, str | int | float | None) for label in self.labels):
            raise ValueError(
                "labels must be text, numbers, booleans or None, which a file can hold"
            )
        if not self.labels or len(set(self.labels)) < len(self.labels):
            raise ValueError(f"the labels {self.labels} must differ, and be at least one")
        super().__init__(range(len(self.labels)))

    def stored(self) -> Record:
        return {"labels": self.labels}

    def listed(self) -> Sequence[object] | None:
        return self.labels

    def __repr__(self) -> str:
        return repr(self.labels)

    def value(self, x: float) -> Any:
        return self.labels[round(x)]

    def number(self, cell: Any, row: int, name: str) -> float:
        cell = _as_label(cell)
        if cell in self.labels:
            return self.labels.index(cell)
        texts = [label for label in self.labels if label is not None]
        found = [] if cell is None else matching(cell, texts)
        found = found or [label for label in self.labels if _same_number(label, cell)]
        if not found and is_blank(cell) and None in self.labels:
            found = [None]
        if len(found) != 1:
            problem = bad_cell(cell, row, name, f"is not one of {self.labels}")
            hint = " It is blank: readers take 'None' and 'NA' for that." if is_blank(cell) else ""
            raise ValueError(f"{problem}{hint}")
        return self.labels.index(found[0])


class Fidelity(Categories):
    """An input of a `Space` that says which version of the simulator to run.

    The last level is the one to emulate, so the space's measure and its samples lie on that alone.
    The simulator is given the label.

    Args:
        levels: Their labels, from the cheapest to the most accurate. A dict gives the cost of a run
            of each, in any unit. With a list, a campaign learns the costs from the runs' seconds.

    Example:
        >>> Space({"load": (1, 5), "mesh": Fidelity({"coarse": 1, "fine": 16})})
        <Space: load: (1, 5), mesh: Fidelity({'coarse': 1, 'fine': 16})>
    """

    def __init__(self, levels: Mapping[Any, float] | Iterable[object]) -> None:
        if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
            raise ValueError(f"Fidelity takes a dict or a list of levels in order, not {levels!r}.")
        super().__init__(levels)
        if len(self.labels) < 2:
            raise ValueError(f"Fidelity needs at least two levels, but has only {self.labels}.")
        self.costs: list[float] | None = None
        if isinstance(levels, Mapping):
            self.costs = [
                as_number(cost, f"The cost of {label!r}", positive=True)
                for label, cost in levels.items()
            ]
            if self.costs[-1] < max(self.costs):
                raise ValueError(
                    f"The last level is the one to emulate, but in {self} another costs more. "
                    "List the levels from the cheapest to the most accurate."
                )

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return np.full_like(p, self.upper)

    def stored(self) -> Record:
        return {"levels": self.labels, "costs": self.costs}

    def __repr__(self) -> str:
        if self.costs is None:
            return f"Fidelity({self.labels})"
        pairs = zip(self.labels, self.costs, strict=True)
        entries = ", ".join(f"{label!r}: {cost:.12g}" for label, cost in pairs)
        return f"Fidelity({{{entries}}})"


class Subset(Input):
    """Some equally likely values of another input, on its scale. A measure may have such."""

    discrete = True

    def __init__(self, whole: Input, kept: Iterable[float]) -> None:
        self.whole, self.kept = whole, sorted(map(float, kept))
        self.lower, self.upper = whole.lower, whole.upper

    def quantile(self, p: np.ndarray) -> np.ndarray:
        count = len(self.kept)
        return np.array(self.kept)[np.floor(p * count).clip(0, count - 1).astype(int)]

    def stored(self) -> Record:
        return self.whole.stored() | {"only": self.kept}

    def listed(self) -> Sequence[object] | None:
        return list(map(self.value, self.kept))

    def snap(self, x: Tensor) -> Tensor:
        kept = x.new_tensor(self.kept)
        return kept[(x[..., None] - kept).abs().argmin(-1)]

    def value(self, x: float) -> Any:
        return self.whole.value(x)

    def number(self, cell: Any, row: int, name: str) -> float:
        return self.whole.number(cell, row, name)

    def __repr__(self) -> str:
        return repr(self.listed())


def labels_of(given: Input) -> list[object] | None:
    """Those that its indices stand for, if it is a category."""
    whole = given.whole if isinstance(given, Subset) else given
    return whole.labels if isinstance(whole, Categories) else None


def on_labels(given: Input, labels: Sequence[object], name: str) -> Input:
    """A measure's input, for a category with these labels.

    Its values are labels. Failing that, numbers are indices, and so are a discrete distribution's.
    """
    category = Categories(labels)
    values = given.listed()
    if labels_of(given) == category.labels or (values is None and given.discrete):
        return given
    if values is not None:
        with suppress(ValueError):  # Some value is no label.
            return Subset(category, (category.number(value, row=0, name=name) for value in values))
        if labels_of(given) is None and set(values) <= set(category.values):
            return given
    raise ValueError(f"In the measure, {name!r} is {given}, but must be some of {category}.")


def on_numbers(given: Input, name: str) -> Input:
    """A measure's input, for one that is no category. Labels that are numbers are those numbers."""
    values: Sequence[Any] = given.listed() or ()
    if labels_of(given) is None:
        return given
    if not all(map(_is_number, values)):
        warn_user(f"{name!r} is a number in the domain, so the measure's {given} stand for 0, 1, …")
        return given
    return Subset(Uniform(min(values), max(values)), values)


def as_input(given: Any) -> Input:
    """The input that a user's description stands for."""
    if isinstance(given, Input):
        return given
    if isinstance(given, range):
        return Integers(given)
    if hasattr(given, "dist") and hasattr(given, "ppf"):
        return Distributed(given)
    if _is_number(given):
        return Uniform(given, given)
    if isinstance(given, str | bool):
        return Categories([given])
    if isinstance(given, set | frozenset):
        return Categories(sorted(given, key=_numbers_first))
    if isinstance(given, Collection) and not isinstance(given, Mapping | Tensor | bytes):
        numeric = all(map(_is_number, given))
        if numeric and len(given) == 2 and not isinstance(given, tuple):
            low, high = given
            raise ValueError(
                f"a list of two numbers is ambiguous. For a range write ({low}, {high}), and for "
                f"two categories {{{low}, {high}}}"
            )
        if not (numeric and isinstance(given, tuple)):
            return Categories(given)
        if len(given) == 2:
            return Uniform(*given)
    if isinstance(given, Mapping):
        raise ValueError(f"categories are a list of labels, and not a dict. {_AS_TABLE}")
    raise ValueError(
        f"{given!r} is not a (low, high) pair, a frozen scipy.stats distribution such as "
        "norm(0, 1), a range or a list of labels"
    )


def restored(stored: Record) -> Input:
    """The input that gave `stored`. Of SciPy, only a named distribution can be called."""
    if "only" in stored:
        whole = {name: value for name, value in stored.items() if name != "only"}
        return Subset(restored(whole), stored["only"])
    if "distribution" in stored:
        kind = getattr(stats, stored["distribution"], None)
        if not isinstance(kind, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"SciPy has no distribution {stored['distribution']!r}")
        given = {name: float(x) for name, x in stored.items() if name != "distribution"}
        return Distributed(kind(**given))
    if "levels" in stored:
        labels, costs = stored["levels"], stored["costs"]
        return Fidelity(labels if costs is None else dict(zip(labels, costs, strict=True)))
    if "range" in stored:
        return Integers(range(*stored["range"]))
    return Categories(stored["labels"]) if "labels" in stored else Uniform(*stored["uniform"])


def _squeeze(inner: float) -> float:
    """The k by which asinh(k t) widens a bulk of this width to a Gaussian's, or 0 if it is so."""
    if not 0 < inner < 0.8 / _REACH:
        return 0.0

    def excess(log_k: float) -> float:
        return math.asinh(math.exp(log_k) * inner) / math.asinh(math.exp(log_k)) - 1 / _REACH

    return math.exp(brentq(excess, -9, 200))


def _as_label(item: object) -> object:
    """As a plain Python value. NaN and pandas' NA, which mark what is missing, are `None`."""
    item = item.item() if isinstance(item, np.generic) else item
    return None if not isinstance(item, str) and is_blank(item) else item


def _numbers_first(label: object) -> tuple[int, object]:
    """A key that sorts the numbers by size, and then all other labels as text."""
    return (0, label) if _is_number(label) else (1, str(label))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _same_number(label: object, cell: object) -> bool:
    """A reader turns the label "2" into 2.0, and a lab writes the label 2 as "2.0"."""
    a, b = number_in(label), number_in(cell)
    return a is not None and b is not None and math.isclose(a, b, rel_tol=1e-12)
