"""A kernel's sine series, as Zhu and Li's Kronecker form or factored by axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from gp_acq.acquisition.closed.forms import AxisForm, Form, RootForm
from gp_acq.acquisition.closed.integrals import AxisIntegral, FeatureIntegral
from gp_acq.acquisition.closed.setting import NoClosedForm, Setting
from gp_acq.acquisition.closed.sines import Axis, FlatAxis, SineAxis
from gp_acq.kernels.spectral import factor_density
from gp_acq.kernels.structure import Factor


@dataclass(frozen=True)
class Basis:
    """For each axis, the number of sines and the half-width of their interval.

    An axis that the kernel ignores has no sines.
    """

    m: tuple[int, ...]
    padded: tuple[float, ...]
    by_axis: bool = False

    @property
    def size(self) -> int:
        """How many functions it holds."""
        return sum(self.m) if self.by_axis else math.prod(m for m in self.m if m)

    def scaled(self, finer: float, padded: Sequence[float]) -> "Basis":
        """The basis on other intervals, with highest frequencies that are `finer` times these."""
        axes = zip(self.m, padded, self.padded, strict=True)
        m = tuple(math.ceil(m * finer * (new / old)) for m, new, old in axes)
        return Basis(m, tuple(padded), self.by_axis)


def series_form(setting: Setting, basis: Basis) -> Form:
    """The form of the kernel k̂(x, z) = Σ_j S(ω_j) φ_j(x) φ_j(z), with no anchors yet."""
    spread = setting.spread.tolist()
    axes: list[Axis] = [
        SineAxis(m, padded, centre, half) if m else FlatAxis(centre, half, len(setting.trend) > 1)
        for m, padded, centre, half in zip(
            basis.m, basis.padded, setting.centre, spread, strict=True
        )
    ]
    if basis.by_axis:
        return AxisForm([_one_axis(f, axes[f.dims[0]]) for f in setting.factors], setting)
    spectrum = setting.centre.new_ones([1] * len(axes))
    for factor in setting.factors:
        grids = torch.meshgrid([axes[a].omega for a in factor.dims], indexing="ij")
        values = density(factor, torch.stack(grids, -1).flatten(0, -2)).reshape(grids[0].shape)
        order = sorted(range(len(factor.dims)), key=factor.dims.__getitem__)
        shape = [m if a in factor.dims else 1 for a, m in enumerate(basis.m)]
        spectrum = spectrum * values.permute(order).reshape(shape)
    monomials = spectrum.new_empty(len(setting.trend), math.prod(len(a.monomials) for a in axes))
    for row, powers in zip(monomials, setting.powers.tolist(), strict=True):
        parts = (axis.monomials[:, int(power)] for axis, power in zip(axes, powers, strict=True))
        row[:] = reduce(torch.kron, (part.contiguous() for part in parts))
    return RootForm(partial(_features, spectrum, axes), monomials, spectrum.numel())


def density(factor: Factor, omega: Tensor) -> Tensor:
    """A factor's spectral density at `n x k` frequencies."""
    try:
        return factor_density(factor, omega)
    except NotImplementedError as error:
        raise NoClosedForm(str(error)) from None


def _features(spectrum: Tensor, axes: list[Axis], x: Tensor) -> Tensor:
    """(⊗ root)ᵀ S φ(x) for `n x d` points, one axis at a time."""
    T = spectrum.reshape(1, -1)
    for axis, column in zip(axes, x.unbind(-1), strict=True):
        # The axis in front is contracted, and its r coordinates go to the back.
        sines = axis(column).unsqueeze(-1)
        T = T.unflatten(1, (sines.shape[1], -1))
        if len(T) == 1 and T.shape[2] > axis.root.shape[1]:  # Spares a copy of S for each point.
            weighted = (sines * axis.root).transpose(0, 1).flatten(1)
            T = (T[0].T @ weighted).unflatten(1, (len(x), -1)).transpose(0, 1).flatten(1)
        else:
            T = ((T * sines).mT @ axis.root).flatten(1)
    return T


def _one_axis(factor: Factor, axis: Axis) -> AxisIntegral:
    features = partial(_features, density(factor, axis.omega.unsqueeze(-1)), [axis])
    return FeatureIntegral(list(factor.dims), features, axis.monomials)
