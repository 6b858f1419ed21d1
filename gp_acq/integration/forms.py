"""Two ways to get G, the means over z of the products of residuals k(x, z) − a·f(z).

x is `b x q x d`, in the kernel's units, and a is `b x q x (p + n)`. f lists the trend's p
monomials and then k(anchor, z) for each of the n anchors, which are the runs made and pending.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import reduce

import torch
from torch import Tensor

from gp_acq._linalg import BLOCK
from gp_acq.integration.analytic import AxisIntegral
from gp_acq.integration.base import gain_from_gram, gain_from_root
from gp_acq.integration.integrand import Integrand


class Form(ABC):
    """It starts with no anchors. `width` counts the entries that a candidate needs."""

    width: int
    count = 0  # Of anchors.

    @abstractmethod
    def extended(self, anchors: Tensor) -> "Form":
        """A copy that has these `k x d` anchors after its own."""

    @abstractmethod
    def gram(self, x: Tensor, a: Tensor) -> Tensor:
        """The `b x q x q` matrices G."""

    def gain(self, factor: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The `b` values of trace[(c(X, X) + N)⁻¹ G], given that matrix's Cholesky factor."""
        return gain_from_gram(factor, self.gram(x, a))

    def rounding(self, x: Tensor, a: Tensor) -> Tensor | None:
        """The `b x q` rounding errors of G's diagonal, or `None` if nothing cancels."""
        return None


