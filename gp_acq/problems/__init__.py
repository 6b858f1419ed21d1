"""The papers' test functions that BoTorch lacks, as BoTorch test problems."""

from gp_acq.problems.interpolation import Franke, Friedman, GenzCornerPeak

__all__ = ["Franke", "Friedman", "GenzCornerPeak"]
