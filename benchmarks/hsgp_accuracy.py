"""HSGPIMSE's error against dense quadrature, on fixed cases and on a seeded sweep.

Run `python -m benchmarks.hsgp_accuracy [--cases N] [--quick]`. It fails if a case misses rtol.
"""

import argparse
import math
import time
import warnings

import numpy as np
import torch
from botorch.models.transforms import Normalize

from benchmarks.measure import table
from benchmarks.quadrature import (
    box,
    gauss_rule,
    hypercube,
    make_kernel,
    make_model,
    quadrature_gains,
    relative_error,
)
from gp_acq import HSGPIMSE

RTOL = 1e-2
# Inputs, runs, kernel, lengthscale and noise, on (−1, 1)ᵈ.
FIXED = [
    (1, 30, "matern 2.5", 0.1, 1e-6),
    (1, 200, "matern 1.5", 0.1, 1e-10),
    (2, 30, "matern 2.5", 1.0, 1e-6),
    (2, 30, "matern 2.5", 4.0, 1e-6),
    (2, 500, "rbf", 0.1, 1e-10),
    (2, 500, "matern 2.5", 0.1, 1e-10),
    (2, 2000, "matern 2.5", 0.1, 1e-10),
]


def candidates(runs, bounds, seed):
    """Points all over the box, on its faces and corners, and next to runs."""
    spread = hypercube(96, bounds, seed)
    faces = (2 * spread[:16] - bounds.mean(0)).clamp(*bounds)
    near = runs[:16].lerp(spread[: len(runs[:16])], 1e-3)
    return torch.cat([spread, faces, bounds, near[:14]]).unsqueeze(1)


def reference_rule(acqf, bounds):
    """Gauss nodes for twice the highest frequency of the basis, and more in low dimensions."""
    least, dim = {1: 4000, 2: 80, 3: 24}[len(acqf.m)], len(acqf.m)
    per_sine = 3.2 if dim < 3 else 2.2
    return gauss_rule(
        bounds,
        [max(least, math.ceil(per_sine * m / L)) for m, L in zip(acqf.m, acqf.L, strict=True)],
    )


def fixed_case(dim, n, name, lengthscale, noise):
    """The basis and the true error of the paper's schedule and of the default."""
    kernel, bounds = make_kernel(name, [lengthscale] * dim), box(dim)
    runs = hypercube(n, bounds, 0)
    model, X = make_model(kernel, runs, noise), candidates(runs, bounds, 1)
    ours = HSGPIMSE(model, bounds, log=False)
    with warnings.catch_warnings(action="ignore"):  # It says that it misses rtol.
        paper = HSGPIMSE(model, bounds, schedule="paper", log=False)
    reference = quadrature_gains(kernel, runs, noise, X, reference_rule(ours, bounds))
    return [
        cell
        for acqf in (paper, ours)
        for cell in (
            f"{acqf.m[0]}, {acqf.L[0]:.2f}",
            acqf.error,
            relative_error(acqf(X), reference),
        )
    ]


def sweep_case(dim, seed):
    """A random case: a description, and its true errors, or None if it is refused.

    The errors are those of single points, of batches of four, and of points with six pending.
    """
    random = np.random.default_rng([dim, seed])

    def log_uniform(low, high, size=None):
        return np.exp(random.uniform(math.log(low), math.log(high), size))

    nu, kappa = round(random.uniform(0.8, 5), 1), round(random.uniform(0.3, 3), 1)
    wendland = f"wendland {kappa} {(dim + 1) / 2 + kappa + random.choice([0.01, 2, 5]):g}"
    name = random.choice([f"matern {nu}", wendland, "rbf", f"product {nu}"], p=[0.5, 0.3, 0.1, 0.1])
    lengthscales = (log_uniform(0.02, 5, random.choice([1, dim])) * np.ones(dim)).tolist()
    n, noise = int(log_uniform(5, 200)), float(log_uniform(1e-10, 1e-1))
    label = f"{name}, ℓ = {np.round(lengthscales, 2)}, n = {n}, noise {noise:.0e}"

    kernel, unit = make_kernel(name, lengthscales), box(dim, 0.0, 1.0)
    lower = torch.from_numpy(random.choice([0, 1e5], dim))
    bounds = lower + unit * torch.from_numpy(log_uniform(0.1, 100, dim))
    normalize = Normalize(dim, bounds=bounds)
    runs, pending = hypercube(n, bounds, seed), hypercube(6, bounds, seed + 2)
    X = candidates(runs, bounds, seed + 1)
    try:
        acqf = HSGPIMSE(
            make_model(kernel, runs, noise, input_transform=normalize), bounds, log=False
        )
    except ValueError:
        return label, None

    def error(runs, X):
        rule = reference_rule(acqf, unit)
        reference = quadrature_gains(kernel, normalize(runs), noise, normalize(X), rule)
        return relative_error(acqf(X), reference)

    errors = [error(runs, X), error(runs, X[:32].reshape(-1, 4, dim))]
    label += f", m = {acqf.m}, L = {np.round(acqf.L, 1)}, estimate {acqf.error:.0e}"
    with warnings.catch_warnings(record=True, action="always") as said:
        acqf.set_X_pending(pending)
    return label, errors if said else [*errors, error(torch.cat([runs, pending]), X)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=60, help="in each of 1-D and 2-D")
    parser.add_argument("--cases-3d", type=int, default=5, help="a reference can take minutes")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    header = ["d", "n", "Kernel", "ℓ", "Noise"]
    header += [
        f"{who} {what}" for who in ("Paper's", "Our") for what in ("m, L", "estimate", "error")
    ]
    rows = [[*case, *fixed_case(*case)] for case in (FIXED[:3] if options.quick else FIXED)]
    table(header, rows)
    worst, summary = max(row[-1] for row in rows), []
    for dim in (1, 2) if options.quick else (1, 2, 3):
        results = []
        for seed in range(3 if options.quick else options.cases_3d if dim == 3 else options.cases):
            start = time.process_time()
            label, errors = sweep_case(dim, seed)
            outcome = "refused" if errors is None else " ".join(f"{e:.0e}" for e in errors)
            print(f"{label}: {outcome} ({time.process_time() - start:.1f} s)", flush=True)
            results.append(errors)
        found = np.array([max(errors) for errors in results if errors])
        worst = max(worst, found.max())
        counts = [len(results), results.count(None), int((found > RTOL).sum())]
        summary.append([dim, *counts, float(np.median(found)), float(found.max())])
    table(["d", "Cases", "Refused", "Missed", "Median error", "Largest error"], summary)
    if worst > RTOL:
        raise SystemExit(f"An error of {worst:.1e} is beyond rtol.")


if __name__ == "__main__":
    main()
