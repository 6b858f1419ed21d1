"""The integral where it is analytic."""

from dataclasses import dataclass
from functools import partial, reduce

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from scipy.special import roots_hermitenorm
from torch import Tensor

from gp_acq._random import sobol
from gp_acq.covariance.component import Component
from gp_acq.integration.analytic import (
    AxisIntegral,
    FeatureIntegral,
    GaussianOnBox,
    GaussianOnNormal,
    MaternOnBox,
    MehlerOnNormal,
)
from gp_acq.integration.base import Integral, Measure, Refused
from gp_acq.integration.by_axis import check_by_axis, splits_by_axis
from gp_acq.integration.closed import Checked, ClosedForm
from gp_acq.integration.forms import AxisForm, Form, RootForm
from gp_acq.integration.gauss import tensor_rule
from gp_acq.integration.integrand import Integrand
from gp_acq.integration.probes import FormProbes
from gp_acq.kernels.composition import Factor, has_formula_of
from gp_acq.kernels.matern import GeneralMaternKernel
from gp_acq.kernels.mehler import MehlerKernel
from gp_acq.kernels.mercer import MercerKernel

_NODES = 2**14


@dataclass(frozen=True)
class Exact(ClosedForm):
    """Its only error is rounding, or for a warped product that of a 1-D Gauss rule too."""

    rtol: float = 1e-3

    def __call__(self, components: list[Component], measure: Measure) -> list[Integral]:
        if measure.domain.marginals is None:
            kind = type(measure.domain).__name__
            raise Refused(f"ExactIMSE needs a Box or a Normal as its domain, not a {kind}.")
        return super().__call__(components, measure)

    def check(self, integrand: Integrand, probes: FormProbes, earlier: Checked | None) -> Checked:
        if splits_by_axis(integrand):
            return check_by_axis(integrand, probes, self.rtol)
        form = _form(integrand, probes) if earlier is None else earlier.form
        form = form.extended(probes.anchors[form.count :])
        G = form.gram(probes.x, probes.a)
        return Checked(form, probes.rounding(form, G, self.rtol), probes.largest(G))


def _form(integrand: Integrand, probes: FormProbes) -> Form:
    if len(integrand.factors) == 1 and has_formula_of(integrand.factors[0].kernel, MercerKernel):
        return _mercer_form(integrand, probes)
    # All the RBF axes go in one integral, which saves operations in the optimizer's loop.
    gaussian = [
        factor
        for factor in integrand.factors
        if has_formula_of(factor.kernel, RBFKernel) and integrand.spread[factor.dims[0]] > 0
    ]
    integrals = [
        _integral(factor, integrand) for factor in integrand.factors if factor not in gaussian
    ]
    if gaussian:
        dims = [factor.dims[0] for factor in gaussian]
        lengthscale = torch.cat([factor.kernel.lengthscale.flatten() for factor in gaussian])
        kind = GaussianOnNormal if integrand.normal else GaussianOnBox
        integrals.append(kind(dims, lengthscale, integrand.centre[dims], integrand.spread[dims]))
    return AxisForm(integrals, integrand)


def _integral(factor: Factor, integrand: Integrand) -> AxisIntegral:
    kernel, dims = factor.kernel, list(factor.dims)
    centre, spread = integrand.centre[dims], integrand.spread[dims]
    if len(dims) == 1 and spread == 0:  # The box fixes this input.
        features = partial(factor.covariance, x2=centre[None])
        return FeatureIntegral(dims, features, centre.new_tensor([[1, 0]]))
    if integrand.normal and has_formula_of(kernel, MehlerKernel):
        return MehlerOnNormal(dims, kernel.decay.flatten().expand_as(centre), centre, spread)
    matern = has_formula_of(kernel, MaternKernel) or has_formula_of(kernel, GeneralMaternKernel)
    half_integer = matern and kernel.nu % 1 == 0.5 and kernel.nu < 8
    if half_integer and len(dims) == 1 and not integrand.normal:
        return MaternOnBox(dims, kernel.nu, kernel.lengthscale.flatten(), centre, spread)
    raise Refused(
        f"No analytic integral is known for this {type(kernel).__name__} of {len(dims)} inputs "
        f"under a {'Normal' if integrand.normal else 'Box'}. There is one for RBF, for products of "
        "1-D Matérn kernels of half-integer ν under a Box, and for Mehler under a Normal. For a "
        "stationary kernel under a Box use HSGPIMSE, and otherwise IMSE."
    )


def _mercer_form(integrand: Integrand, probes: FormProbes) -> RootForm:
    """With orthonormal φ, the mean of k(x, z) k(z, y) is Σ λ² φ(x) φ(y).

    The kernel cannot know under which measure its φ are orthonormal, so this checks them on the
    probes' residuals: by a Gauss rule for up to 3 inputs, and more roughly by sampling beyond.
    """
    if len(integrand.trend):
        raise Refused("The integrals of a MercerKernel against a trend are not known.")
    (factor,) = integrand.factors
    rank, dims = len(factor.kernel.eigenvalues), list(factor.dims)
    form = RootForm(partial(_features, factor), integrand.centre.new_zeros(0, rank), rank)
    residuals = form.features(probes.x.flatten(0, 1))
    residuals = residuals - probes.a.flatten(0, 1) @ form.features(probes.anchors)
    residuals = residuals / probes.pivots.reshape(-1, 1).sqrt()
    claimed = residuals.square().sum(-1)

    nodes, weights, tolerance = _rule(len(dims), integrand.normal, claimed)
    values = factor.kernel.features(integrand.centre[dims] + integrand.spread[dims] * nodes)
    squares = (values @ residuals.T).square()
    found = weights @ squares
    if len(dims) > 3:
        tolerance = tolerance + 3 * squares.std(0) / (len(nodes) ** 0.5 * claimed.max())
    if not ((found - claimed).abs() <= tolerance * claimed.max()).all():
        raise Refused(
            "The MercerKernel's features are not orthonormal under the domain, as the kernel "
            "sees it after the model's input transform."
        )
    return form


def _features(factor: Factor, x: Tensor) -> Tensor:
    return factor.kernel.features(x[:, list(factor.dims)]) * factor.kernel.eigenvalues


def _rule(dim: int, normal: bool, like: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """Nodes and weights for (−1, 1)ᵈ or the standard normal, and the error to allow the rule."""
    if dim > 3:
        unit = sobol(_NODES, dim, 0, like).clamp(1e-9, 1 - 1e-9)
        nodes = torch.special.ndtri(unit) if normal else 2 * unit - 1
        return nodes, like.new_full((_NODES,), 1 / _NODES), 0.1
    side = round(_NODES ** (1 / dim))
    if not normal:
        nodes, weights = tensor_rule([min(side, 512)] * dim, like)
        return nodes, weights, 0.01
    nodes, weights = map(like.new_tensor, roots_hermitenorm(min(side, 128)))
    weights = reduce(torch.kron, [weights / weights.sum()] * dim)
    nodes = torch.cartesian_prod(*[nodes] * dim).reshape(-1, dim)
    return nodes, weights, 0.01
