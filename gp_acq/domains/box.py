"""A box."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq._random import generator, sobol
from gp_acq.domains.base import Domain, Marginals
from gp_acq.domains.bounds import read_bounds
from gp_acq.domains.space import Space


class Box(Domain):
    """The uniform measure on a box.

    Args:
        bounds: `2 x d` lower and upper bounds. Equal bounds fix an input.

    Example:
        >>> Box([[0, 10], [1, 20]]).sample(8, seed=0).shape  # From 0 to 1, and from 10 to 20.
        torch.Size([8, 2])
    """

    stored_fields = ("bounds",)

    def __init__(self, bounds: Any) -> None:
        self.bounds, self.columns = read_bounds(bounds)

    @property
    def marginals(self) -> Marginals | None:
        """Uniform, unless a subclass has changed the measure."""
        uniform = self.fills_box and type(self).sample is Box.sample
        return Marginals(False, (self.bounds[1] - self.bounds[0]) / 2) if uniform else None

    def labelled_as(self, domain: Domain, named: bool) -> Domain:
        """A table's numbers are labels, so its box is read as the `Space` of its ranges."""
        if not (self.columns and domain.categories and self._is_storable()):
            return self
        ranges = dict(zip(self.columns, map(tuple, self.bounds.T.tolist()), strict=True))
        return Space(ranges, device=self.bounds.device).labelled_as(domain, named)

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` scrambled Sobol points."""
        return self.from_unit(sobol(as_count(n, "n"), self.dim, seed, self.bounds))

    def hypercube(self, n: int, seed: int) -> Tensor:
        """A Latin hypercube of `n` points."""
        if self.marginals is None:
            return super().hypercube(n, seed)
        random = generator(seed)
        noise = torch.rand(2, n, self.dim, generator=random, dtype=torch.float64, device="cpu")
        cells, within = noise[0].argsort(0), noise[1]  # Sorting noise shuffles each column.
        return self.from_unit(((cells + within) / n).to(self.bounds))


def as_domain(domain: Any) -> Domain:
    """Return `domain`, or the `Box` that `2 x d` bounds stand for, or the `Space` of a dict."""
    if isinstance(domain, Mapping):
        return Space(domain)
    return domain if isinstance(domain, Domain) else Box(domain)
