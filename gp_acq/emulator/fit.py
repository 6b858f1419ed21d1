"""The fits of all outputs, and the calibrated posterior that follows from them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._files import Record
from gp_acq._torch import constant
from gp_acq.covariance import Snapshot
from gp_acq.emulator.calibration import LEAST_SCALE, Calibration
from gp_acq.emulator.curves import Remainder
from gp_acq.emulator.data import Data
from gp_acq.emulator.process import Process
from gp_acq.models.fit import assemble, fitting, tune
from gp_acq.models.fitting.folds import robust_spread
from gp_acq.models.fitting.result import Fitted

Surprises = Sequence[Sequence[float | None]]
"""`k x m` standardized errors of predictions that were made before their runs."""


class Fit:
    """The model of some runs, given a fit for each output or component.

    Args:
        data: The runs.
        fits: They may have been fitted to other runs.
        kernel: The user's own kernel, if the fits are of that.
        surprises: Those of earlier fits, which count towards the error bars.
    """

    def __init__(
        self, data: Data, fits: Sequence[Fitted], kernel: Kernel | None, surprises: Surprises = ()
    ) -> None:
        self.data, self.fits, self.kernel, self.surprises = data, fits, kernel, surprises
        with fitting(data.X, data.dY):
            self.model = assemble(fits, data.outputs)
            self.snapshot = Snapshot(self.model)
            self.processes = list(map(Process, fits, data.outputs, self.snapshot.factored))

    @classmethod
    def tuned(
        cls,
        data: Data,
        kernel: Kernel | None,
        structure: str | None,
        earlier: Sequence[Fitted] = (),
        surprises: Surprises = (),
    ) -> Self:
        """Fitted as `fit_model` does, given any `earlier` fits."""
        with fitting(data.X, data.dY):
            fits = tune(data.outputs, earlier, structure, kernel)
        return cls(data, fits, kernel, surprises)

    @property
    def records(self) -> list[Record]:
        """The fits as JSON data, for `restored_fits`."""
        return [fitted.stored() for fitted in self.fits]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a file would, so that the model's insides are free to change."""
        state = {"data": replace(self.data), "kernel": self.kernel, "surprises": self.surprises}
        calibrations = [each._asdict() for each in vars(self).get("calibrations", ())]
        return state | {"records": self.records, "calibrations": calibrations}

    def __setstate__(self, state: dict[str, Any]) -> None:
        data, kernel = replace(state["data"]), state["kernel"]  # Without what was cached.
        Fit.__init__(
            self, data, restored_fits(state["records"], data, kernel), kernel, state["surprises"]
        )
        if state.get("calibrations"):
            self.calibrations = list(map(Calibration.restored, state["calibrations"]))
        elif "scales" in state:
            self.calibrations = [Calibration(s, uniform=True) for s in state["scales"].tolist()]

    @cached_property
    def calibrations(self) -> list[Calibration]:
        """For each output or component. They are slow to find."""
        found = []
        with fitting(self.data.X, self.data.dY):
            for j, process in enumerate(self.processes):
                if not self.data.varies[j]:
                    found.append(Calibration())
                    continue
                surprises = [score for row in self.surprises if (score := row[j]) is not None]
                evidence = process.held_out(), process.some_left_out, surprises
                found.append(Calibration.learned(*evidence, process.fitted, process.data))
        return found

    def quantiles(
        self,
        X: Tensor,
        scores: Sequence[float],
        noise: bool,
        output: int | None = None,
        clipped: bool = True,
    ) -> Tensor:
        """The `k x n x m` results at k standard normal scores, at `n x d` points.

        If an `output` is given, m is 1. Unless `clipped`, they go on beyond any floor or cap.
        """
        chosen = slice(None) if output is None else slice(output, output + 1)
        z = X.new_tensor(scores)[:, None]
        if (basis := self.data.basis) is not None:
            mean, std = self._curve(X, noise, chosen, smooth=False)
            return basis.quantiles(mean, std, z[..., None], chosen)
        columns = []
        for j in range(len(self.processes))[chosen]:
            process = self.processes[j]
            if any(scores):
                mean, std = process.calibrated(X, self.calibrations[j], noise, smooth=False)
            else:  # The median needs no calibration, which is slow.
                mean, std = process.mean_at(X), X.new_zeros(())
            read = process.readout.results if clipped else process.readout.unclipped
            columns.append(read(mean + z * std, mean))
        return torch.stack(columns, -1)

    def limits(self, output: int) -> tuple[float, float]:
        """The floor and the cap of an output, which are infinite if it has none."""
        clip = None if self.data.basis else self.processes[output].readout.clip
        return (-math.inf, math.inf) if clip is None else clip.limits

    def moments(self, X: Tensor, noise: bool, smooth: bool = False) -> Tensor:
        """The `2 x n x m` medians and standard deviations at `n x d` points."""
        if (basis := self.data.basis) is None:
            return self._moments(X, noise, smooth)
        z = X.new_tensor([-1.0, 0.0, 1.0])[:, None, None]
        lower, median, upper = basis.quantiles(*self._curve(X, noise, slice(None), smooth), z)
        return torch.stack([median, (upper - lower) / 2])

    @constant()
    def scores_at(self, X: Tensor, Y: Tensor) -> Tensor:
        """The `k x m` errors at new runs, over the model's own standard deviations."""
        columns = zip(self.processes, self.data.modelled(Y).T, strict=True)
        return torch.stack([process.scores(X, y) for process, y in columns], -1)

    def left_out_moments(self, output: int) -> tuple[Tensor, Tensor, Tensor]:
        """The results, and the medians and standard deviations given the others, in user units."""
        with fitting(self.data.X, self.data.dY):
            return self.processes[output].calibrated_left_out(self.calibrations[output])

    def _moments(self, X: Tensor, noise: bool, smooth: bool) -> Tensor:
        """Those of what the GPs model."""
        columns = []
        for process, calibration in zip(self.processes, self.calibrations, strict=True):
            mean, std = process.calibrated(X, calibration, noise, smooth)
            readout = process.readout
            columns.append(torch.stack([readout.median(mean), readout.spread(mean, std)]))
        return torch.stack(columns, -1)

    def _curve(self, X: Tensor, noise: bool, chosen: slice, smooth: bool) -> tuple[Tensor, Tensor]:
        """Some outputs' means and standard deviations, on the scale of the basis's vectors."""
        assert self.data.basis is not None
        vectors = self.data.basis.vectors[:, chosen]
        scores, stds = self._moments(X, noise, smooth)
        mean, variance = scores @ vectors, stds.square() @ vectors.square()
        for lender, remainder in self._remainders.items():
            more_mean, more_variance = remainder.moments(X, noise, chosen)
            # An output is so like its anchor that its leave-one-out errors are as optimistic.
            optimism = self._optimism(lender) if self.data.basis.anchored else 1.0
            mean, variance = mean + more_mean, variance + optimism * more_variance
        return mean, variance.sqrt()

    def _optimism(self, j: int) -> float:
        """The factor by which leave-one-out errors understate a GP's variances, at least 1."""
        left_out = robust_spread(self.processes[j].some_left_out.scores)
        return max(self.calibrations[j].scale / max(left_out, LEAST_SCALE), 1.0) ** 2

    @cached_property
    @constant()
    def _remainders(self) -> dict[int, Remainder]:
        data = self.data
        assert data.basis is not None
        last = data.outputs[-1]
        rows = last.source if last.pooled else torch.arange(len(data.X), device=data.X.device)
        return Remainder.all_of(data.basis, data.Y, self.snapshot.factored, rows)


def restored_fits(records: Sequence[Record], data: Data, kernel: Kernel | None) -> list[Fitted]:
    """The fits that gave a `Fit`'s `records`, for runs with the same inputs and outputs."""
    pairs = zip(records, data.outputs, strict=True)
    with fitting(data.X, data.dY):
        return [Fitted.restored(record, output, kernel) for record, output in pairs]
