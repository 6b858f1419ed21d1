"""One snapshot of a model: its covariance, mean and noise. No other part reads a model."""

from gp_acq.covariance.snapshot import Snapshot

__all__ = ["Snapshot"]
