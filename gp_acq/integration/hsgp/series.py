"""A kernel's sine series, as Zhu and Li's Kronecker form or factored by axis."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import gt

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

_KEPT = 2**22  # Entries of h that are kept for one padding: 32 MiB.
_MAX_SVD = 512  # With more sines on an axis, a decomposition costs more than it saves.


@dataclass(frozen=True)
class Basis:
    """For each axis, the number of sines and the half-width of their interval.

    An axis that the kernel ignores has no sines. Each root keeps only its leading `ranks` columns,
    if these are given.
    """

    m: tuple[int, ...]
    padded: tuple[float, ...]
    by_axis: bool = False
    ranks: tuple[int, ...] | None = None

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
    if basis.ranks is not None:
        _sort_roots(spectrum, axes)
        for axis, rank in zip(axes, basis.ranks, strict=True):
            axis.root, axis.monomials = axis.root[:, :rank], axis.monomials[:rank]
    features = _separated(spectrum, axes) or partial(_features, spectrum, axes)
    return RootForm(features, _monomials(integrand, axes), spectrum.numel())


class Trials:
    """G at the probes, for bases that are only on trial.

    In the Kronecker form it is cheaper to sum over the anchors first, and then to apply the
    roots to each probe's h = φ(x) − Φᵀα, than to apply them to every anchor as a form does.
    """

    def __init__(self, integrand: Integrand, probes: FormProbes) -> None:
        self.integrand, self.probes = integrand, probes
        self._kept: dict[tuple[float, ...], list[Tensor]] = {}

    def gram(self, basis: Basis) -> Tensor:
        """G for a basis with whole roots."""
        integrand, probes = self.integrand, self.probes
        if basis.by_axis:
            return series_form(integrand, basis).extended(probes.anchors).gram(probes.x, probes.a)
        axes = _axes(integrand, basis)
        return torch.cat(list(map(_gram, self._roots(basis, _spectrum(integrand, axes), axes))))

    def trimmed(self, basis: Basis) -> dict[Basis, Tensor]:
        """G for ever lower ranks of a Kronecker basis."""
        axes = _axes(self.integrand, basis)
        spectrum = _spectrum(self.integrand, axes)
        sizes = _sort_roots(spectrum, axes)
        # All axes are cut at one level, and each level drops a further fortieth of the columns.
        levels = sorted(size for axis in sizes for size in axis if size < 1)
        grams: dict[tuple[int, ...], list[Tensor]] = {}
        for level in levels[: 2 * len(levels) // 3 : max(1, len(levels) // 40)]:
            ranks = tuple(sum(size > level for size in axis) for axis in sizes)
            grams[ranks] = []
        if not grams:
            return {}
        for root in self._roots(basis, spectrum, axes):
            for ranks, found in grams.items():
                found.append(_gram(_corner(root, ranks)))
        return {replace(basis, ranks=ranks): torch.cat(found) for ranks, found in grams.items()}

    def _roots(self, basis: Basis, spectrum: Tensor, axes: list[Axis]) -> Iterator[Tensor]:
        """The `b x q x r₁ x … x r_d` coordinates of the residuals, for blocks of probes."""
        monomials = _monomials(self.integrand, axes)
        q = self.probes.x.shape[1]
        # With the same padding, a coarser basis is a corner of a finer one.
        kept = self._kept.get(basis.padded, [])
        blocks: Iterable[Tensor] = kept
        if not kept or any(map(gt, spectrum.shape, kept[0].shape[1:])):
            blocks = self._sums(axes)
            if len(self.probes.x) * q * spectrum.numel() <= _KEPT:
                blocks = self._kept[basis.padded] = list(blocks)
        beta = self.probes.a.flatten(0, 1)[:, : len(monomials)]
        for h in blocks:
            T = (_corner(h, spectrum.shape) * spectrum) @ axes[-1].root
            for a in reversed(range(1, len(axes))):  # From the left, nothing needs transposing.
                T = axes[a - 1].root.T @ T.flatten(a + 1)
            T = T.flatten(1)
            T.addmm_(beta[: len(T)], monomials, alpha=-1)
            beta = beta[len(T) :]
            yield T.view(-1, q, *(len(axis.monomials) for axis in axes))

    def _sums(self, axes: list[Axis]) -> Iterator[Tensor]:
        """The `bq x m₁ x … x m_d` values of h, for blocks of probes."""
        probes = self.probes
        shape = [len(axis.omega) for axis in axes]
        split = len(axes) // 2  # With the axes in two halves, Φᵀα is one matrix product.
        left = _sines(axes[:split], probes.anchors[:, :split]).T.contiguous()
        right = _sines(axes[split:], probes.anchors[:, split:])
        step = max(1, BLOCK // (probes.x.shape[1] * max(math.prod(shape), left.numel())))
        for x, a in zip(probes.x.split(step), probes.a.split(step), strict=True):
            alpha = a.flatten(0, 1)[:, len(self.integrand.trend) :].contiguous()
            h = _sines(axes, x.flatten(0, 1))
            weighted = (alpha[:, None] * left).flatten(0, 1)
            h.view(-1, right.shape[1]).addmm_(weighted, right, alpha=-1)
            yield h.view(-1, *shape)


def density(factor: Factor, omega: Tensor) -> Tensor:
    """A factor's spectral density at `n x k` frequencies."""
    try:
        return factor_density(factor, omega)
    except NotImplementedError as error:
        raise Refused(str(error)) from None


