"""The papers' test functions that BoTorch lacks, as BoTorch test problems."""

from gp_acq.problems.borehole import Borehole
from gp_acq.problems.interpolation import Franke, Friedman, GenzCornerPeak
from gp_acq.problems.oscillatory import GenzOscillatory
from gp_acq.problems.piston import Piston

__all__ = ["Borehole", "Franke", "Friedman", "GenzCornerPeak", "GenzOscillatory", "Piston"]
