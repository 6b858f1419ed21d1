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


def serve():
    """Answer each line of input, which names a call, with its seconds and its gain."""
    for line in sys.stdin:
        q, gamma, (dim, n, name, lengthscale), seed = json.loads(line)
        bounds = box(dim, 0.0, 1.0)
        model = make_model(make_kernel(name, [lengthscale] * dim), hypercube(n, bounds, seed), 1e-6)
        seconds, X = timed(partial(suggest, model, bounds, q, gamma=gamma, seed=seed), 1)
        gain = IMSE(model, domain=bounds, num_points=2**11, seed=9, log=False)
        print(json.dumps([seconds, float(gain(X))]), flush=True)


def server(checkout):
    command, pipe = [sys.executable, "-P", __file__, "--serve"], subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)


def ask(process, call):
    print(json.dumps(call), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compared(servers, call):
    """Our seconds, and the ratios of time and gain. The two take turns, and the best counts."""
    turns = [[ask(each, call) for each in servers] for _ in range(3)]
    ours, theirs = map(min, zip(*turns, strict=True))
    return ours[0], ours[0] / theirs[0], ours[1] / theirs[1]


def rows(other):
    with server(Path(__file__).parents[2]) as ours, server(other) as theirs:
        for busy in False, True:
            spin = [sys.executable, "-c", SPIN]
            load = [subprocess.Popen(spin) for _ in range(os.cpu_count() * busy)]
            try:
                for q, gamma in CALLS:
                    calls = [(q, gamma, *case) for case in product(MODELS, range(2))]
                    found = zip(*(compared((ours, theirs), call) for call in calls), strict=True)
                    yield [
                        "busy" if busy else "quiet",
                        q,
                        gamma or "none",
                        *map(geometric_mean, found),
                    ]
            finally:
                for process in load:
                    process.kill()


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    elif len(sys.argv) > 1:
        header = ["Machine", "q", "γ", "Seconds", "Time ÷ the other's", "Gain ÷ the other's"]
        table(header, rows(sys.argv[1]))
    else:
        print(__doc__)
