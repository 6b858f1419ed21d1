"""Active learning with Gaussian processes: where to run next, and how precisely."""

from gp_acq import kernels, problems
from gp_acq.domains import Box, Normal, Pool, Region

__all__ = ["Box", "Normal", "Pool", "Region", "kernels", "problems"]
