"""The emulator that users predict with."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Self

import torch
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from scipy.special import ndtri
from torch import Tensor

from gp_acq._checks import as_count, as_share, check_choice, warn_user
from gp_acq._linalg import BLOCK, blocks
from gp_acq._random import resolve_seed
from gp_acq._threads import threads_for
from gp_acq._torch import constant
from gp_acq.domains import Domain, as_domain, as_measure
from gp_acq.emulator import average, draws, probability, slopes, storage
from gp_acq.emulator.data import Data
from gp_acq.emulator.estimates import Estimate
from gp_acq.emulator.events import within
from gp_acq.emulator.failures import Hazard
from gp_acq.emulator.fit import Fit
from gp_acq.emulator.probability import Probability
from gp_acq.emulator.quantile import quantile
from gp_acq.emulator.reach import Reach
from gp_acq.emulator.sensitivity import SobolIndices, sobol_indices
from gp_acq.emulator.summary import describe
from gp_acq.models.fitting.varying import warn_if_few
from gp_acq.reading import Names, read_coordinates, read_runs
from gp_acq.reading.containers import listed
from gp_acq.reading.limits import no_such_output, output_columns, read_limits
from gp_acq.reading.points import as_rows, leaves_out

Output = int | str | None

_MOST_SMOOTHED = 2**22  # Entries of the kernel.
_UNEXPLAINED = 0.7  # With a larger `error`, the prediction has under half of the variance.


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

    _failed = 0  # Pickles of earlier releases lack it.

    def __init__(
        self,
        fit: Fit,
        measure: Domain | None = None,
        hazard: Hazard | None = None,
        failed: int = 0,
    ) -> None:
        if not isinstance(fit, Fit):
            raise TypeError("Make an emulator with Emulator.fit(X, Y, domain) or Emulator.load.")
        self._fit, self._hazard = fit, hazard if hazard and hazard.patterned else None
        self._measure: Domain | None = measure or fit.data.domain
        self._failed = failed

    @classmethod
    def fit(
        cls,
        X: Any,
        Y: Any,
        domain: Any,
        *,
        measure: Any = None,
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
            measure: How the inputs vary, for means, chances and indices: a domain, or a table of
                samples. The default is the domain's own.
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
        measure = as_measure(measure, domain, names.inputs)
        data = data.reduced(components)
        warn_if_few(data.outputs)
        return cls(Fit.tuned(data, kernel, None if kernel is not None else structure), measure)

    @property
    def domain(self) -> Domain:
        """Where it is meant to be used."""
        return self._fit.data.domain

    @property
    def measure(self) -> Domain:
        """Where accuracy matters: the domain, unless it was given a `measure`."""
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

    def predict(self, X: Any, *, noise: bool = True, output: Output = None) -> tuple[Any, Any]:
        """The prediction and its standard deviation, each `n` for one output or `n x m`.

        Under an output warp the prediction is the median, which a wide error bar cannot drag off.

        Args:
            X: `n x d` points, or a table by name. Tensors give tensors, and the rest arrays. If a
                tensor requires a gradient, PyTorch can differentiate both results, once.
            noise: Whether `std` is that of what a new run would return, or else leaves noise out.
            output: The name or number of one, or the name of a curve. The default is all.
        """
        mean, std = _like(X, self._moments(self._points(X), noise, self._columns(output)))
        return mean, std

    def interval(
        self, X: Any, level: float = 0.95, *, noise: bool = True, output: Output = None
    ) -> tuple[Any, Any]:
        """The lower and upper ends of an interval that holds the result with this chance.

        They may be lopsided about the prediction. The other arguments are as in `predict`.
        """
        z, outputs = float(ndtri((1 + as_share(level, "level")) / 2)), self._columns(output)
        ends = partial(self._fit.quantiles, scores=(-z, z), noise=noise, outputs=outputs)
        lower, upper = _like(X, self._each_block(self._points(X), ends, len(outputs)))
        return lower, upper

    @constant()
    def sample(
        self, X: Any, k: int, *, noise: bool = False, seed: int | None = None, output: Output = None
    ) -> Any:
        """Draw `k` simulators that agree with the runs, at the points: `k x n` or `k x n x m`.

        Each value is distributed as `interval` says. Those of one draw go together, as the errors
        do at nearby points and at outputs that share components.

        Args:
            X: `n x d` points, or a table by name. Tensors give tensors, and the rest arrays.
            k: How many draws.
            noise: Whether each value has the noise of a new run.
            seed: Makes the draws at the same points repeat.
            output: The name or number of one, or the name of a curve. The default is all.
        """
        points, outputs = self._points(X).detach(), self._columns(output)
        k, seed = as_count(k, "k"), resolve_seed(seed)
        found = draws.sample(self._fit, points.flatten(0, -2), k, outputs, seed, noise)
        return _like(X, found.unflatten(1, points.shape[:-1]).squeeze(-1))

    @constant()
    def gradient(self, X: Any, *, output: Output = None) -> Any:
        """The prediction's slopes in the inputs, in their units: `n x d`, or `n x m x d`.

        Those in a category are 0. The arguments are as in `predict`.
        """
        points, outputs = self._points(X).detach(), self._columns(output)
        found = slopes.gradient(self._fit, points.flatten(0, -2), outputs)
        return _like(X, found.unflatten(0, points.shape[:-1]).squeeze(-2))

    def leave_one_out(self, *, output: Output = None) -> tuple[Tensor, Tensor, Tensor]:
        """The `result, prediction, std` at each distinct run, predicted from the other runs.

        Each is `n` for one `output`, or else `n x m`. Replicates are averaged. The
        hyperparameters have seen every run, so it is optimistic.
        """
        outputs = self._columns(output)
        if self._fit.data.Y[:, outputs].isnan().any() and len(outputs) > 1:
            raise ValueError("Its outputs have different runs, so name one as `output`.")
        result, prediction, std = self._fit.left_out_moments(outputs).squeeze(-1)
        return result, prediction, std

    def mean(self, *, output: Output = None) -> Estimate:
        """The `estimate, lower, upper` of the output's mean under the measure.

        The 95% interval allows for the emulator's error and for the sampling error. For several
        outputs each of the three is an array, unless `output` names one.
        """
        outputs = self._columns(output)
        return _as_estimate(self._answer(partial(average.mean, self._fit, outputs=outputs), "mean"))

    def quantile(self, p: float, *, output: Output = None) -> Estimate:
        """The same for the value that the output stays below with chance `p`, without noise."""
        p, outputs = as_share(p, "p"), self._columns(output)

        def quantiles(measure: Domain) -> Tensor:
            return torch.stack([quantile(self._fit, measure, j, p) for j in outputs], -1)

        return _as_estimate(self._answer(quantiles, "quantile"))

    def probability(
        self,
        limits: Mapping[Any, Any] | None = None,
        *,
        below: float | None = None,
        above: float | None = None,
        output: Output = None,
    ) -> Probability:
        """The `estimate, lower, upper` of a yield, or of the chance of crossing a threshold.

        It is under the measure, and noise does not count. The 95% interval allows for the
        emulator's error, the sampling error, and where the edge of a region that fails may be.

        Args:
            limits: For the chance that all of some outputs are within their limits or at them, as
                in `{"gain": (19.8, 20.2), "bandwidth": (9e4, None)}`. It goes alone.
            below: For the chance that the output is less than this.
            above: For the chance that it is more. With both, it is the chance of lying between
                them if `above` is the lower, and otherwise of lying outside.
            output: The name or number of one, if there are several.
        """
        if limits is None:
            event = probability.crossing(self.output_index(output), below, above)
        elif below is None and above is None and output is None:
            event = within(read_limits(limits, self.outputs))
        else:
            raise ValueError("A dict of limits names its outputs. Drop below, above and output.")
        found = self._answer(partial(probability.probability, self._fit, event=event), "chance")
        if found[0] == 0:
            probability.warn_of_no_crossing(self._fit, event)
        return Probability(*found.tolist())

    @constant()
    def sobol_indices(self, *, output: Output = None) -> SobolIndices:
        """The `first_order, total_order` Sobol indices, for independent inputs.

        Each is an array in the order of `inputs`: `d` for one `output`, or else `m x d`. The result
        also has `first_interval` and `total_interval`, each of which unpacks as `lower, upper`.
        """
        outputs = self._columns(output)
        with threads_for(len(self._fit.data.X)):
            indices = sobol_indices(self._fit, self.measure, outputs)
        self._reach.check_measure(self.measure)
        if self._hazard is not None:
            warn_user(
                "Runs fail in part of the domain, so the indices rest on extrapolation there."
            )
        if min(self._errors[j] for j in outputs) > _UNEXPLAINED:
            warn_user(
                "The emulator explains less than half of the output's variance, so its indices "
                "mean little. The rest is noise, rounding, or detail that needs more runs."
            )
        return indices

    def output_index(self, output: Output) -> int:
        """The column of an output that is given by its name or number, or of the only one."""
        if len(columns := self._columns(output)) > 1:
            raise no_such_output(output, self.outputs)
        return columns[0]

    @property
    def error(self) -> float:
        """The estimated RMSE at new runs over the standard deviation of the results so far.

        It is that of the worst output, and includes noise. It is 0 if no output varies.
        """
        return max(self._errors)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs and what was learned as JSON. An existing file is replaced atomically."""
        content = self._fit, self._measure, self._hazard, self._failed, self._errors
        storage.save(path, storage.Content(*content))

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
            measure: Takes the place of the stored one. It may be a table of samples.
            kernel: The kernel of your own that it was fitted with, if any.
        """
        fit, measure, hazard, failed, errors = storage.load(path, domain, measure, kernel)
        emulator = cls(fit, hazard=hazard, failed=failed)
        emulator._measure, emulator._errors = measure, errors
        return emulator

    def __repr__(self) -> str:
        (n, d), m = self._fit.data.X.shape, self._fit.data.Y.shape[1]
        return f"<Emulator: {n} runs, {d} inputs, {m} output{'s' * (m > 1)}>"

    def __str__(self) -> str:
        measure, patterned = self._measure or self.domain, self._hazard is not None
        return describe(self._fit, self._errors, measure, self._failed, patterned)

    @property
    def _working(self) -> Domain:
        return self._hazard.working(self.measure) if self._hazard else self.measure

    @cached_property
    def _errors(self) -> list[float]:
        Y = self._fit.data.Y
        points, weights = (part.to(Y) for part in self._working.quadrature(2048, seed=0))
        with threads_for(len(Y)):
            std = self._moments(points, True, self._columns(None))[1].reshape(len(points), -1)
        spread = self._fit.data.spread
        relative = (weights @ std.square()).sqrt() / spread
        return relative.nan_to_num(torch.inf, torch.inf).where(spread > 0, 0.0).tolist()

    @cached_property
    @constant()
    def _reach(self) -> Reach:
        return Reach(self._fit.data)

    def _columns(self, output: Output) -> list[int]:
        return output_columns(output, self.outputs)

    def _points(self, X: Any) -> Tensor:
        """The user's points, checked, as `... x d`. They keep any graph that is being made."""
        data, levels, X = self._fit.data, self.domain.fidelity, listed(X)
        if levels is not None and leaves_out(X, self.domain, levels.column):
            others = as_rows(read_coordinates(X, levels.others, None, data.X), levels.others)
            points = levels.inserted(others, levels.last)
        else:
            points = read_coordinates(X, data.domain, data.names.inputs, data.X)
            points = as_rows(points, data.domain)
        self._reach.check(points.detach().flatten(0, -2))
        if points.requires_grad and torch.is_grad_enabled():
            return slopes.FirstOrder.apply(points)
        return points.detach()

    def _moments(self, points: Tensor, noise: bool, outputs: list[int]) -> Tensor:
        # A few points may be those of a finite difference, and can afford a mean that suits one.
        work = (points.numel() + len(points)) * self._fit.size
        smooth = work <= _MOST_SMOOTHED and not points.requires_grad
        moments = partial(self._fit.moments, noise=noise, outputs=outputs, smooth=smooth)
        return self._each_block(points, moments, len(outputs))

    def _each_block(self, points: Tensor, compute: Callable[[Tensor], Tensor], m: int) -> Tensor:
        """The `2 x n x m` results of `compute`, in the shape of the points and in flat memory."""
        rows, width = points.flatten(0, -2), self._fit.size + m
        found, start = rows.new_empty(2, *points.shape[:-1], m), 0
        with torch.inference_mode(not points.requires_grad):
            if 0 < rows.shape[0] * width <= BLOCK:
                return found.copy_(compute(rows).view_as(found)).squeeze(-1)
            for block in blocks(rows, width) if len(rows) else ():
                found.view(2, -1, m)[:, start : start + len(block)] = compute(block)
                start += len(block)
        return found.squeeze(-1)

    @constant()
    def _answer(self, question: Callable[[Domain], Tensor], what: str) -> Tensor:
        """An estimate and its interval where runs work, widened for where that region may end."""
        self._reach.check_measure(self.measure)
        extremes = []
        if self._hazard is not None:
            warn_user(f"Runs fail in part of the domain. This is the {what} where they do not.")
            extremes = self._hazard.extremes(self.measure)
        with threads_for(len(self._fit.data.X)):
            estimates, lowers, uppers = torch.stack(
                [question(measure) for measure in (self._working, *extremes)], 1
            )
        return torch.stack([estimates[0], lowers.amin(0), uppers.amax(0)])


def _like(given: object, found: Tensor) -> Any:
    """A tensor for points that were one, and otherwise an array."""
    return found.to(given.device) if isinstance(given, Tensor) else found.cpu().numpy()


def _as_estimate(found: Tensor) -> Estimate:
    """From `3 x m` values. Those of a single output are numbers."""
    return Estimate(*(found[:, 0].tolist() if found.shape[1] == 1 else found.cpu().numpy()))
