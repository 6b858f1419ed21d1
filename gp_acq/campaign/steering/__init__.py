"""Steering: from the runs and the settings to the next points, and when to stop."""
