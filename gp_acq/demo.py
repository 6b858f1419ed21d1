"""Emulate the piston simulator in its physical units: `python -m gp_acq.demo`."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from tqdm import tqdm

from gp_acq import Box, Campaign, fit_model, plots
from gp_acq.problems import Piston

SOBOL_DESIGNS = 5


def main(sizes: Sequence[int] = range(20, 121, 10), picture: str = "output/piston.png") -> None:
    """Grow a campaign through `sizes`, and compare it with space-filling designs of those sizes."""
    piston = Piston()
    box = Box(piston.bounds)
    X_test = box.sample(4096, seed=1000)
    Y_test = piston(X_test)

    @torch.no_grad()
    def error(model: Any) -> float:
        means = torch.cat([model.posterior(X).mean[:, 0] for X in X_test.split(256)])
        return 1000 * float((means - Y_test).square().mean().sqrt())

    print(f"Emulating the cycle time of a piston from 7 inputs, in {sizes[-1]} runs.")
    campaign, ours = Campaign(box, n_init=sizes[0], seed=0), []
    for n in tqdm(range(sizes[0], sizes[-1] + 1), desc="Campaign"):
        campaign.run(piston, n, progress=False)
        if n in sizes:
            ours.append(error(campaign.model))

    designs = (box.sample(sizes[-1], seed) for seed in tqdm(range(SOBOL_DESIGNS), desc="Sobol"))
    sobol = [[error(fit_model(X[:n], piston(X[:n]), box)) for n in sizes] for X in designs]

    print(f"\nRMSE on {len(X_test)} held-out points, in ms. Sobol: median of {SOBOL_DESIGNS}.\n")
    print(f"{'Runs':>5} {'Campaign':>9} {'Sobol':>9} {'Ratio':>6}")
    for n, own, *others in zip(sizes, ours, *sobol, strict=True):
        median = statistics.median(others)
        print(f"{n:5} {own:9.3f} {median:9.3f} {own / median:6.2f}")

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    curves = {
        "gp_acq.Campaign": (list(sizes), ours),
        f"Sobol points, same fit (median and quartiles of {SOBOL_DESIGNS})": (list(sizes), sobol),
    }
    axes = plots.learning_curves(curves, ax=figure.subplots())
    axes.set(title="Emulating a piston with 7 inputs", ylabel="Held-out RMSE of cycle time (ms)")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"\nSaved the learning curves as {picture}")


if __name__ == "__main__":
    main()
