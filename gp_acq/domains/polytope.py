"""Linear constraints on a box: testing, projecting and sampling.

BoTorch's polytope sampler reseeds the global generator and walks one chain, point by point. This
one walks a chain for each point at once, with a generator of its own.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.optimize import linprog
from torch import Tensor

_CHAINS = 2048


class Density(Protocol):
    """The measure of one input, on the unit interval."""

    def log_density(self, t: np.ndarray) -> np.ndarray: ...
    def share_at(self, p: np.ndarray) -> np.ndarray: ...


Densities = Sequence[Density | None]
"""One for each input that is involved, or `None` if it is uniform."""


class Polytope:
    """The points t of the unit cube with lower ≤ A t ≤ upper. Rows of A have length 1."""

    _mixed: np.ndarray | None = None

    def __init__(self, A: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        norms = np.linalg.norm(A, axis=1)
        norms[norms == 0] = 1
        self.A, self.lower, self.upper = A / norms[:, None], lower / norms, upper / norms
        self.equal, self.involved = lower == upper, (A != 0).any(0)

    def holds(self, T: Tensor, slack: float) -> Tensor:
        """Whether each of `... x d` points meets the constraints."""
        A, lower, upper = map(T.new_tensor, (self.A, self.lower, self.upper))
        values = T @ A.T
        return ((values >= lower - slack) & (values <= upper + slack)).all(-1)

    def project(self, T: Tensor, movable: Tensor) -> Tensor:
        """Points nearby that meet them, as far as the `movable` inputs allow. It is differentiable.

        What a step breaks is held on its limit in the next, as in Michelot's rule for a simplex.
        """
        A, lower, upper = map(T.new_tensor, (self.A, self.lower, self.upper))
        free = movable.expand_as(T)
        active = (lower == upper).expand(*T.shape[:-1], -1)
        eps = torch.finfo(T.dtype).eps
        for _ in range(T.shape[-1] + len(A) + 2):
            values = T @ A.T
            excess = values - values.clamp(lower, upper)
            if not (excess.abs() > 16 * eps).any():
                break
            active = active | (excess.abs() > 16 * eps)
            rows = A * active.unsqueeze(-1) * free.unsqueeze(-2)
            step = torch.linalg.pinv(rows @ rows.mT, hermitian=True) @ excess.unsqueeze(-1)
            T = T - (rows.mT @ step)[..., 0]
            free = free & (T >= 0) & (T <= 1)
            T = T.clamp(0, 1)
        return T

    def sample(self, n: int, seed: int, densities: Densities) -> np.ndarray:
        """`n x k` values of the k inputs that are `involved`, by hit-and-run."""
        if self._mixed is None:
            self._mixed = self._burn_in(densities)
        random = np.random.default_rng(seed)
        T = self._mixed[random.permutation(max(n, _CHAINS))[:n] % _CHAINS]
        _, basis = self._centre
        steps = 10 + len(basis)
        if n > _CHAINS:  # Some points share a start, and need longer to part.
            steps *= 4
        return self._walk(T, _differences(self._mixed, n, random), steps, random, densities)

    def _burn_in(self, densities: Densities) -> np.ndarray:
        """Chains that have forgotten their start at the centre."""
        start, basis = self._centre
        random = np.random.default_rng(0)

        def anywhere() -> np.ndarray:
            return random.normal(size=(_CHAINS, len(basis))) @ basis

        T = self._walk(np.tile(start, (_CHAINS, 1)), anywhere, 10, random, densities)
        for _ in range(10 + 2 * len(basis)):  # The chains' spread gives the best directions.
            T = self._walk(T, _differences(T, _CHAINS, random), 10, random, densities)
        return T

    @cached_property
    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        """G and h of all the inequalities G t ≤ h on the inputs that are involved."""
        A, unit = self.A[~self.equal][:, self.involved], np.eye(self.involved.sum())
        G = np.concatenate([A, -A, unit, -unit])
        lower, upper = self.lower[~self.equal], self.upper[~self.equal]
        h = np.concatenate([upper, -lower, np.ones(len(unit)), np.zeros(len(unit))])
        return G[np.isfinite(h)], h[np.isfinite(h)]

    @cached_property
    def _centre(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre of the largest ball within, and rows that span the directions left open."""
        G, h = self._sides
        E = self.A[self.equal][:, self.involved]
        basis = null_space(E).T if len(E) else np.eye(G.shape[1])
        reach = np.linalg.norm(G @ basis.T, axis=1)
        # The unknowns are the centre and the radius.
        A_eq, b_eq = np.pad(E, ((0, 0), (0, 1))), self.lower[self.equal]
        cost = np.append(0 * G[0], -1)
        found = linprog(cost, np.column_stack([G, reach]), h, A_eq, b_eq, bounds=(0, 1))
        if not found.success or found.x[-1] < 1e-9:
            raise ValueError(
                "The constraints leave no room within the inputs' ranges. Check their limits, and "
                "write two that meet as one with equal limits."
            )
        centre = found.x[:-1]
        if len(E):  # The solver's tolerance is far wider than ours.
            centre = centre - np.linalg.lstsq(E, E @ centre - b_eq)[0]
        return centre, basis

    def _walk(
        self,
        T: np.ndarray,
        directions: Callable[[], np.ndarray],
        steps: int,
        random: np.random.Generator,
        densities: Densities,
    ) -> np.ndarray:
        """Hit-and-run: each chain proposes a point on a chord, which Metropolis's rule judges."""
        G, h = self._sides
        _, basis = self._centre
        logs = _log_densities(T, densities)
        for _ in range(steps):
            # einsum, unlike a matrix product, wakes none of NumPy's BLAS threads.
            D = np.einsum("nk,jk->nj", directions(), basis)
            D = np.einsum("nj,jk->nk", D, basis)  # Rounding must not lead off the equalities.
            slack = (h[:, None] - np.einsum("nk,mk->mn", T, G)).clip(1e-300)
            rates = np.einsum("nk,mk->mn", D, G) / slack
            # The chord's ends, in multiples of D.
            ahead = 1 / rates.max(0).clip(1e-30)
            behind = 1 / rates.min(0).clip(None, -1e-30)
            along = behind + (ahead - behind) * random.random(len(T))
            there = T + D * along[:, None]
            new = _log_densities(there, densities)
            moves = np.log(random.random(len(T))) < (new - logs).sum(1)
            T, logs = np.where(moves[:, None], there, T), np.where(moves[:, None], new, logs)
            if any(densities):
                T, logs = self._redraw(T, logs, random, densities)
        return T

    def _redraw(
        self, T: np.ndarray, logs: np.ndarray, random: np.random.Generator, densities: Densities
    ) -> tuple[np.ndarray, np.ndarray]:
        """Propose one input afresh from its own measure, while a few others make up for it.

        Steps along chords almost never reach the lowest decades of a log-uniform input. These do.
        """
        shaped = [(j, density) for j, density in enumerate(densities) if density is not None]
        j, density = shaped[random.integers(len(shaped))]
        if (direction := self._making_up(j, random)) is None:
            return T, logs
        there = T + np.outer(density.share_at(random.random(len(T))) - T[:, j], direction)
        G, h = self._sides
        inside = (np.einsum("nk,mk->nm", there, G) <= h).all(1)
        new = _log_densities(np.where(inside[:, None], there, T), densities)
        # The proposal's density cancels that of input j.
        gain = np.delete(new - logs, j, axis=1).sum(1)
        moves = (inside & (np.log(random.random(len(T))) < gain))[:, None]
        return np.where(moves, there, T), np.where(moves, new, logs)

    def _making_up(self, j: int, random: np.random.Generator) -> np.ndarray | None:
        """A unit step in input j that keeps the equalities, and half of the other constraints."""
        held = self.A[self.equal | (random.random(len(self.A)) < 0.5)][:, self.involved]
        others = random.permutation(np.delete(np.arange(held.shape[1]), j))[: len(held)]
        direction = np.zeros(held.shape[1])
        direction[j] = 1
        if len(others):
            direction[others] = np.linalg.lstsq(held[:, others], -held[:, j])[0]
        keeps = np.abs(held @ direction) <= 1e-14 * np.abs(held) @ np.abs(direction)
        return direction if keeps.all() else None


def _log_densities(T: np.ndarray, densities: Densities) -> np.ndarray:
    logs = np.zeros_like(T)
    for j, density in enumerate(densities):
        if density is not None:
            logs[:, j] = density.log_density(T[:, j])
    return logs


def _differences(T: np.ndarray, n: int, random: np.random.Generator) -> Callable[[], np.ndarray]:
    """Draws `n` directions at each call, as differences of random rows of T."""
    return lambda: T[random.integers(len(T), size=n)] - T[random.integers(len(T), size=n)]
