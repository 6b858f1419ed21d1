"""A function's learned structure: its parts, and the one place where they are composed."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel

from gp_acq._files import Record
from gp_acq._random import sobol
from gp_acq.kernels.composition import evaluate
from gp_acq.models.fitting.frame import Frame, default_kernel
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.parts import KINDS, Lengths
from gp_acq.models.parts.base import KernelPart, Map, Part

P = TypeVar("P", bound=Part)


@dataclass(frozen=True, eq=False)
class Structure:
    """A smoothness ν, and parts in the order of `KINDS`.

    Without `Lengths` it has no kernel, and goes with one of the user's own.
    """

    nu: float = math.inf
    parts: tuple[Part, ...] = ()

    @classmethod
    def ordered(cls, nu: float, parts: Iterable[Part]) -> Self:
        """From parts in any order."""
        return cls(nu, tuple(sorted(parts, key=lambda part: KINDS.index(type(part)))))

    @classmethod
    def stationary(cls, nu: float, log_lengths: np.ndarray) -> Self:
        """A plain RBF or Matérn kernel."""
        return cls(nu, (Lengths(log_lengths),))

    def all(self, kind: type[P]) -> list[P]:
        """Its parts of one kind."""
        return [part for part in self.parts if isinstance(part, kind)]

    def find(self, kind: type[P]) -> P | None:
        """The first of them."""
        return next(iter(self.all(kind)), None)

    def split(self, kind: type[Part]) -> tuple["Structure", "Structure"]:
        """The parts that would come before a new one of this kind, and those after it."""
        count = sum(KINDS.index(type(part)) <= KINDS.index(kind) for part in self.parts)
        return Structure(self.nu, self.parts[:count]), Structure(self.nu, self.parts[count:])

    def frames(self, frame: Frame) -> list[Frame]:
        """The columns that each part sees, and then those that the last one leaves."""
        frames = [frame._replace(nu=self.nu)]
        for part in self.parts:
            frames.append(part.after(frames[-1]))
        return frames

    def placed(self, frame: Frame) -> list[tuple[Part, Frame]]:
        """Each part, with the columns that it sees."""
        return list(zip(self.parts, self.frames(frame), strict=False))

    def with_part(self, part: Part, frame: Frame) -> "Structure":
        """With one more part. Those after it make room for any column that it adds."""
        before, after = self.split(type(part))
        seen, later = before.frames(frame)[-1], after.parts
        if isinstance(part, Map) and part.after(seen).width > seen.width:
            later = tuple(each.widened(seen.width, part.relief) for each in later)
        return Structure(self.nu, (*before.parts, part, *later))

    def without(self, part: Part) -> "Structure":
        """Less one part that leaves the columns as they are."""
        return Structure(self.nu, tuple(each for each in self.parts if each is not part))

    def with_nu(self, nu: float) -> "Structure":
        """With another smoothness."""
        return Structure(nu, self.parts)

    def renewed(self, data: Observations) -> "Structure":
        """As a start for a fit to these runs, which may move or rule out some parts."""
        parts = (part.renewed(data) for part in self.parts)
        return Structure(self.nu, tuple(part for part in parts if part is not None))

    def view(self, data: Observations) -> Observations:
        """The runs as its likelihood sees them: without those that a plateau hides, for one."""
        for part in self.parts:
            data = part.view(data)
        return data

    def kernel(self, frame: Frame) -> Kernel:
        """The GPyTorch kernel."""
        kernel = default_kernel(self.nu, self.frames(frame)[-1].width).to(frame.box)
        for part, seen in reversed(self.placed(frame)):
            if isinstance(part, KernelPart):
                kernel = part.wrap(kernel, seen)
        return kernel

    @classmethod
    @torch.no_grad()
    def of(cls, kernel: Kernel, frame: Frame) -> Self | None:
        """The structure that gives `kernel`, or `None` if none does."""
        parts, inner, seen = list[Part](), kernel, frame
        for kind in KINDS:
            for _ in range(kind.most):
                found = kind.unwrap(inner, seen) if issubclass(kind, KernelPart) else None
                if found is not None:
                    part, inner = found
                    parts.append(part)
                    seen = part.after(seen)
        if type(inner) not in (RBFKernel, MaternKernel):
            return None
        structure = cls(getattr(inner, "nu", math.inf), tuple(parts))
        return structure if structure.suits(frame) and structure._gives(kernel, frame) else None

    def suits(self, frame: Frame) -> bool:
        """Whether each part has as many values as these columns call for."""
        placed = self.placed(frame)
        return all(len(part.values) == len(part.prior(seen).centre) for part, seen in placed)

    def stored(self) -> Record:
        """As JSON data."""
        nu = None if self.nu == math.inf else self.nu
        return {"nu": nu, "parts": [part.stored() for part in self.parts]}

    @classmethod
    def restored(cls, stored: Record) -> Self:
        """From what `stored` gave."""
        kinds = {kind.name: kind for kind in KINDS}
        parts = (kinds[part["part"]].restored(part) for part in stored["parts"])
        return cls.ordered(stored["nu"] or math.inf, parts)

    def _gives(self, kernel: Kernel, frame: Frame) -> bool:
        """A kernel can be made of the right classes, and yet have settings that no part has."""
        U = frame.box[0].lerp(frame.box[1], sobol(4, frame.width, 0, frame.box))
        points = U.to(next(kernel.parameters()))
        theirs, ours = evaluate(kernel, points, points), evaluate(self.kernel(frame), U, U)
        return bool((theirs.to(U) - ours).abs().max() < 1e-3)
