"""The ways to get the integral G of IMSE behind one interface, and the choice among them."""
