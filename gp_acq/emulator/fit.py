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
from gp_acq._linalg import blocks
from gp_acq._torch import constant
from gp_acq.covariance import Snapshot
from gp_acq.emulator.calibration import LEAST_SCALE, Calibration
from gp_acq.emulator.curves import Remainder, site_means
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
            self.size = self.snapshot.size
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

    def medians(self, X: Tensor, outputs: Sequence[int]) -> Tensor:
        """The `n x m` predictions of some outputs, at any number of points."""
        parts = blocks(X, self.size + len(outputs))
        return torch.cat([self.quantiles(x, (0,), False, outputs)[0] for x in parts])

    def quantiles(
        self,
        X: Tensor,
        scores: Sequence[float],
        noise: bool,
        outputs: Sequence[int],
        clipped: bool = True,
    ) -> Tensor:
        """The `k x n x m` results of some outputs at k standard normal scores, at `n x d` points.

        Unless `clipped`, they go on beyond any floor or cap.
        """
        z = X.new_tensor(scores)[:, None]
        if (basis := self.data.basis) is not None:
            mean, std = self._curve(X, noise, outputs, smooth=False)
            return basis.quantiles(mean, std, z[..., None], outputs)
        columns = []
        for j in outputs:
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

    def moments(self, X: Tensor, noise: bool, outputs: Sequence[int], smooth: bool) -> Tensor:
        """The `2 x n x m` medians and standard deviations of some outputs, at `n x d` points."""
        if (basis := self.data.basis) is None:
            return self._moments(X, noise, outputs, smooth)
        return basis.moments(*self._curve(X, noise, outputs, smooth), outputs)

    @constant()
    def scores_at(self, X: Tensor, Y: Tensor) -> Tensor:
        """The `k x m` errors at new runs, over the model's own standard deviations."""
        columns = zip(self.processes, self.data.modelled(Y).T, strict=True)
        return torch.stack([process.scores(X, y) for process, y in columns], -1)

    @constant()
    def left_out_moments(self, outputs: Sequence[int]) -> Tensor:
        """The `3 x n x m` results, and their medians and standard deviations given the others."""
        basis = self.data.basis
        signals = outputs if basis is None else range(len(self.processes))
        with fitting(self.data.X, self.data.dY):
            each = [self.processes[j].calibrated_left_out(self.calibrations[j]) for j in signals]
        found = torch.stack([torch.stack(parts) for parts in each], -1).detach()
        if basis is None:
            return found
        rests = {j: remainder.left_out(outputs) for j, remainder in self.remainders.items()}
        moments = basis.moments(*self._combined(found[1], found[2], rests, outputs), outputs)
        return torch.cat([site_means(self.data.Y[:, outputs], self._sites)[None], moments])

    def optimism(self, j: int) -> float:
        """A factor of at least 1 on the variances of what borrows this GP.

        An output is so like its anchor that its leave-one-out errors are as optimistic.
        """
        if self.data.basis is None or not self.data.basis.anchored:
            return 1.0
        left_out = robust_spread(self.processes[j].some_left_out.scores)
        return max(self.calibrations[j].scale / max(left_out, LEAST_SCALE), 1.0) ** 2

    @cached_property
    @constant()
    def remainders(self) -> dict[int, Remainder]:
        """What a basis leaves of the outputs, by the number of the GP that each part borrows."""
        assert self.data.basis is not None
        return Remainder.all_of(self.data.basis, self.data.Y, self.snapshot.factored, self._sites)

    @property
    def _sites(self) -> Tensor:
        """Each run's row in the GPs of a basis."""
        last, X = self.data.outputs[-1], self.data.X
        return last.source if last.pooled else torch.arange(len(X), device=X.device)

    def _moments(self, X: Tensor, noise: bool, signals: Sequence[int], smooth: bool) -> Tensor:
        """Those of what some of the GPs model."""
        columns = []
        for j in signals:
            process = self.processes[j]
            mean, std = process.calibrated(X, self.calibrations[j], noise, smooth)
            columns.append(process.readout.moments(mean, std))
        return torch.stack(columns, -1)

    def _curve(
        self, X: Tensor, noise: bool, outputs: Sequence[int], smooth: bool
    ) -> tuple[Tensor, Tensor]:
        """Some outputs' means and standard deviations, on the scale of the basis's vectors."""
        scores, stds = self._moments(X, noise, range(len(self.processes)), smooth)
        rests = {j: part.moments(X, noise, outputs) for j, part in self.remainders.items()}
        return self._combined(scores, stds, rests, outputs)

    def _combined(
        self,
        scores: Tensor,
        stds: Tensor,
        rests: dict[int, tuple[Tensor, Tensor]],
        outputs: Sequence[int],
    ) -> tuple[Tensor, Tensor]:
        """The same from those of the signals, and the means and variances of the remainders."""
        assert self.data.basis is not None
        vectors = self.data.basis.vectors[:, outputs]
        mean, variance = scores @ vectors, stds.square() @ vectors.square()
        for lender, (more_mean, more_variance) in rests.items():
            mean, variance = mean + more_mean, variance + self.optimism(lender) * more_variance
        return mean, variance.sqrt()


def restored_fits(records: Sequence[Record], data: Data, kernel: Kernel | None) -> list[Fitted]:
    """The fits that gave a `Fit`'s `records`, for runs with the same inputs and outputs."""
    pairs = zip(records, data.outputs, strict=True)
    with fitting(data.X, data.dY):
        return [Fitted.restored(record, output, kernel) for record, output in pairs]
