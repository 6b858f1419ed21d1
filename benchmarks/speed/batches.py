"""A batch of 32 against one pick, and its gain against a search for each point."""

from functools import partial

from botorch.test_functions import Hartmann

from benchmarks.measure import table, timed
from benchmarks.quadrature import box, hypercube, make_kernel, make_model
from gp_acq import IMSE, Box, fit_model, suggest
from gp_acq.problems import Borehole, Piston

RUNS = 1000


def fixed(dim, name, lengthscale, noise):
    bounds = box(dim, 0.0, 1.0)
    kernel = make_kernel(name, [lengthscale] * dim)
    return f"{name}, noise {noise:g}", make_model(kernel, hypercube(RUNS, bounds, 0), noise), bounds


def fitted(problem):
    bounds = problem.bounds.double()
    X = Box(bounds).sample(RUNS, seed=0)
    return f"fitted to {type(problem).__name__}", fit_model(X, problem(X), bounds), bounds


def row(name, model, bounds, q=32):
    place = partial(suggest, model, bounds, seed=0)
    one, (fast, X) = timed(place, 2)[0], timed(partial(place, q), 2)
    slow, searched = timed(partial(place, q, sequential=True), 1)
    gain = IMSE(model, domain=bounds, num_points=2**15, seed=9, log=False)
    ratios = fast / one, slow / one, float(gain(X) / gain(searched))
    return [bounds.shape[1], name, one, fast, *ratios]


def models():
    yield fixed(6, "matern 2.5", 0.6, 1e-4)
    yield fixed(7, "rbf", 0.7, 1e-4)
    yield from map(fitted, (Hartmann(), Piston(), Borehole()))


if __name__ == "__main__":
    header = ["d", "Model", "One pick (s)", "32 picks (s)", "Times as long"]
    header += ["The same with sequential=True", "Gain ÷ sequential gain"]
    table(header, (row(*each) for each in models()))
