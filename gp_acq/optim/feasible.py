"""Where the points of a batch may go: inside a domain, and with γ also apart from other runs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_number
from gp_acq._linalg import nearest
from gp_acq._random import generator
from gp_acq.covariance import Snapshot
from gp_acq.domains import Domain
from gp_acq.optim.distances import find_holes, gaps, scaled


class Feasible:
    """The set Ω_γ of Zhu and Li's section 2.3, or just the domain if `gamma` is `None`.

    All its methods work with the domain's box scaled to the unit cube. Points are judged as they
    will be returned: snapped, and rounded to the model's dtype.

    Args:
        snapshot: The model's runs.
        domain: Where runs may go.
        pending: The `k x d` runs under way, in the user's units.
        gamma: New points keep γ times the fill distance h from all runs and each other.
    """

    def __init__(self, snapshot: Snapshot, domain: Domain, pending: Tensor, gamma: Any) -> None:
        dtype = snapshot.dtype
        self.snapshot, self.domain, self.dtype = snapshot, domain, dtype
        self.runs = taken = snapshot.taken(domain.dim, pending)
        self.taken = scaled(taken, domain)
        self.top = domain.to_unit(domain.bounds.to(taken))[1]  # 0 for a fixed input.
        self.continuous = torch.tensor(domain.continuous, device=taken.device)
        # Whether any point of the box will do. A model that rounds nothing returns X itself.
        self.whole_box = domain.fills_box and snapshot.snap(taken) is taken
        self.gamma = gamma
        self.radius = 0.0
        self.holes = self.taken[:0]
        self._measured = 0  # How many runs were taken when h was last measured.
        if gamma is not None:
            if not 0 < as_number(gamma, "gamma") < 1:
                raise ValueError(f"gamma must lie strictly between 0 and 1, not {gamma}.")
            if snapshot.X is None:
                raise ValueError(
                    "gamma needs the model's training inputs, which this model does not keep."
                )
            if not self.shrink():
                raise ValueError("gamma needs runs, made or pending, to measure a fill distance.")

        # Rounding to the model's dtype must not move a bound outwards.
        lower, upper = domain.bounds.to(taken)
        rounded = domain.bounds.to(taken.device, dtype)
        outside = (rounded < lower) | (rounded > upper)
        self.limits = torch.where(outside, rounded.nextafter(rounded.flip(0)), rounded)

        # How far that rounding can move a point, in the unit cube.
        widths = torch.where(self.top > 0, upper - lower, 1)
        blur = torch.finfo(dtype).eps * rounded.abs().amax(0) / widths
        self._blur = (blur * self.top).norm().item()

    @property
    def margin(self) -> float:
        """By how much a distance must exceed the radius to survive rounding."""
        return 1e-6 * self.radius + self._blur

    def points(self, U: Tensor) -> Tensor:
        """The points to return, in the user's units."""
        X = self.domain.from_unit(U).to(self.dtype).clamp(*self.limits)
        return X if self.whole_box else self.snapshot.snap(self.domain.snap(X))

    def snapped(self, U: Tensor) -> Tensor:
        """The points with inputs that take only certain values moved to those."""
        if self.whole_box:
            return U
        X = self.domain.from_unit(U)
        valid = self.snapshot.snap(self.domain.snap(X))
        return torch.where(valid == X, U, self.domain.to_unit(valid))

    def take(self, X: Tensor) -> None:
        """Keep later points away from these `k x d` points too, by the same distance."""
        self.runs = torch.cat([self.runs, X.to(self.runs)])
        self.taken = scaled(self.runs, self.domain)

    def shrink(self) -> bool:
        """Measure h again if points were taken since. The deepest hole then has room."""
        if self.gamma is None or len(self.taken) == self._measured:
            return False
        self.holes, depths = find_holes(self.taken, self.domain)
        if self.snapshot.snap(self.taken) is not self.taken:  # The model rounds some inputs.
            self.holes = self.snapped(self.holes)
            depths = gaps(self.holes, self.taken, self.domain)
        self.radius = float(self.gamma) * depths.max().item()
        self._measured = len(self.taken)
        return True

    def apart(self, U: Tensor, others: Tensor | None = None) -> Tensor:
        """Whether each of `... x d` points keeps its distance from the runs, or from `others`."""
        if self.radius == 0:
            return torch.ones_like(U[..., 0], dtype=torch.bool)
        return gaps(U, self.taken if others is None else others, self.domain) >= self.radius

    def allows(self, U: Tensor) -> Tensor:
        """Whether each point of `... x q x d` batches is where it may be."""
        X = self.points(U).to(U)
        allowed = self._clearance(self.domain.to_unit(X) * self.top)[0] >= self.radius
        return allowed if self.whole_box else allowed & self.domain.contains(X)

    def sample(self, n: int, seed: int, hints: Tensor | None = None) -> Tensor:
        """Up to `n x d` points, and about as many of any `hints`. Each is allowed alone."""
        X = self.domain.candidates(n, seed).to(self.top)
        if hints is not None and hints.shape[1] == X.shape[1]:
            X = torch.cat([X, hints[:: max(len(hints) // n, 1)].to(X)])
        U = self.domain.to_unit(X)
        U = self.snapped(U.clamp_min(0).minimum(self.top))
        U = U[self.allows(U.unsqueeze(1))[:, 0]]
        if len(U) < n and len(self.holes):  # A large γ leaves only the deepest holes.
            holes = self.holes[self.allows(self.holes.unsqueeze(1))[:, 0]]
            stride = max(math.ceil(len(holes) / (n - len(U))), 1)
            U = torch.cat([U, holes[::stride]])
        if len(U):
            return U
        if not self.shrink():
            raise self.no_room()
        return self.sample(n, seed)

    def no_room(self) -> ValueError:
        """The error for points that cannot be placed."""
        if self.gamma is None:
            return ValueError("No point of the domain is one that the model takes as valid.")
        return ValueError(
            f"No room was found: with gamma={self.gamma}, each point must be {self.radius:.3g} "
            "from all other runs, in the unit cube. Lower gamma or q."
        )

    def repairer(self, inside: Tensor, seed: int) -> Callable[[Tensor], Tensor]:
        """A map that takes `... x q x d` batches to allowed points nearby, as far as it can.

        `inside` holds allowed points. A domain gives no gradient, so they show the way back.
        """
        random = generator(seed)

        def repair(U: Tensor) -> Tensor:
            U = U.clamp_min(0).minimum(self.top)
            if self.radius:
                U = self._pushed_apart(U)
            return U if self.whole_box else self.snapped(self._retract(U, inside, random))

        return repair

    def _pushed_apart(self, U: Tensor) -> Tensor:
        """Move each point that is too close away from its nearest neighbour, a few times over."""
        for _ in range(6):
            distance, away = self._clearance(U)
            short = (self.radius + self.margin - distance).clamp_min(0)
            if not (short > self.margin / 2).any():
                break
            # Along a face of the box the push is partly clamped away, so push along the face.
            blocked = ((U == 0) & (away < 0)) | ((U == self.top) & (away > 0))
            free = torch.where(blocked, 0, away)
            length = free.norm(dim=-1).clamp_min(1e-100)
            # By Pythagoras, the length of the free part that makes the distance longer by `short`.
            needed = (length.square() + short * (short + 2 * distance.clamp_max(1e3))).sqrt()
            U = (U + free * (needed / length - 1).unsqueeze(-1)).clamp_min(0).minimum(self.top)
        return U

    def _clearance(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's distance from the nearest run or point of its batch, and the vector."""
        if self.radius == 0:
            return torch.zeros_like(U[..., 0]), U
        d = U.shape[-1]
        U, taken = self.domain.features(U), self.domain.features(self.taken)
        distance, index = nearest(U, taken)
        other = taken[index]
        if (q := U.shape[-2]) > 1:
            within = torch.cdist(U, U, compute_mode="donot_use_mm_for_euclid_dist")
            within, partner = (within + U.new_full((q,), torch.inf).diag()).min(-1)
            partners = U.take_along_dim(partner.unsqueeze(-1), dim=-2)
            other = torch.where((within < distance).unsqueeze(-1), partners, other)
            distance = distance.minimum(within)
        return distance, (U - other)[..., :d] * self.continuous

    def _retract(self, U: Tensor, inside: Tensor, random: torch.Generator) -> Tensor:
        """Bring stray points to the edge of the domain, by bisection towards a point within."""
        stray = ~self.domain.contains(self.points(U))
        if not stray.any():
            return U
        bad = U[stray]
        close = torch.cdist(bad, inside).topk(min(8, len(inside)), largest=False).indices
        choice = torch.randint(close.shape[1], (len(bad), 1), generator=random, device="cpu")
        good = inside[close.gather(1, choice.to(U.device))[:, 0]]
        for _ in range(14):
            middle = (good + bad) / 2
            within = self.domain.contains(self.points(middle)).unsqueeze(-1)
            good, bad = torch.where(within, middle, good), torch.where(within, bad, middle)
        return U.index_put((stray,), good)
