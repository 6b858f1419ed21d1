"""`suggest` beside that of another checkout, on quiet and on busy cores.

python -m benchmarks.speed.search PATH_OF_THE_OTHER_CHECKOUT
"""

import json
import os
import subprocess
import sys
from functools import partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean

from benchmarks.measure import table, timed
from benchmarks.quadrature import box, hypercube, make_kernel, make_model
from gp_acq import IMSE, suggest

# Inputs, runs, kernel and lengthscale, on the unit cube.
MODELS = [(2, 30, "matern 2.5", 0.3), (4, 80, "rbf", 0.4), (8, 200, "matern 2.5", 1.0)]
CALLS = list(product((1, 4, 32), (None, 0.5)))
SPIN = "import time\nend = time.time() + 600\nwhile time.time() < end: 0"


def measure(q, gamma):
    """The seconds and the gain of one call, as geometric means over the models and two seeds."""
    found = []
    for (dim, n, name, lengthscale), seed in product(MODELS, range(2)):
        bounds = box(dim, 0.0, 1.0)
        model = make_model(make_kernel(name, [lengthscale] * dim), hypercube(n, bounds, seed), 1e-6)
        seconds, X = timed(partial(suggest, model, bounds, q, gamma=gamma, seed=seed), 2)
        gain = IMSE(model, domain=bounds, num_points=2**13, seed=9, log=False)
        found.append((seconds, float(gain(X))))
    return list(map(geometric_mean, zip(*found, strict=True)))


def in_checkout(path):
    command = [sys.executable, "-P", __file__, "--here"]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(path)}))


def rows(other, busy):
    load = [subprocess.Popen([sys.executable, "-c", SPIN]) for _ in range(os.cpu_count() * busy)]
    try:
        ours, theirs = in_checkout(Path(__file__).parents[2]), in_checkout(other)
    finally:
        for process in load:
            process.kill()
    for (q, gamma), own, old in zip(CALLS, ours, theirs, strict=True):
        machine = "busy" if busy else "quiet"
        yield [machine, q, gamma or "none", own[0], own[0] / old[0], own[1] / old[1]]


if __name__ == "__main__":
    if sys.argv[1:] == ["--here"]:
        print(json.dumps([measure(*call) for call in CALLS]))
    elif len(sys.argv) > 1:
        header = ["Machine", "q", "γ", "Seconds", "Time ÷ the other's", "Gain ÷ the other's"]
        table(header, (row for busy in (False, True) for row in rows(sys.argv[1], busy)))
    else:
        print(__doc__)
