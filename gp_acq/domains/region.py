"""Part of a box, given by a test."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_count, as_weights
from gp_acq._files import Record
from gp_acq._random import resolve_seed, sobol
from gp_acq.domains.base import Domain
from gp_acq.domains.bounds import read_bounds

_MAX_DRAWS = 2**22


class Region(Domain):
    """The uniform measure on part of a box, which may be non-convex or in pieces.

    Args:
        bounds: `2 x d` bounds of a box around the region.
        inside: Maps `n x d` points to `n` booleans, in torch or NumPy.
            It need not be differentiable.

    Example:
        >>> disc = Region([[-1, -1], [1, 1]], lambda X: X.norm(dim=-1) < 1)
        >>> disc.contains(torch.tensor([[0.5, 0.5], [0.9, 0.9]])).tolist()
        [True, False]
    """

    def __init__(self, bounds: Any, inside: Callable[[Tensor], Any]) -> None:
        if not callable(inside):
            raise TypeError(f"inside must be a function of n x d points, not {inside!r}.")
        self.bounds, self.columns = read_bounds(bounds)
        self.inside = inside
        self.sample(1, seed=0)  # Refuses an empty region now.

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of the `... x d` points is in the box and `inside`."""
        rows = X.detach().reshape(-1, self.dim).to(self.bounds)
        try:
            inside = self.inside(rows)
        except (TypeError, AttributeError) as error:  # NumPy's functions may refuse a tensor.
            try:
                inside = self.inside(rows.cpu().numpy())  # type: ignore[arg-type]
            except Exception:
                raise error from None
        inside = torch.as_tensor(inside, device=X.device)
        if inside.dtype != torch.bool or inside.shape not in ((len(rows),), (len(rows), 1)):
            raise ValueError(
                f"inside must return one boolean for each point, but for {len(rows)} points it "
                f"returned {inside.dtype} of shape {tuple(inside.shape)}."
            )
        return super().contains(X) & inside.reshape(X.shape[:-1])

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw the first `n` of the box's scrambled Sobol points that lie inside."""
        return self._sifted(n, least=n, seed=seed)

    def quadrature(self, n: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """`n` points with equal weights. A region that is hard to hit may give as few as 512."""
        points = self._sifted(n, least=min(n, 512), seed=seed)
        return points, as_weights(None, points)

    def quantiles(self, P: Tensor) -> Tensor | None:
        """Those of the box, unless the region is too small a part of it."""
        probes = self.from_unit(sobol(256, self.dim, 0, self.bounds))
        return self.from_unit(P) if self.contains(probes).sum() >= 16 else None

    def candidates(self, n: int, seed: int) -> Tensor:
        """`n` points, of which some repeat if the region is hard to hit."""
        points = self.quadrature(n, seed)[0]
        return points[torch.arange(n, device=points.device) % len(points)]

    def _sifted(self, n: int, least: int, seed: int | None) -> Tensor:
        """`n` points that lie inside, or as few as `least` once the draws run out."""
        seed = resolve_seed(seed)
        draws = max(2 * as_count(n, "n"), 256)
        while True:
            points = self.from_unit(sobol(draws, self.dim, seed, self.bounds))
            points = points[self.contains(points)]
            last_try = draws >= max(_MAX_DRAWS, 16 * n)
            if len(points) >= (least if last_try else n):
                return points[:n]
            if last_try:
                raise ValueError(
                    f"The Region is empty or too small a part of its box: {len(points)} of "
                    f"{draws} points were inside, and {n} are needed. Check `inside`, tighten "
                    "the bounds, use a Space for linear constraints, or list the points in a Pool."
                )
            draws *= 4

    def stored(self) -> Record:
        """The box, and a mark that `inside` must be passed again."""
        return super().stored() | {"external": "function"}
