"""From a criterion to points."""
