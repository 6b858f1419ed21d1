"""Running a simulator at given points, here or on an executor, within a time limit."""
