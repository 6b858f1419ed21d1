"""Keeping the runs: what each row that is told means, and their file, lock and migrations."""
