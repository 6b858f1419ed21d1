"""Active learning with Gaussian processes: where to run next, and how precisely."""

from gp_acq import information, kernels, problems
from gp_acq.domains import Box, Normal, Pool, Region
from gp_acq.models.fit import fit_model

__all__ = ["Box", "Normal", "Pool", "Region", "fit_model", "information", "kernels", "problems"]
