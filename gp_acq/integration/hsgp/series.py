"""A kernel's sine series, as Zhu and Li's Kronecker form or factored by axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from gp_acq._linalg import BLOCK
from gp_acq.integration.analytic import AxisIntegral, FeatureIntegral
from gp_acq.integration.base import Refused
from gp_acq.integration.forms import AxisForm, Form, RootForm
from gp_acq.integration.hsgp.sines import Axis, FlatAxis, SineAxis
from gp_acq.integration.integrand import Integrand
from gp_acq.integration.probes import FormProbes
from gp_acq.kernels.composition import Factor
from gp_acq.kernels.spectral import factor_density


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


def series_form(integrand: Integrand, basis: Basis) -> Form:
    """The form of the kernel k̂(x, z) = Σ_j S(ω_j) φ_j(x) φ_j(z), with no anchors yet."""
    axes = _axes(integrand, basis)
    if basis.by_axis:
        return AxisForm([_one_axis(f, axes[f.dims[0]]) for f in integrand.factors], integrand)
    spectrum = _spectrum(integrand, axes)
    return RootForm(
        partial(_features, spectrum, axes), _monomials(integrand, axes), spectrum.numel()
    )


def series_gram(integrand: Integrand, basis: Basis, probes: FormProbes) -> Tensor:
    """G at the probes, for a basis that is only on trial.

    In the Kronecker form it is cheaper to sum over the anchors first, and then to apply the
    roots to each probe's h = φ(x) − Φᵀα, than to apply them to every anchor as a form does.
    """
    if basis.by_axis:
        return series_form(integrand, basis).extended(probes.anchors).gram(probes.x, probes.a)
    axes = _axes(integrand, basis)
    spectrum, monomials, split = (
        _spectrum(integrand, axes),
        _monomials(integrand, axes),
        len(axes) // 2,
    )
    left, right = (
        _sines(axes[:split], probes.anchors[:, :split]),
        _sines(axes[split:], probes.anchors[:, split:]),
    )
    grams, step = [], max(1, BLOCK // (probes.x.shape[1] * max(spectrum.numel(), left.numel())))
    for x, a in zip(probes.x.split(step), probes.a.split(step), strict=True):
        beta, alpha = a.flatten(0, 1).tensor_split([len(monomials)], -1)
        h = _sines(axes, x.flatten(0, 1))
        h.view(-1, right.shape[1]).addmm_(
            (alpha.unsqueeze(1) * left.T).flatten(0, 1), right, alpha=-1
        )
        T = h.mul_(spectrum.flatten())
        for axis in axes:  # The axis in front is contracted, and its coordinates go to the back.
            T = (T.unflatten(1, (len(axis.root), -1)).mT @ axis.root).flatten(1)
        root = (T - beta @ monomials).unflatten(0, x.shape[:2])
        grams.append(root @ root.mT)
    return torch.cat(grams)


def density(factor: Factor, omega: Tensor) -> Tensor:
    """A factor's spectral density at `n x k` frequencies."""
    try:
        return factor_density(factor, omega)
    except NotImplementedError as error:
        raise Refused(str(error)) from None


def _axes(integrand: Integrand, basis: Basis) -> list[Axis]:
    parts = zip(basis.m, basis.padded, integrand.centre, integrand.spread.tolist(), strict=True)
    return [
        SineAxis(m, padded, centre, half) if m else FlatAxis(centre, half, len(integrand.trend) > 1)
        for m, padded, centre, half in parts
    ]


def _spectrum(integrand: Integrand, axes: list[Axis]) -> Tensor:
    """The `m₁ x … x m_d` densities at the basis's frequencies."""
    spectrum = integrand.centre.new_ones([1] * len(axes))
    for factor in integrand.factors:
        grids = torch.meshgrid([axes[a].omega for a in factor.dims], indexing="ij")
        values = density(factor, torch.stack(grids, -1).flatten(0, -2)).reshape(grids[0].shape)
        order = sorted(range(len(factor.dims)), key=factor.dims.__getitem__)
        shape = [len(axis.omega) if a in factor.dims else 1 for a, axis in enumerate(axes)]
        spectrum = spectrum * values.permute(order).reshape(shape)
    return spectrum.contiguous()


def _monomials(integrand: Integrand, axes: list[Axis]) -> Tensor:
    """The `p x R` coordinates of the trend's monomials."""
    parts = (
        axis.monomials.T[powers]
        for axis, powers in zip(axes, integrand.powers.T.long(), strict=True)
    )
    return reduce(_row_products, parts)


def _sines(axes: list[Axis], x: Tensor) -> Tensor:
    """The `n x M` products φ_j(x) over some axes, at points that have only those columns."""
    parts = (axis(column) for axis, column in zip(axes, x.unbind(-1), strict=True))
    return reduce(_row_products, parts, x.new_ones(len(x), 1))


def _row_products(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(1)


def _features(spectrum: Tensor, axes: list[Axis], x: Tensor) -> Tensor:
    """(⊗ root)ᵀ S φ(x) for `n x d` points, one axis at a time."""
    T = spectrum.reshape(1, 1, -1)
    for i, (axis, column) in enumerate(zip(axes, x.unbind(-1), strict=True)):
        sines = axis(column)
        T = T.unflatten(2, (sines.shape[1], -1))  # Points, axes done, this axis, axes to come.
        if i == 0 and 2 * T.shape[3] > axis.root.shape[1]:  # Spares a copy of S for each point.
            T = (sines.unsqueeze(1) * axis.root.T).contiguous() @ T[0, 0]
        else:
            T = T.mT * sines[:, None, None]
            # Flattened, it is one matrix product and not a slow batch of thin ones.
            T = (T.flatten(0, 2) @ axis.root).unflatten(0, T.shape[:3]).mT.flatten(1, 2)
    return T.flatten(1)


def _one_axis(factor: Factor, axis: Axis) -> AxisIntegral:
    features = partial(_features, density(factor, axis.omega.unsqueeze(-1)), [axis])
    return FeatureIntegral(list(factor.dims), features, axis.monomials)
