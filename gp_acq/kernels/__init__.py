"""GPyTorch kernels and their spectral densities."""

from gp_acq.kernels.spectral import register_spectral_density, spectral_density

__all__ = ["register_spectral_density", "spectral_density"]
