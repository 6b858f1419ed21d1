"""The m and L that a kernel and a design call for, from how fast its spectrum and tails fall."""

import math

import torch
from torch import Tensor

from gp_acq._random import sobol
from gp_acq.integration.base import Refused
from gp_acq.integration.hsgp.series import Basis, density
from gp_acq.integration.hsgp.sines import along, correlation
from gp_acq.integration.integrand import Integrand
from gp_acq.integration.probes import FormProbes
from gp_acq.kernels.composition import Factor


def basis_from_decay(integrand: Integrand, probes: FormProbes, rtol: float) -> Basis:
    """Cut the spectrum and the kernel where they fall below what the gains can feel.

    A residual c(x, ·) has norm σ(x) in the kernel's Hilbert space, so frequencies above ω hold at
    most σ²(x) S(ω) / volume of its mean square. That mean square is about σ⁴(x) times the part of
    the box that one run informs.
    """
    profiles = [_Profile(factor, integrand) for factor in integrand.factors]
    prior = integrand.amplitude * math.prod(profile.variance for profile in profiles)
    share = math.prod(profile.share for profile in profiles)
    # What the runs have left of that mean square, over σ².
    typical = float(probes.variance.cpu().quantile(0.75))  # Newer torch takes it in float64.
    left = typical / prior / max(1, share * len(probes.anchors))
    outermost = (torch.cat([probes.anchors, integrand.bounds]) - integrand.centre).abs().amax(0)
    halves = integrand.spread.tolist()
    overhangs = (outermost - integrand.spread).clamp_min(0).tolist()
    m = [0] * len(halves)
    padded = [2 * half or 1.0 for half in halves]  # An axis that the kernel ignores keeps this.
    for profile in profiles:
        for a in profile.spectra:
            cutoff = profile.beyond(profile.spectra[a], rtol * left / 2 * profile.height)
            level = min(0.01 * math.sqrt(rtol * left), rtol / 10) * profile.variance
            reach = profile.beyond(profile.kernels[a], level)
            padded[a] = halves[a] + (reach + min(overhangs[a], reach)) / 2
            m[a] = max(4, math.ceil(2 * padded[a] * cutoff / math.pi))
    return Basis(tuple(m), tuple(padded))


class _Profile:
    """A factor and its density along each of its axes, on a ladder of scales."""

    def __init__(self, factor: Factor, integrand: Integrand) -> None:
        steps = torch.arange(-400, 400, device=integrand.centre.device).to(integrand.centre)
        self.scales = scales = 2 ** (steps / 8)
        self.spectra = {a: density(factor, along(factor, a, scales)) for a in factor.dims}
        self.kernels = {a: correlation(factor, a, scales) for a in factor.dims}
        self.variance = float(correlation(factor, factor.dims[0], 0 * scales[:1]))
        widths = [self.beyond(values, self.variance / 2) for values in self.kernels.values()]
        _check_density(factor, scales.new_tensor(widths))
        # A box much narrower than the kernel's peak cannot hold all that the spectrum promises.
        sides = (2 * integrand.spread[list(factor.dims)]).maximum(scales.new_tensor(widths) / 8)
        whole = float(sides.prod()) * self.variance
        self.height = min(whole, float(self.spectra[factor.dims[0]].max()))
        self.share = self.height / whole  # The part of the box that one run can inform.

    def beyond(self, values: Tensor, level: float) -> float:
        """The scale past which `values` stay below `level`."""
        return float(self.scales.where(values.abs() > level, self.scales[0]).max()) * 2 ** (1 / 8)


def _check_density(factor: Factor, widths: Tensor) -> None:
    """Catch a registered density with the wrong constants, which comparing bases cannot reveal.

    By Parseval's identity, the kernel's mean under a Gaussian is a multiple of the density's.
    """
    widths = widths / math.sqrt(len(widths))
    normal = torch.special.ndtri(sobol(512, len(widths), 0, widths).clamp(1e-9, 1 - 1e-9))
    kernel = factor.covariance(torch.zeros_like(normal[:1]), normal * widths)[0]
    spectrum = density(factor, normal / widths) / (math.sqrt(2 * math.pi) * widths).prod()
    error = float(kernel.std() + spectrum.std()) / math.sqrt(len(normal))
    if len(widths) <= 3 and not abs(kernel.mean() - spectrum.mean()) <= 3 * error:
        raise Refused(
            f"The spectral density of {type(factor.kernel).__name__} does not match the kernel. "
            "It must be ∫ k(h) exp(−iω·h) dh, for angular frequencies ω."
        )
