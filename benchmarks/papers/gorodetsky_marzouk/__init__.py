"""The studies of Gorodetsky and Marzouk, *Mercer kernels and integrated variance design*."""
