"""The studies of the five papers, one module to a paper."""
