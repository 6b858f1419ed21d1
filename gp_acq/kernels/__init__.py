"""GPyTorch kernels and their spectral densities."""

from gp_acq.kernels.inducing import select_inducing_points
from gp_acq.kernels.sparse import FITCKernel, SORKernel
from gp_acq.kernels.spectral import register_spectral_density, spectral_density

__all__ = [
    "FITCKernel",
    "SORKernel",
    "register_spectral_density",
    "select_inducing_points",
    "spectral_density",
]
