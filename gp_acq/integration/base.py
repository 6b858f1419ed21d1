"""The gain trace[(c(X, X) + N)⁻¹ G], where G_ij = ∫ c(x_i, z) c(z, x_j) dμ(z).

An `Integrator` holds the options of one way to get G. For a `Measure`, it makes an `Integral` for
each of a model's components.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import Component
from gp_acq.covariance.pool import Greedy
from gp_acq.domains import Domain

Importance = Callable[[Component, Tensor], Tensor]
"""How much a component's variance counts at each of `M x d` points, beyond their weight in μ."""


class Refused(UnsupportedError, ValueError):
    """An integrator does not serve this model and measure, or cannot reach its tolerance."""

    def __init__(self, reason: str) -> None:
        advice = "" if "IMSE." in reason else " Use IMSE, which takes any model and domain."
        super().__init__(reason + advice)
        self.reason = reason


class Cancelled(Refused):
    """Rounding has spoiled an expanded square."""


@dataclass(frozen=True)
class Measure:
    """μ, and the runs for whose gains the integral must be accurate."""

    snapshot: Snapshot
    domain: Domain
    importance: Importance | None
    bounds: Tensor
    """`2 x d` bounds around the domain and all candidates."""
    pending: Tensor
    """The `k x d` runs under way."""
    q: int
    """How many more will be placed."""

    def weighted(self, component: Component, points: Tensor, weights: Tensor) -> Tensor:
        """The weights of a rule for the domain, times the importance of its points."""
        return weights if self.importance is None else weights * self.importance(component, points)

    def ahead(self) -> Tensor:
        """The pending runs and stand-ins for the batch, which shrinks the gains as it fills."""
        if self.q == 1:
            return self.pending
        # Chosen runs shrink them faster than these, so there are more of these.
        stand_ins = self.domain.sample(3 * self.q // 2, 2)
        return torch.cat([self.pending, stand_ins.to(self.pending)])


class Integral(ABC):
    """The gains of runs on one component."""

    width: int
    """The entries that one row of a candidate needs."""
    error = math.nan
    """The estimated error relative to the largest gain, if it is checked."""
    rule: tuple[Tensor, Tensor] | tuple[None, None] = (None, None)
    """The points and their weights in μ, if it is a sum."""

    @abstractmethod
    def __call__(self, X: Tensor) -> Tensor:
        """The `b` logarithms of the gains of `b x q x d` batches."""

    @abstractmethod
    def given(self, component: Component, pending: Tensor | None) -> "Integral":
        """The same for the `component` that has been conditioned on the `pending` runs."""

    @abstractmethod
    def greedy(self, candidates: Tensor) -> Greedy:
        """The logarithms at `N x d` candidates of one row each, updated as they are picked."""


class Integrator(ABC):
    """A way to get G."""

    @abstractmethod
    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        """An integral for each component, or else `Refused`."""


def gain_from_root(factor: Tensor, root: Tensor) -> Tensor:
    """The gain when G = C Cᵀ for a `b x r x M` root C, and `factor` is that of c(X, X) + N.

    It squares residuals, so nothing cancels.
    """
    if factor.shape[-1] == 1:
        return (torch.linalg.vector_norm(root, dim=(-2, -1)) / factor[..., 0, 0]).square()
    return torch.linalg.vector_norm(inverse_factor(factor) @ root, dim=(-2, -1)).square()


def gain_from_gram(factor: Tensor, G: Tensor) -> Tensor:
    """The gain from `b x r x r` G itself."""
    inverse = inverse_factor(factor)
    return (inverse @ G * inverse).sum((-2, -1))


def inverse_factor(factor: Tensor) -> Tensor:
    """L⁻¹. A product with it is far faster than a batch of small solves with many columns."""
    unit = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, unit, upper=False)
