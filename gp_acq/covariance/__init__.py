"""A model's posterior covariance, factored once. No other part reads a model's insides."""

from gp_acq.covariance.emulator import read_model, read_runs

__all__ = ["read_model", "read_runs"]
