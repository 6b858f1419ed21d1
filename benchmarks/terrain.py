"""`select` on measured data: the 138,632 cells of matplotlib's Jacksboro fault terrain (USGS)."""

import time

import torch
from matplotlib import cbook

import gp_acq
from benchmarks.measure import table

START, BATCH, ROUNDS, SEEDS = 100, 100, 3, range(3)
POINTS = 1536  # With many more, the covariances outgrow the 2 GiB that `select` keeps.


def error(model, cells, heights):
    with torch.no_grad():
        mean = torch.cat([model.posterior(block).mean for block in cells.split(512)])
    return (mean - heights).square().mean().sqrt().item()


def rows():
    heights = torch.tensor(cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]).double()
    cells = torch.cartesian_prod(*map(torch.arange, heights.shape)).double()
    pool, heights = gp_acq.Pool(cells), heights.reshape(-1, 1)

    def fitted(rows):
        return gp_acq.fit_model(cells[rows], heights[rows], pool, seed=0)

    for seed in SEEDS:
        sobol = gp_acq.Box(pool.bounds).sample(START + ROUNDS * BATCH, seed).round().long()
        sobol = sobol[:, 0] * int(pool.bounds[1, 1] + 1) + sobol[:, 1]
        measured, seconds = sobol[:START], 0.0
        for _ in range(ROUNDS):
            acqf = gp_acq.IMSE(fitted(measured), domain=pool, num_points=POINTS, seed=seed)
            start = time.perf_counter()
            measured = torch.cat([measured, gp_acq.select(acqf, cells, BATCH, exclude=measured)])
            seconds += (time.perf_counter() - start) / ROUNDS
        yield seed, *(error(fitted(rows), cells, heights) for rows in (measured, sobol)), seconds


def main():
    table(["Seed", "IMSE: RMSE (m)", "Sobol: RMSE (m)", f"Seconds to select {BATCH}"], rows())


if __name__ == "__main__":
    main()
