"""Fitting an emulator, and the gradient-enhanced GP."""
