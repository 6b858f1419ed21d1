"""The whole loop: ask, tell, run and save."""
