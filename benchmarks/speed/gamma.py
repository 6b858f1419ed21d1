"""What γ-stabilizing adds to the time of `suggest`."""

import gp_acq
from benchmarks.measure import table, timed
from benchmarks.speed.criteria import cube, emulator


def rows():
    for n, d, lengthscale, q in (
        (30, 2, 0.3, 1),
        (500, 2, 0.1, 1),
        (200, 6, 0.6, 1),
        (200, 6, 0.6, 4),
    ):
        model, box = emulator(n, d, lengthscale=lengthscale), cube(d)
        times = []
        for gamma in None, 0.5:
            seconds, X = timed(
                lambda m=model, b=box, q=q, g=gamma: gp_acq.suggest(m, b, q, gamma=g, seed=0), 5
            )
            times.append(seconds)
        runs = model.train_inputs[0]
        closest = (X[:, None] - runs).norm(dim=-1).min() / gp_acq.fill_distance(runs, box)
        yield n, d, q, "yes" if closest < 0.501 else "no", *times, times[1] / times[0], "3"


def main():
    table(["n", "d", "q", "Binds", "Free (s)", "γ = 0.5 (s)", "Times its time", "At most"], rows())


if __name__ == "__main__":
    main()
