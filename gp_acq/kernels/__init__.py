"""GPyTorch kernels and their spectral densities."""
