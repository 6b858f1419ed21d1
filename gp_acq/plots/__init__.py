"""Pictures of designs, criteria and emulators. Drawing needs matplotlib, the `plots` extra.

Each function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from gp_acq.plots.accuracy import learning_curves, leave_one_out
from gp_acq.plots.effects import contour, curve, main_effects, sobol_indices
from gp_acq.plots.fields import criterion, variance
from gp_acq.plots.points import allocation, design

__all__ = [
    "allocation",
    "contour",
    "criterion",
    "curve",
    "design",
    "learning_curves",
    "leave_one_out",
    "main_effects",
    "sobol_indices",
    "variance",
]
