"""Emulate a solar cell in its physical units: `python -m gp_acq.demo`."""

import argparse
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_minimum
from scipy.stats import loguniform
from tqdm import tqdm

from gp_acq import Campaign, Emulator, Space, plots
from gp_acq.plots.view import new_axes, plain_log_ticks

# The single-diode model, with the ranges of Constantine, Zaharatos and Campanelli, "Discovering an
# active subspace in a single-diode solar cell model" (2015). Units are amperes and ohms.
CELL = Space(
    {
        "short_circuit": (0.05989, 0.23958),
        "saturation": loguniform(2.2e-11, 2.2e-7),
        "ideality": (1.0, 2.0),
        "series": (0.16625, 0.665),
        "parallel": (93.75, 375.0),
    }
)

_THERMAL = 0.02585  # Volts, at room temperature.
_CURVES = ("gp_acq.Campaign", "Sobol points and a stationary GP")


def peak_power(X: np.ndarray) -> np.ndarray:
    """The most that each of `n x 5` cells can deliver, in milliwatts."""
    short_circuit, saturation, ideality, *_ = X.T
    open_circuit = ideality * _THERMAL * np.log(short_circuit / saturation)  # Nearly.
    bracket = 0 * open_circuit, 0.8 * open_circuit, open_circuit
    return -1000 * find_minimum(_power_drawn, bracket, args=tuple(X.T)).f_x


def _power_drawn(voltage: np.ndarray, *cell: np.ndarray) -> np.ndarray:
    """Minus the power, at this voltage across the diode."""
    short_circuit, saturation, ideality, series, parallel = cell

    def lost(voltage: np.ndarray) -> np.ndarray:
        return saturation * np.expm1(voltage / (ideality * _THERMAL)) + voltage / parallel

    current = short_circuit + lost(short_circuit * series) - lost(voltage)
    return -current * (voltage - current * series)


def main(
    sizes: Sequence[int] = range(20, 81, 10), seeds: int = 5, picture: str = "output/demo.png"
) -> None:
    """Grow campaigns through `sizes`, and make as many runs at Sobol points."""
    axes = new_axes()  # First, so that a missing matplotlib costs no wait.
    X_test = CELL.sample(4096, seed=1000).numpy()
    Y_test = peak_power(X_test)

    def error(emulator: Emulator) -> float:
        return float(np.sqrt(np.mean((emulator.predict(X_test)[0] - Y_test) ** 2)))

    print(f"Emulating the peak power of a solar cell from 5 inputs, in {sizes[-1]} runs.")
    errors: dict[str, Any] = {name: [[] for _ in range(seeds)] for name in _CURVES}
    with tqdm(total=seeds * len(sizes), unit="step") as bar:
        for seed in range(seeds):
            campaign, X = Campaign(CELL, seed=seed), CELL.sample(sizes[-1], seed).numpy()
            for n in sizes:
                campaign.run(peak_power, n, call="array", progress=False)
                stationary = Emulator.fit(X[:n], peak_power(X[:n]), CELL, structure=None)
                for name, emulator in zip(_CURVES, (campaign.emulator, stationary), strict=True):
                    errors[name][seed].append(error(emulator))
                bar.update()

    print(f"\nRMSE on {len(X_test)} held-out points, in mW. Medians of {seeds} seeds.\n")
    print(f"{'Runs':>5} {'Campaign':>9} {'Sobol':>9} {'Ratio':>6}")
    for i, n in enumerate(sizes):
        ours, sobol = (statistics.median(row[i] for row in errors[name]) for name in _CURVES)
        print(f"{n:5} {ours:9.3f} {sobol:9.3f} {ours / sobol:6.2f}")

    axes.figure.set_size_inches(6.4, 3.8)
    curves = {name: (list(sizes), rows) for name, rows in errors.items()}
    plots.learning_curves(curves, ax=axes)
    axes.set(
        title=f"A solar cell with 5 inputs: medians and quartiles of {seeds} seeds",
        ylabel="Held-out RMSE of peak power (mW)",
    )
    plain_log_ticks(axes.yaxis)
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(picture, dpi=130)
    print(f"\nSaved the learning curves as {picture}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
