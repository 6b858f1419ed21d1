"""Judging a design or an emulator: stability, remaining error and cross-validation.

The functions that judge a design take an exact GP, or else a bare kernel and `design=` points.
A kernel stands for interpolation without noise, and a `GradientKernel` for that with gradients.
"""

from gp_acq.diagnostics.cross_validation import LeaveOneOut, choose_lengthscale, leave_one_out
from gp_acq.diagnostics.design import cardinal_functions, condition_number, imse, lebesgue_constant

__all__ = [
    "LeaveOneOut",
    "cardinal_functions",
    "choose_lengthscale",
    "condition_number",
    "imse",
    "leave_one_out",
    "lebesgue_constant",
]
