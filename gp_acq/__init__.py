"""Active learning with Gaussian processes: where to run next, and how precisely."""

from gp_acq import information, kernels, problems
from gp_acq.domains import Box, Normal, Pool, Region
from gp_acq.models.fit import fit_model
from gp_acq.models.gradient import GradientEnhancedGP
from gp_acq.optim.fekete import fekete_points

__all__ = [
    "Box",
    "GradientEnhancedGP",
    "Normal",
    "Pool",
    "Region",
    "fekete_points",
    "fit_model",
    "information",
    "kernels",
    "problems",
]
