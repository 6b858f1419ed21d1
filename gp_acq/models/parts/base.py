"""What a part of a structure is, and the three places where one can act."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_array
from gp_acq._files import Record
from gp_acq.models.fitting.family import LogPrior
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.fitting.observations import Observations


class Prior(NamedTuple):
    """For each of a part's values: its mean, its standard deviation, and how far it may go.

    An infinite `reach` marks a log lengthscale, whose prior and bounds are those of any kernel's.
    """

    centre: np.ndarray
    spread: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(cls, centre: np.ndarray, spread: float | np.ndarray, reach: float | np.ndarray) -> Self:
        """With a spread and a reach that may be the same for all."""
        return cls(*np.broadcast_arrays(centre, spread, reach))

    @classmethod
    def of_lengths(cls, frame: Frame) -> Self:
        """For a log lengthscale in each column."""
        return cls.of(frame.log_extent, 2.5, math.inf)

    @classmethod
    def joined(cls, priors: Sequence["Prior"]) -> Self:
        """For the values of several, one after another."""
        return cls(*map(np.concatenate, zip(*priors, strict=True)))


class Clues(NamedTuple):
    """What the fit without a part suggests about where that part should start.

    Attributes:
        frame: The columns that the part would see.
        points: The `n x d` runs, in those of the columns that are inputs.
        results: Their `n` standardized results.
        slopes: Computes the `n x d` gradients of the fit's mean at the runs.
        siblings: The parts of the same kind that the fit has already.
    """

    frame: Frame
    points: np.ndarray
    results: np.ndarray
    slopes: Callable[[], np.ndarray]
    siblings: Sequence["Part"]


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """One learned feature of a function. `values` is the flat array that a descent moves."""

    values: np.ndarray

    name: ClassVar[str]
    """What a file calls it."""
    most: ClassVar[int] = 1
    """How many of them a search may put in one structure."""

    def prior(self, frame: Frame) -> Prior:
        """That of the values. By default there are none."""
        return Prior.of(np.zeros(0), 1.0, 0.0)

    def joint_prior(self, values: np.ndarray, frame: Frame) -> LogPrior | None:
        """Any further prior, which ties the values to each other."""
        return None

    @classmethod
    @abstractmethod
    def starts(cls, clues: Clues) -> list[Self]:
        """Where descents should start. There are none if the part cannot help."""

    def sentence(self, frame: Frame, names: dict[int, str]) -> str | None:
        """What it shows about the function, given the `names` of the inputs that matter."""
        return None

    def renewed(self, data: Observations) -> Self | None:
        """As a start for a fit to these runs, or `None` if they rule it out."""
        return self

    def loosened(self) -> Self:
        """As a start for a fold, without what it may have learned from single runs."""
        return self

    def view(self, data: Observations) -> Observations:
        """The runs as the likelihood is to see them."""
        return data

    def after(self, frame: Frame) -> Frame:
        """The columns that the next part sees."""
        return frame

    def widened(self, column: int, relief: float) -> Self:
        """With room for a new `column`, which takes some of the work off the others."""
        return self

    def stored(self) -> Record:
        """As JSON data."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"part": self.name} | settings | {"values": self.values.tolist()}

    @classmethod
    def restored(cls, stored: Record) -> Self:
        """From what `stored` gave."""
        settings = {field.name: stored[field.name] for field in fields(cls)}
        settings["values"] = as_array(stored["values"], cls.name).ravel()
        return cls(**settings)

    def at(self, values: np.ndarray) -> Self:
        """The same part with other values."""
        return replace(self, values=values)


class KernelPart(Part):
    """A part of the kernel. Each wraps the kernel of the parts that come after it."""

    @abstractmethod
    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        """The GPyTorch kernel with this part."""

    @classmethod
    @abstractmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        """The inverse, or `None` if the kernel does not have this part on its outside."""


class Map(KernelPart):
    """A part that moves the points. It needs no derivatives, since differences of it are cheap."""

    relief: ClassVar[float] = 0.0
    """If it adds a column, by how much the other log lengthscales then start higher."""

    @abstractmethod
    def move(self, Z: Tensor, values: Tensor, frame: Frame) -> Tensor:
        """The `p x n x D` points for each of `p x 1 x k` values, by the kernel's own formula."""


class OutcomePart(Part):
    """A part that says how the results follow from the GP's values."""

    @abstractmethod
    def transform(self, like: Tensor) -> OutcomeTransform:
        """As BoTorch takes it, in the user's units."""

    @abstractmethod
    def admits(self, data: Observations) -> bool:
        """Whether it holds for these results, which it may not have been fitted to."""


def as_values(tensor: Tensor) -> np.ndarray:
    """A kernel's parameter as a part's values."""
    return tensor.detach().cpu().double().numpy().flatten()
