"""Models and references that the tests of the closed forms share."""

import torch

from benchmarks.quadrature import box, hypercube, make_kernel, make_model
from gp_acq import IMSE


def case(name, lengthscales, n, noise, runs_in=None):
    """A model on (−1, 1)ᵈ without transforms, and that box."""
    bounds = box(len(lengthscales))
    runs = hypercube(n, bounds if runs_in is None else runs_in, 0)
    return make_model(make_kernel(name, lengthscales), runs, noise), bounds


def dense(model, rule, **keywords):
    """The sample average on a quadrature rule. It has met the brute-force oracle itself."""
    return IMSE(model, rule[0], weights=rule[1], **keywords)


def batches(bounds, q=1, count=48, seed=1):
    return hypercube(count * q, bounds, seed).reshape(count, q, -1)


def error(acqf, reference, X):
    """The largest error at X of one criterion of logarithms, over the other's largest gain."""
    with torch.no_grad():
        gains, expected = acqf(X).exp(), reference(X).exp()
    return float((gains - expected).abs().max() / expected.max())
