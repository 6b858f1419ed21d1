"""The sine basis of the Hilbert space approximation."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gp_acq._checks import as_count, as_number
from gp_acq.integration.gauss import PANEL, gauss_legendre
from gp_acq.kernels.composition import Factor

_MAX_COMPRESSED = 200  # Beyond this many nodes, the eigenvectors cost more than they save.


class SineAxis:
    """The functions φⱼ(x) = sin(ωⱼ (x − centre + padded)) / √padded, ωⱼ = πj / (2 padded), j ≤ m.

    Args:
        m: The number of functions.
        padded: The half-width of the interval on whose ends they vanish.
        centre: The centre of that interval and of the box, as a tensor with no dimensions.
        half: The half-width of the box, over which means are taken.

    Attributes:
        omega: The `m` frequencies.
        root: An `m x r` matrix whose product with its transpose is the matrix of the means of
            φᵢ φⱼ, which is G₁ of Zhu and Li's Theorem 2 over the width of the box. Its rank r is
            little more than m / L, so a long lengthscale, which needs a large L, stays cheap.
        monomials: `r x 2`: what the rows of `root` are to the φⱼ, its columns are to 1 and
            z − centre.
    """

    def __init__(self, m: int, padded: float, centre: Tensor, half: float) -> None:
        self.padded, self.centre = padded, centre
        j = torch.arange(1, m + 1, device=centre.device).to(centre)
        self.omega = j * (math.pi / (2 * padded))
        # With this many nodes the rule is exact, to rounding, for every product of two sines.
        nodes, weights = gauss_legendre(node_count(m, padded, half), centre)
        unit = torch.stack([torch.ones_like(nodes), nodes], -1)
        columns = weights.sqrt().unsqueeze(-1) * torch.cat([self._sines(half * nodes), unit], -1)
        if len(nodes) <= _MAX_COMPRESSED:
            # Projecting the exact factor keeps the digits that factoring G₁ itself would lose.
            values, vectors = torch.linalg.eigh(columns @ columns.T)
            kept = values > 10 * torch.finfo(values.dtype).eps * values[-1]
            columns = vectors[:, kept].T @ columns
        self.root = columns[:, :m].T / math.sqrt(padded)
        one, z = columns[:, m], columns[:, m + 1]
        self.monomials = torch.stack([one, half * z], -1)

    def __call__(self, x: Tensor) -> Tensor:
        """The `... x m` values at `...` points. Beyond the padded interval they are zero."""
        # The series would continue as the kernel's mirror image, where the kernel has died out.
        offset = (x - self.centre).clamp(-self.padded, self.padded)
        return self._sines(offset) / math.sqrt(self.padded)

    def _sines(self, offset: Tensor) -> Tensor:
        return torch.sin((offset + self.padded).unsqueeze(-1) * self.omega)


class FlatAxis:
    """The same for an input that the kernel ignores: one constant function.

    With `linear`, it has a second coordinate, which only a linear trend uses.
    """

    def __init__(self, centre: Tensor, half: float, linear: bool) -> None:
        self.omega = centre.new_zeros(1)
        rank = 2 if linear else 1
        self.monomials = centre.new_tensor([[1, 0], [0, half / math.sqrt(3)]])[:rank]
        self.root = self.monomials[:, :1].T

    def __call__(self, x: Tensor) -> Tensor:
        return torch.ones_like(x).unsqueeze(-1)


Axis = SineAxis | FlatAxis


def node_count(m: int, padded: float, half: float) -> int:
    """The Gauss-Legendre nodes that integrate products of two of `m` sines over the box."""
    phase = math.pi * m * half / (2 * padded)
    if phase > 400:
        return PANEL * math.ceil(phase / 216)  # The same rule, for each panel.
    return math.ceil(phase + 6 * phase ** (1 / 3) + 3) if half > 0 else 1


def correlation(factor: Factor, axis: int, distances: Tensor) -> Tensor:
    """A stationary factor's values at `n` distances along one of its axes."""
    points = along(factor, axis, distances)
    # GPyTorch centres both arguments on the first, so the origin goes there.
    return factor.covariance(torch.zeros_like(points[:1]), points)[0]


def along(factor: Factor, axis: int, values: Tensor) -> Tensor:
    """`n` rows with a factor's columns: `values` on one axis, and zero on the others."""
    return values.unsqueeze(-1) * values.new_tensor([a == axis for a in factor.dims])


def as_sizes(m: Any, dim: int) -> list[int]:
    """A user's `m` as one whole number for each axis."""
    return [as_count(size, "m") for size in _for_each_axis(m, "m", dim)]


def as_paddings(L: Any, dim: int) -> list[float]:
    """A user's `L` as one number above 1 for each axis."""
    paddings = [as_number(padding, "L") for padding in _for_each_axis(L, "L", dim)]
    if min(paddings) <= 1:
        raise ValueError(f"L is in half-widths of the box, so it must exceed 1, not be {L!r}.")
    return paddings


def _for_each_axis(values: Any, name: str, dim: int) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, Sequence) else [values] * dim
    if len(values) != dim:
        raise ValueError(f"{name} must be one number, or {dim}, one for each input, not {values}.")
    return values
