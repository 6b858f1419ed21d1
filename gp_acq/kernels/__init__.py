"""GPyTorch kernels and their spectral densities."""

from gp_acq.kernels.augmented import DirectionKernel, KinkKernel
from gp_acq.kernels.gradient import GradientKernel
from gp_acq.kernels.inducing import select_inducing_points
from gp_acq.kernels.interaction import InteractionKernel
from gp_acq.kernels.mapped import FrontKernel, RotatedKernel, WarpedKernel
from gp_acq.kernels.matern import GeneralMaternKernel
from gp_acq.kernels.mehler import MehlerKernel
from gp_acq.kernels.mercer import MercerKernel
from gp_acq.kernels.sparse import FITCKernel, SORKernel
from gp_acq.kernels.spectral import register_spectral_density, spectral_density
from gp_acq.kernels.wendland import WendlandKernel

__all__ = [
    "DirectionKernel",
    "FITCKernel",
    "FrontKernel",
    "GeneralMaternKernel",
    "GradientKernel",
    "InteractionKernel",
    "KinkKernel",
    "MehlerKernel",
    "MercerKernel",
    "RotatedKernel",
    "SORKernel",
    "WarpedKernel",
    "WendlandKernel",
    "register_spectral_density",
    "select_inducing_points",
    "spectral_density",
]
