"""The emulator that users predict with."""

import os
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import torch
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from scipy.special import ndtri
from torch import Tensor

from gp_acq._checks import check_choice
from gp_acq._linalg import blocks
from gp_acq._threads import threads_for
from gp_acq._torch import constant
from gp_acq.domains import Domain, as_domain
from gp_acq.emulator import storage
from gp_acq.emulator.data import Data
from gp_acq.emulator.failures import Hazard
from gp_acq.emulator.fit import Fit
from gp_acq.emulator.probability import Probability, probability
from gp_acq.emulator.sensitivity import SobolIndices, sobol_indices
from gp_acq.emulator.summary import describe
from gp_acq.models.fitting.varying import warn_if_few
from gp_acq.reading import Names, read_points, read_runs
from gp_acq.reading.containers import listed
from gp_acq.reading.names import numbered
from gp_acq.reading.points import leaves_out

_MARGIN = 0.01  # A point may lie outside by this share of an input's range without a warning.
_MOST_SMOOTHED = 2**22  # Entries of the kernel.


class Emulator:
    """A fast stand-in for a simulator, with error bars. Print it to read what it has learned.

    Make one with `Emulator.fit`, `Emulator.load` or `campaign.emulator`. It works in float64, and
    in the units of your inputs and results.

    Example:
        >>> X = Box([[0, 1], [1, 5]]).sample(20, seed=0).numpy()
        >>> emulator = Emulator.fit(X, X[:, 0] / X[:, 1], [[0, 1], [1, 5]])
        >>> mean, std = emulator.predict([[0.5, 2.0]])
        >>> print(mean.round(2))
        [0.25]
    """

    def __init__(
        self, fit: Fit, measure: Domain | None = None, hazard: Hazard | None = None
    ) -> None:
        if not isinstance(fit, Fit):
            raise TypeError("Make an emulator with Emulator.fit(X, Y, domain) or Emulator.load.")
        self._fit, self._hazard = fit, hazard if hazard and hazard.patterned else None
        self._measure: Domain | None = measure or fit.data.domain

    @classmethod
    def fit(
        cls,
        X: Any,
        Y: Any,
        domain: Any,
        *,
        structure: str | None = "auto",
        noise: Any = None,
        dY: Any = None,
        kernel: Kernel | None = None,
        partial: bool = False,
        components: int | str | None = "auto",
    ) -> Self:
        """Learn from runs.

        Args:
            X: `n x d` inputs, or a table whose columns are matched by name.
            Y: `n` or `n x m` results, a table of them, or the names of columns of X.
            domain: Where the emulator will be used: a domain, or `2 x d` bounds.
            structure: `"auto"` learns the function's structure. `None` fits a stationary kernel.
            noise: The noise variance of Y, or `"varying"`, as in `fit_model`.
            dY: `n x d` or `n x m x d` gradients.
            kernel: A GPyTorch kernel of your own, which takes the place of `structure`.
            partial: Whether NaN may mark a missing result, which only its own output goes without.
            components: How many principal components of the outputs get a GP of their own. `"auto"`
                takes up to 8 of more than 12 correlated outputs, or 12 of the outputs themselves,
                whichever predicts best. `None` fits each output.
        """
        check_choice(structure, "structure", ("auto", None))
        domain = as_domain(domain)
        varying = isinstance(noise, str) and noise == "varying"
        known_noise = None if varying else noise
        X, results, names, _ = read_runs(
            X, Y, domain, Names(), Yvar=known_noise, dY=dY, noise="noise"
        )
        noise = "varying" if varying else results.Yvar
        data = Data.checked(X, results.Y, domain, noise, results.dY, names, partial)
        data = data.reduced(components)
        warn_if_few(data.outputs)
        return cls(Fit.tuned(data, kernel, None if kernel is not None else structure))

    @property
    def domain(self) -> Domain:
        """Where it is meant to be used."""
        return self._fit.data.domain

    @property
    def measure(self) -> Domain:
        """Where accuracy matters: the domain, unless its campaign had a `measure`."""
        if self._measure is None:
            raise ValueError("A file cannot hold a Region. Pass it to load, as domain or measure.")
        return self._measure

    @property
    def X(self) -> Tensor:
        """The `n x d` runs that it has learned from."""
        return self._fit.data.X.clone()

    @property
    def inputs(self) -> tuple[str, ...]:
        """The inputs' names."""
        return self._fit.data.names.of_inputs(self.domain)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names, in the order of a prediction's columns."""
        return self._fit.data.names.of_outputs(self._fit.data.Y.shape[1])

    @property
    def model(self) -> Model:
        """The BoTorch model of the outputs, or of their components. It is not calibrated."""
        return self._fit.model

    def predict(self, X: Any, *, noise: bool = True) -> tuple[Any, Any]:
        """The prediction and its standard deviation, each `n` for one output or `n x m`.

        Under an output warp the prediction is the median, which a wide error bar cannot drag off.

        Args:
            X: `n x d` points, or a table by name. Tensors give tensors, and the rest arrays.
            noise: Whether `std` is that of what a new run would return, or else leaves noise out.
        """
        points = self._points(X)
        # A few points may be those of a finite difference, and can afford a mean that suits one.
        work = (points.numel() + len(points)) * len(self._fit.data.X)
        moments = partial(self._fit.moments, noise=noise, smooth=work <= _MOST_SMOOTHED)
        return self._each_block(points, moments, like=X)

    def interval(self, X: Any, level: float = 0.95, *, noise: bool = True) -> tuple[Any, Any]:
        """The lower and upper ends of an interval that holds the result with this chance.

        They may be lopsided about the prediction. The other arguments are as in `predict`.
        """
        if not isinstance(level, float) or not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not be {level!r}.")
        z = float(ndtri((1 + level) / 2))
        ends = partial(self._fit.quantiles, scores=(-z, z), noise=noise)
        return self._each_block(self._points(X), ends, like=X)

    def leave_one_out(self, *, output: int | str | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The `result, prediction, std` at each distinct run, predicted from the other runs.

        Replicates are averaged. The hyperparameters have seen every run, so it is optimistic.
        """
        if self._fit.data.basis is not None:
            raise ValueError("Its GPs are of components, not outputs. Fit with components=None.")
        return self._fit.left_out_moments(self.output_index(output))

    def probability(
        self,
        *,
        below: float | None = None,
        above: float | None = None,
        output: int | str | None = None,
    ) -> Probability:
        """The `estimate, lower, upper` of the chance of crossing a threshold, under the measure.

        The 95% interval allows for the emulator's own error, and for where the edge of a region
        that fails may be. Noise does not count.

        Args:
            below: For the chance that the output is less than this.
            above: For the chance that it is more. With both, it is the chance of lying between
                them if `above` is the lower, and otherwise of lying outside.
            output: The name or number of one, if there are several.
        """
        if self._hazard is not None:
            warnings.warn(
                "Runs fail in part of the domain. This is the chance where they do not.",
                stacklevel=2,
            )
        extremes = self._hazard.extremes(self.measure) if self._hazard else []
        with threads_for(len(self._fit.data.X)):
            return probability(
                self._fit, [self._working, *extremes], self.output_index(output), below, above
            )

    @constant()
    def sobol_indices(self, *, output: int | str | None = None) -> SobolIndices:
        """The `first_order, total_order` Sobol indices of the prediction, for independent inputs.

        Each is an array in the order of `inputs`: `d` for one `output`, or else `m x d`.
        """
        fit, j = self._fit, None if output is None else self.output_index(output)

        def median(X: Tensor) -> Tensor:
            parts = blocks(X, fit.snapshot.size)
            return torch.cat([fit.quantiles(x, (0,), noise=False, output=j)[0] for x in parts])

        if self._hazard is not None:
            warnings.warn(
                "Runs fail in part of the domain, so the indices rest on extrapolation there.",
                stacklevel=2,
            )
        n = 2**14 if j is not None or len(self.outputs) <= 12 else 2**11
        return sobol_indices(median, self.measure, n, fit.data.X)

    def output_index(self, output: int | str | None) -> int:
        """The column of an output that is given by its name or number, or of the only one."""
        names = self.outputs
        if output is None and len(names) == 1:
            return 0
        if isinstance(output, str):
            for known in names, numbered("y", len(names)):
                if output in known:
                    return known.index(output)
        elif output in range(len(names)):
            return int(output or 0)
        elif str(output) in names:  # Such as 400, for a column with that label.
            return names.index(str(output))
        raise ValueError(f"output must be one of {names!r:.200} or its number, not {output!r}.")

    @property
    def error(self) -> float:
        """The estimated RMSE at new runs over the standard deviation of Y, for the worst output.

        It includes noise. It is 0 if no output varies.
        """
        return max(self._errors)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs and what was learned as JSON. An existing file is replaced atomically."""
        storage.save(path, storage.Content(self._fit, self._measure, self._hazard, self._errors))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        domain: Any = None,
        measure: Any = None,
        kernel: Kernel | None = None,
    ) -> Self:
        """Open a saved emulator, on the CPU. It runs no code and fits nothing.

        Args:
            path: The file.
            domain: A `Region`, which a file cannot hold. Predictions do not need it. A domain on
                another device puts the emulator there.
            measure: Takes the place of the stored one, for probabilities and indices.
            kernel: The kernel of your own that it was fitted with, if any.
        """
        fit, measure, hazard, errors = storage.load(path, domain, measure, kernel)
        emulator = cls(fit, hazard=hazard)
        emulator._measure, emulator._errors = measure, errors
        return emulator

    def __repr__(self) -> str:
        (n, d), m = self._fit.data.X.shape, self._fit.data.Y.shape[1]
        return f"<Emulator: {n} runs, {d} inputs, {m} output{'s' * (m > 1)}>"

    def __str__(self) -> str:
        return describe(self._fit, self._errors, self._measure or self.domain)

    @property
    def _working(self) -> Domain:
        return self._hazard.working(self.measure) if self._hazard else self.measure

    @cached_property
    def _errors(self) -> list[float]:
        Y = self._fit.data.Y
        points, weights = (part.to(Y) for part in self._working.quadrature(2048, seed=0))
        with threads_for(len(Y)):
            std = self.predict(points)[1].reshape(len(points), -1)
        spread = self._fit.data.spread
        relative = (weights @ std.square()).sqrt() / spread
        return relative.nan_to_num(torch.inf, torch.inf).where(spread > 0, 0.0).tolist()

    def _points(self, X: Any) -> Tensor:
        """The user's points, checked, as `... x d`."""
        data, levels, X = self._fit.data, self.domain.fidelity, listed(X)
        if levels is not None and leaves_out(X, self.domain, levels.column):
            points = levels.inserted(read_points(X, levels.others, None, data.X), levels.last)
        else:
            points = read_points(X, self.domain, data.names.inputs, like=data.X)
        self._warn_if_outside(points.flatten(0, -2))
        return points

    @constant()
    def _each_block(
        self, points: Tensor, compute: Callable[[Tensor], Tensor], like: object
    ) -> tuple[Any, Any]:
        """The two `n x m` results of `compute`, in flat memory. They are tensors if `like` is."""
        rows, m = points.flatten(0, -2), self._fit.data.Y.shape[1]
        found, start = rows.new_empty(2, len(rows), m), 0
        for block in blocks(rows, self._fit.snapshot.size + m) if len(rows) else ():
            found[:, start : start + len(block)] = compute(block)
            start += len(block)
        found = found.unflatten(1, points.shape[:-1]).squeeze(-1)
        first, second = found.to(like.device) if isinstance(like, Tensor) else found.cpu().numpy()
        return first, second

    def _warn_if_outside(self, X: Tensor) -> None:
        """Structure that was learned inside the bounds makes the GP sure of itself beyond them."""
        domain, runs = self.domain, self._fit.data.X
        known = [runs, *(box.bounds.to(runs) for box in (domain, self._measure or domain))]
        lower, upper = domain.to_unit(torch.cat(known)).aminmax(dim=0)
        slack = torch.where(upper > lower, _MARGIN, 1e-6 * runs[0].abs())
        ends = domain.to_unit(torch.stack(X.aminmax(dim=0))) if len(X) else lower[None]
        outside = ((ends < lower - slack) | (ends > upper + slack)).any(0).tolist()
        if names := [name for name, out in zip(self.inputs, outside, strict=True) if out]:
            warnings.warn(
                f"Some points lie outside the emulator's range of {', '.join(names)}. There it "
                "extrapolates, and its error bars can be far too narrow. Check the units, or "
                "make runs on a wider domain.",
                stacklevel=4,
            )
