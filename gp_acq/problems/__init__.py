"""The papers' test functions that BoTorch lacks, as BoTorch test problems."""
