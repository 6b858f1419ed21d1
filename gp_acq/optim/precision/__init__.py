"""Tunable precision: sharing a budget of computing time among runs (Sagnol, Hege and Weiser)."""

from gp_acq.optim.precision.problem import as_information

__all__ = ["as_information"]
