"""The studies of Narayan, Yan and Zhou, "Optimal design for kernel interpolation"."""
