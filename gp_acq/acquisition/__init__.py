"""The criteria, one to a file."""
