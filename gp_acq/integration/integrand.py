"""A kernel and a measure, in the kernel's own units, as the closed forms need them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gp_acq._random import sobol
from gp_acq.covariance.base import Covariance, Sites
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.prior import Prior
from gp_acq.integration.base import Measure, Refused
from gp_acq.kernels.composition import Factor, split_kernel


@dataclass(frozen=True)
class Integrand:
    """k(x, z) = amplitude · Π factors, and a measure that is a product over the d axes."""

    prior: Prior
    amplitude: float
    factors: list[Factor]
    normal: bool
    """Whether the measure is Gaussian. Otherwise it is uniform on a box."""
    centre: Tensor
    spread: Tensor
    """The standard deviations, or the half-widths."""
    bounds: Tensor
    """`2 x d` bounds of the candidates."""
    trend: Tensor
    """`p x p`: the trend's basis as multiples of the p monomials 1 and z − centre. p may be 0."""

    @property
    def powers(self) -> Tensor:
        """`p x d` booleans: whether each monomial holds each input."""
        unit = torch.eye(len(self.centre) + 1, dtype=torch.bool, device=self.centre.device)
        return unit[: len(self.trend), 1:]

    def coefficients(self, covariance: Covariance, sites: Sites) -> Tensor:
        """The `... x q x (p + n)` numbers a in c(x, z) = amplitude · (k(x, z) − a·f(z)).

        f lists the monomials and then the product of the factors at each anchor.
        """
        alpha, beta = covariance.expand(sites)
        if beta is None:
            return alpha
        return torch.cat([beta @ self.trend / -self.amplitude, alpha], -1)


def read_integrand(covariance: Covariance, measure: Measure) -> Integrand:
    """Describe a covariance under a measure whose domain has `marginals`."""
    domain, bounds, marginals = measure.domain, measure.bounds, measure.domain.marginals
    assert marginals is not None
    if not isinstance(covariance, ExactCovariance) or type(covariance.prior) is not Prior:
        raise Refused(
            "A closed form needs an exact GP with independent outputs, and no tasks, gradients "
            "or inducing points."
        )
    prior = covariance.prior
    box = domain.bounds.to(bounds)
    lower, upper = ends = prior.transform(box)
    if not _is_affine(prior, box, ends):
        raise Refused(
            "A closed form needs an input transform that is affine in each input, as Normalize "
            "is. This model's transform is not affine."
        )
    try:
        scale, factors = split_kernel(prior.kernel, domain.dim)
    except NotImplementedError as error:
        raise Refused(str(error)) from None
    amplitude = prior.variance * float(scale)
    if not factors or amplitude <= 0:
        raise Refused("The kernel is constant.")

    trend = box.new_zeros(0, 0)
    if covariance.trend is not None:
        slopes = ((box[1] - box[0]) / (upper - lower)).nan_to_num(nan=0, posinf=0, neginf=0)
        at_centre = covariance.basis(box.mean(0, keepdim=True))[0]
        trend = torch.cat([box.new_ones(1), slopes])[: len(at_centre)].diag()
        trend[:, 0] = at_centre
    spread = (marginals.spread.to(box) * (upper - lower) / (box[1] - box[0])).abs().nan_to_num(0)
    return Integrand(
        prior=prior,
        amplitude=amplitude,
        factors=factors,
        normal=marginals.normal,
        centre=ends.mean(0),
        spread=spread,
        bounds=prior.transform(bounds).sort(0).values,
        trend=trend,
    )


def _is_affine(prior: Prior, box: Tensor, ends: Tensor) -> bool:
    """Whether the input transform, which takes the `box` to `ends`, is affine in each input."""
    unit = sobol(16, box.shape[1], 0, box)
    points = prior.transform(box[0].lerp(box[1], unit))
    if ends.shape != box.shape:
        return False
    # Mapping a box far from the origin magnifies the rounding of its points.
    stretch = (box.abs().amax(0) / (box[1] - box[0])).nan_to_num(nan=0, posinf=0)
    slack = 1e-9 + 16 * torch.finfo(box.dtype).eps * stretch
    errors = (points - ends[0].lerp(ends[1], unit)).abs()
    return not (errors > slack * ends.abs().sum(0)).any()
