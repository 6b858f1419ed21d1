"""The Hilbert space approximation: a sine series for the kernel, and how fine it must be."""
