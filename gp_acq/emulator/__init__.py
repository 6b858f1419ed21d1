"""Predicting in the user's terms, with error bars that have been checked."""
