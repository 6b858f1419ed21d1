"""The one reader of what users give us. Nothing above it sees a table.

Whatever has names is matched by name, whatever has labels by label, and the rest is refused.
"""

from gp_acq.reading.names import Names
from gp_acq.reading.points import read_coordinates, read_points
from gp_acq.reading.results import Results, read_results
from gp_acq.reading.runs import Batch, read_runs

__all__ = [
    "Batch",
    "Names",
    "Results",
    "read_coordinates",
    "read_points",
    "read_results",
    "read_runs",
]
