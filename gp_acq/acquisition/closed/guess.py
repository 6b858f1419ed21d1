"""First choices of m and L: ours, from the kernel and the design, and the paper's schedule."""

import math

import torch
from torch import Tensor

from gp_acq._random import sobol
from gp_acq.acquisition.closed.probes import Probes
from gp_acq.acquisition.closed.series import Basis, density
from gp_acq.acquisition.closed.setting import NoClosedForm, Setting
from gp_acq.acquisition.closed.sines import along, correlation
from gp_acq.kernels.composition import Factor


def first_guess(setting: Setting, probes: Probes, rtol: float) -> Basis:
    """Cut the spectrum and the kernel where they fall below what the gains can feel.

    A residual c(x, ·) has norm σ(x) in the kernel's Hilbert space, so frequencies above ω hold at
    most σ²(x) S(ω) / volume of its mean square. That mean square is about σ⁴(x) times the part of
    the box that one run informs.
    """
    profiles = [_Profile(factor, setting) for factor in setting.factors]
    prior = setting.amplitude * math.prod(profile.variance for profile in profiles)
    share = math.prod(profile.share for profile in profiles)
    # What the runs have left of that mean square, over σ².
    left = float(probes.variance.quantile(0.75)) / prior / max(1, share * len(probes.anchors))
    outermost = (torch.cat([probes.anchors, setting.bounds]) - setting.centre).abs().amax(0)
    halves, overhangs = setting.spread.tolist(), (outermost - setting.spread).clamp_min(0).tolist()
    m, padded = [0] * len(halves), [2 * half or 1.0 for half in halves]
    for profile in profiles:
        for a in profile.spectra:
            cutoff = profile.beyond(profile.spectra[a], rtol * left / 2 * profile.height)
            level = min(0.01 * math.sqrt(rtol * left), rtol / 10) * profile.variance
            reach = profile.beyond(profile.kernels[a], level)
            padded[a] = halves[a] + (reach + min(overhangs[a], reach)) / 2
            m[a] = max(4, math.ceil(2 * padded[a] * cutoff / math.pi))
    return Basis(tuple(m), tuple(padded))


def paper_schedule(setting: Setting, runs: int) -> tuple[list[int], list[float]]:
    """m = 20 d + 0.1 log N / ℓ and L = 1 + 0.5 ℓ log N, with each axis's ℓ in half-widths."""
    dim, log_runs = len(setting.centre), math.log(max(runs, 2))
    m, L = [1] * dim, [2.0] * dim
    for kernel, dims in setting.factors:
        if not kernel.has_lengthscale:
            raise NoClosedForm(
                f"The paper's schedule needs a lengthscale, which {type(kernel).__name__} lacks. "
                "Leave out `schedule`, or use IMSE."
            )
        relative = kernel.lengthscale.flatten() / setting.spread[list(dims)]
        for a, lengthscale in zip(dims, relative.tolist(), strict=True):
            m[a] = math.ceil(20 * dim + 0.1 * log_runs / lengthscale)
            L[a] = 1 + 0.5 * lengthscale * log_runs
    return m, L


class _Profile:
    """A factor and its density along each of its axes, on a ladder of scales."""

    def __init__(self, factor: Factor, setting: Setting) -> None:
        steps = torch.arange(-400, 400, device=setting.centre.device).to(setting.centre)
        self.scales = scales = 2 ** (steps / 8)
        self.spectra = {a: density(factor, along(factor, a, scales)) for a in factor.dims}
        self.kernels = {a: correlation(factor, a, scales) for a in factor.dims}
        self.variance = float(correlation(factor, factor.dims[0], 0 * scales[:1]))
        widths = [self.beyond(values, self.variance / 2) for values in self.kernels.values()]
        _check_density(factor, scales.new_tensor(widths))
        # A box much narrower than the kernel's peak cannot hold all that the spectrum promises.
        sides = (2 * setting.spread[list(factor.dims)]).maximum(scales.new_tensor(widths) / 8)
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
        raise NoClosedForm(
            f"The spectral density of {type(factor.kernel).__name__} does not match the kernel. "
            "It must be ∫ k(h) exp(−iω·h) dh, for angular frequencies ω."
        )
