"""Trying structures, each from one with a part less, and keeping what the evidence says."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from gp_acq._linalg import safe_cholesky
from gp_acq.kernels.dense import DenseKernel
from gp_acq.models import parts
from gp_acq.models.fitting.evidence import guess, refitted
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.parts.base import Clues, Map, Part

BASIC: tuple[type[Part], ...] = (parts.Warp, parts.InputWarps, parts.Interactions)
"""These often help only together, so every combination is tried."""
FURTHER: tuple[type[Part], ...] = (
    parts.Direction,
    parts.Rotation,
    parts.Kink,
    parts.Front,
    parts.Shared,
    parts.Quadratic,
)
"""These are tried in turn, on the likeliest structure so far and on the plain one."""

_SMOOTHNESS = (math.inf, 2.5)
_SPARE_RUNS = 4  # A search needs so many more runs than columns.
_LEAST_NUGGET = 1e-4  # While a new surface is misplaced, this much noise keeps the descent calm.
_GLIMPSE = 2  # The steps that each of several starts gets, before one goes on.


def search(plain: Fitted, earlier: Fitted | None, data: Observations) -> list[Fitted]:
    """Fits with the parts of `plain` and more, the likeliest first."""
    trials = _Trials(plain, data)
    sites = len(plain.structure.view(data).U)
    columns = plain.structure.frames(data.frame)[-1].width
    if sites >= columns + _SPARE_RUNS:
        for nu in _SMOOTHNESS:
            trials.combine_basic_parts(nu)
        basic = trials.best
        for kind in FURTHER:
            trials.add_further_part(kind)
        if earlier is not None:
            trials.descend(earlier, earlier.structure)
            trials.found.append(refitted(earlier, data))
        if trials.best is not basic:
            trials.reconsider_basic_parts()
    return sorted(trials.found, key=lambda fitted: fitted.cost)


def likeliest(fits: Iterable[Fitted]) -> Fitted:
    """The one with the most evidence."""
    return min(fits, key=lambda fitted: fitted.cost)


def extended(parent: Fitted, kind: type[Part], data: Observations) -> list[Structure]:
    """The parent's structure with each start of one more part, if the data allow that."""
    clip = parent.structure.find(parts.Clip)
    if kind is parts.Warp and clip is not None and not clip.censors:
        return []  # It would stretch the equal results, and give them an enormous density.
    starts = kind.starts(_clues(parent, kind, parent.structure.view(data)))
    allowed = (start.renewed(data) for start in starts)
    return [parent.structure.with_part(part, data.frame) for part in allowed if part is not None]


class _Trials:
    """The fits that a search has `found` so far."""

    def __init__(self, plain: Fitted, data: Observations) -> None:
        self.plain, self.data, self.found = plain, data, [plain]

    @property
    def best(self) -> Fitted:
        return likeliest(self.found)

    def descend(self, parent: Fitted, structure: Structure) -> Fitted:
        """Fit a structure, from the parent's noise and variance."""
        self.found.append(refitted(replace(parent, structure=structure), self.data, revive=True))
        return self.found[-1]

    def combine_basic_parts(self, nu: float) -> None:
        plain, data = self.plain, self.data
        kinds = [kind for kind in BASIC if extended(plain, kind, data)]
        fits: dict[tuple[type[Part], ...], Fitted] = {}
        fits[()] = self.descend(plain, plain.structure.with_nu(nu))
        for size in range(1, len(kinds) + 1):
            for used in combinations(kinds, size):
                parent = fits[used[:-1]]
                fits[used] = self.descend(parent, extended(parent, used[-1], data)[0])
        # The plain fit can be far from a function that is additive only once it is warped.
        cold = _from_cold(fits[tuple(kinds)].structure, data)
        self.descend(guess(cold, data, nugget=1e-3), cold)

    def add_further_part(self, kind: type[Part]) -> None:
        """Try it once on each parent, and then again on the best for as long as that helps."""
        best = self.best
        for parent in [best] if best is self.plain else [best, self.plain]:
            self._add(kind, parent)
        while self.best is not best and len(self.best.structure.all(kind)) < kind.most:
            best = self.best
            self._add(kind, best)

    def reconsider_basic_parts(self) -> None:
        """With the further parts, another smoothness may suit, and basic parts may be idle."""
        best = self.best
        other = next(nu for nu in _SMOOTHNESS if nu != best.structure.nu)
        self.descend(best, best.structure.with_nu(other))
        for kind in BASIC:
            if (part := best.structure.find(kind)) is not None:
                self.descend(best, best.structure.without(part))

    def _add(self, kind: type[Part], parent: Fitted) -> None:
        starts = extended(parent, kind, self.data)
        if len(starts) > 1:
            noise = max(parent.noise[0], _LEAST_NUGGET * (parent.variance or 1.0))
            parent = replace(parent, noise=(noise,))
            glimpses = (replace(parent, structure=start) for start in starts)
            starts = [likeliest(refitted(g, self.data, steps=_GLIMPSE) for g in glimpses).structure]
        for start in starts:
            self.descend(parent, start)


def _from_cold(structure: Structure, data: Observations) -> Structure:
    """Each part at its prior's centre, but for shares that are nearer to a sum."""
    centred = []
    for part, frame in structure.placed(data.frame):
        shift = -1.0 if isinstance(part, parts.Interactions) else 0.0
        centred.append(part.at(part.prior(frame).centre + shift))
    return Structure(structure.nu, tuple(centred))


def _clues(parent: Fitted, kind: type[Part], data: Observations) -> Clues:
    before, after = parent.structure.split(kind)
    frame = before.frames(data.frame)[-1]
    Z = data.U[None]
    for part, seen in before.placed(data.frame):
        if isinstance(part, Map):
            Z = part.move(Z, seen.tensor(part.values)[None, None], seen)

    @cache
    def slopes() -> np.ndarray:
        nugget = max(parent.noise[0] / (parent.variance or 1.0), 1e3 * data.floor(False))
        warp = parent.structure.find(parts.Warp)
        y = data.y if warp is None else warp.results(warp.values[0], data).y
        found = _mean_gradients(DenseKernel(after.kernel(frame)), Z[0], y - y.mean(), nugget)
        return found[:, : frame.inputs].cpu().numpy()

    points = Z[0, :, : frame.inputs].cpu().numpy()
    return Clues(frame, points, data.y.cpu().numpy(), slopes, parent.structure.all(kind))


def _mean_gradients(kernel: DenseKernel, Z: Tensor, y: Tensor, nugget: float) -> Tensor:
    with torch.no_grad():
        K = kernel(Z, Z)
        K.diagonal().add_(nugget)
        weights = torch.cholesky_solve(y[:, None], safe_cholesky(K))
    moving = Z.clone().requires_grad_()
    return torch.autograd.grad((kernel(moving, Z) @ weights).sum(), moving)[0]
