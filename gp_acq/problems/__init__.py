"""The papers' test functions that BoTorch lacks, as BoTorch test problems."""

from gp_acq.problems.borehole import Borehole
from gp_acq.problems.interpolation import Franke, Friedman, GenzCornerPeak

__all__ = ["Borehole", "Franke", "Friedman", "GenzCornerPeak"]