def _axes(integrand: Integrand, basis: Basis) -> list[Axis]:
    parts = zip(basis.m, basis.padded, integrand.centre, integrand.spread.tolist(), strict=True)
    linear = len(integrand.trend) > 1
    return [
        SineAxis(m, padded, centre, half) if m else FlatAxis(centre, half, linear)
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


def _sort_roots(spectrum: Tensor, axes: list[Axis]) -> list[list[float]]:
    """Rotate each root so that its first columns hold most of the kernel. Returns their sizes.

    The sizes are relative to the first, and 1 on an axis that is left as it was.
    """
    sizes = []
    for a, axis in enumerate(axes):
        if not 1 < len(axis.root) <= _MAX_SVD:
            sizes.append([1.0] * len(axis.monomials))
            continue
        # A residual's coefficients fall as √S until the design's resolution, and faster beyond.
        weights = spectrum.movedim(a, 0).reshape(len(axis.root), -1).amax(1).sqrt()
        norms = axis.monomials.norm(dim=0).clamp_min(torch.finfo(weights.dtype).tiny)
        trend = (weights @ axis.root.norm(dim=1)) * (axis.monomials / norms).T
        rows = torch.cat([weights[:, None] * axis.root, trend])
        _, values, Vh = torch.linalg.svd(rows, full_matrices=False)
        axis.root, axis.monomials = axis.root @ Vh.T, Vh @ axis.monomials
        sizes.append((values / values[0]).tolist())
    return sizes


def _corner(T: Tensor, sizes: Sequence[int]) -> Tensor:
    """The first entries along each of the last dimensions."""
    for dim, size in enumerate(sizes, -len(sizes)):
        T = T.narrow(dim, 0, size)
    return T


def _gram(root: Tensor) -> Tensor:
    flat = root.flatten(2)
    return flat @ flat.mT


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


def _separated(spectrum: Tensor, axes: list[Axis]) -> Callable[[Tensor], Tensor] | None:
    """`_features` for two axes, if S is to rounding a sum of few products u(ω₁) v(ω₂)."""
    if len(axes) != 2 or max(spectrum.shape) > _MAX_SVD:
        return None
    info = torch.finfo(spectrum.dtype)
    # The scaling keeps the digits of the small densities, which a residual is made of.
    left, right = (spectrum.amax(a).clamp_min(info.tiny).sqrt() for a in (1, 0))
    U, values, Vh = torch.linalg.svd(spectrum / left[:, None] / right, full_matrices=False)
    terms = int((values > 4 * info.eps * values[0]).sum())
    if not 0 < 2 * terms <= len(values):
        return None
    parts = (left[:, None] * U * values)[:, :terms], right[:, None] * Vh[:terms].T
    tables = [_row_products(part, axis.root) for part, axis in zip(parts, axes, strict=True)]
    return partial(_sum_of_products, tables, terms, axes)


def _sum_of_products(tables: list[Tensor], terms: int, axes: list[Axis], x: Tensor) -> Tensor:
    u, v = (
        (axis(column) @ table).unflatten(1, (terms, -1))
        for axis, column, table in zip(axes, x.unbind(-1), tables, strict=True)
    )
    return (u.mT @ v).flatten(1)


def _one_axis(factor: Factor, axis: Axis) -> AxisIntegral:
    features = partial(_features, density(factor, axis.omega.unsqueeze(-1)), [axis])
    return FeatureIntegral(list(factor.dims), features, axis.monomials)