class RootForm(Form):
    """Means over z are dot products of `features`. It squares the residual, so nothing cancels.

    Args:
        features: Maps `n x d` points to the `n x R` coordinates of k(x, ·).
        monomials: The `p x R` coordinates of the trend's monomials.
        width: How many entries `features` needs for each point.
    """

    def __init__(self, features: Callable[[Tensor], Tensor], monomials: Tensor, width: int) -> None:
        self.features, self.rows, self.width = features, monomials, width

    def extended(self, anchors: Tensor) -> "RootForm":
        new = copy(self)
        old = len(self.rows)
        new.count += len(anchors)
        # Stored by columns, the product with few candidates is a third faster.
        new.rows = self.rows.new_empty(self.rows.shape[1], old + len(anchors)).T
        new.rows[:old] = self.rows
        step = max(1, BLOCK // self.width)
        for start in range(0, len(anchors), step):
            new.rows[old:][start : start + step] = self.features(anchors[start : start + step])
        return new

    def gram(self, x: Tensor, a: Tensor) -> Tensor:
        root = self.root(x, a)
        return root @ root.mT

    def gain(self, factor: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return gain_from_root(factor, self.root(x, a))

    def root(self, x: Tensor, a: Tensor) -> Tensor:
        """The `b x q x R` coordinates of the residuals."""
        root = torch.addmm(self.features(x.flatten(0, 1)), a.flatten(0, 1), self.rows, alpha=-1)
        return root.unflatten(0, x.shape[:2])


class AxisForm(Form):
    """G = w(x, x) − a w(f, x) − w(x, f) aᵀ + a w(f, f) aᵀ, where w is a mean of products over z.

    Each w is a product of 1-D `integrals`, so the cost is linear in d. The four terms are far
    larger than G when the noise is tiny, which is what `rounding` measures.
    """

    def __init__(self, integrals: list[AxisIntegral], integrand: Integrand) -> None:
        self.integrals = integrals
        self.p = len(integrand.trend)
        self.width = 0
        self.columns = [torch.tensor(i.dims, device=integrand.centre.device) for i in integrals]
        # W is w(f, f). The monomials are orthogonal, so with no anchors it is diagonal.
        variances = integrand.spread.square() / (1 if integrand.normal else 3)
        self.W = torch.cat([variances.new_ones(1), variances])[: self.p].diag()
        self.powers = integrand.powers
        self.anchors = self._embed(integrand.bounds[:0])
        self.typical = self._diagonal(integrand.centre[None])
        self.sizes = self.W.diagonal()

    def extended(self, anchors: Tensor) -> "AxisForm":
        new = copy(self)
        old = len(self.W)
        fresh = self._embed(anchors)
        new.count += len(anchors)
        new.anchors = [torch.cat(pair) for pair in zip(self.anchors, fresh, strict=True)]
        new.W = self.W.new_empty(old + len(anchors), old + len(anchors))
        new.W[:old, :old] = self.W
        dim = anchors.shape[1]
        new.width = 4 * dim * len(new.W)
        step = max(1, BLOCK // max(new.width, 1))
        for start in range(0, len(anchors), step):  # One triangle, in blocks that fit the cache.
            stop = min(start + step, len(anchors))
            rows = self._with_f(
                anchors[start:stop],
                [part[start:stop] for part in fresh],
                [part[: self.count + stop] for part in new.anchors],
            )
            new.W[: old + stop, old + start : old + stop] = rows.T
            new.W[old + start : old + stop, : old + stop] = rows
        new.sizes = torch.cat([self.sizes, self._size(anchors, new.W.diagonal()[old:])])
        return new

    def gram(self, x: Tensor, a: Tensor) -> Tensor:
        embedded, half = self.terms(x.flatten(0, 1), a.flatten(0, 1))
        batches = [part.unflatten(0, x.shape[:2]) for part in embedded]
        half = half.reshape(a.shape) @ a.mT
        return self.pair(batches, batches) - half - half.mT

    def terms(self, x: Tensor, a: Tensor) -> tuple[list[Tensor], Tensor]:
        """For `n x d` points: what `pair` takes, and h such that G = w(x, x) − h aᵀ − a hᵀ."""
        embedded = self._embed(x)
        return embedded, torch.addmm(self._with_f(x, embedded, self.anchors), a, self.W, alpha=-0.5)

    def rounding(self, x: Tensor, a: Tensor) -> Tensor:
        flat = x.flatten(0, 1)
        own = self._size(flat, self._diagonal(flat)).reshape(x.shape[:2])
        # The terms' errors add in squares, and long sums add their own. With this factor the true
        # error was at most a third of the estimate, on designs of 5 to 500 runs.
        unit = (1 + len(self.W) ** 0.5 / 6) * torch.finfo(x.dtype).eps
        return unit * (own + a.square() @ self.sizes)

    def _embed(self, x: Tensor) -> list[Tensor]:
        return [integral.embed(part) for integral, part in self._split(x)]

    def _split(self, x: Tensor) -> list[tuple[AxisIntegral, Tensor]]:
        parts = (x.index_select(1, columns) for columns in self.columns)
        return list(zip(self.integrals, parts, strict=True))

    def pair(self, x: list[Tensor], y: list[Tensor]) -> Tensor:
        """The means w between two sets of embedded points."""
        by_axis = (i.pair(u, v) for i, u, v in zip(self.integrals, x, y, strict=True))
        return reduce(torch.mul, by_axis)

    def _diagonal(self, x: Tensor) -> Tensor:
        singles = [part.unsqueeze(1) for part in self._embed(x)]
        return self.pair(singles, singles)[:, 0, 0]

    def _size(self, x: Tensor, diagonal: Tensor) -> Tensor:
        """The magnitude of the terms that were added to get w at each point."""
        return (diagonal + self.typical) * sum(i.rounding(part) for i, part in self._split(x))

    def _with_f(self, x: Tensor, embedded: list[Tensor], anchors: list[Tensor]) -> Tensor:
        """The `n x (p + anchors)` means w(x, f)."""
        w = self.pair(embedded, anchors)
        if self.p == 0:
            return w
        # Along an input that the kernel ignores, its mean is 1 and it has no tilt.
        means, tilts = torch.ones_like(x), torch.zeros_like(x)
        for integral, part in self._split(x):
            means[:, integral.dims], tilts[:, integral.dims] = integral.moments(part)
        monomials = torch.where(self.powers, tilts.unsqueeze(1), means.unsqueeze(1)).prod(-1)
        return torch.cat([monomials, w], -1)
