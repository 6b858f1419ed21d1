"""The data of a fit: checked, split by output, and scaled."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from torch import Tensor
from torch.nn.functional import one_hot

from gp_acq._checks import as_results, as_tensor, check_choice, working_dtype
from gp_acq._linalg import nearest
from gp_acq._random import generator
from gp_acq._torch import constant
from gp_acq.domains import Domain
from gp_acq.kernels.levels import level_of
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.fitting.replicates import Replicates, sites

_PROBES = 256
_UNROUNDED = 0.9  # Results with a smaller share of distinct values are taken to be rounded.
_CLUMPS = 8
_TIED = 1e-12  # Standardized results that differ by less are equal.


class Output(NamedTuple):
    """The runs of one output, in the user's units."""

    X: Tensor  # n x d
    Y: Tensor  # n x 1
    dY: Tensor | None  # n x d
    noise: Tensor | None  # None if it is learned, a scalar, or n variances
    varying: bool = False  # Whether a learned noise may depend on X
    clips: bool = True  # Whether equal results may be read as a floor or a cap

    def at(self, runs: Tensor) -> "Output":
        """Those of the runs that a mask picks."""
        arrays = {name: v for name, v in self._asdict().items() if getattr(v, "ndim", 0)}
        return self._replace(**{name: v[runs] for name, v in arrays.items()})

    def is_constant(self) -> bool:
        """Whether the runs show no variation beyond rounding."""
        flat = self.dY is None or not self.dY.any()
        steps = 16 if self.Y.dtype == torch.float64 else 1  # float32 has no digits to spare.
        return flat and float(self.Y.max() - self.Y.min()) <= steps * _rounding(self.Y)


def split_outputs(X: Tensor, Y: Any, dY: Any, noise: Any) -> list[Output]:
    """Check `fit_model`'s data against the `n x d` inputs, and give each output its own."""
    Y, dY = as_results(X, Y, dY)
    m = Y.shape[1]
    gradients = [None] * m if dY is None else dY.unbind(1)
    varying = isinstance(noise, str)
    if varying:
        check_choice(noise, "noise, if it is no number,", ("varying",))
        if dY is not None:
            raise ValueError("noise='varying' cannot be learned with gradients. Leave out one.")
    noises = [None] * m if varying or noise is None else _known_noises(noise, X, m)
    return [Output(X, Y[:, j : j + 1], gradients[j], noises[j], varying) for j in range(m)]


def _known_noises(given: Any, X: Tensor, m: int) -> tuple[Tensor, ...]:
    """For each output, one variance or one for each run."""
    n, noise = len(X), as_tensor(given, "noise", like=X).detach()
    if noise.shape not in ((), (1,), (n,), (n, 1), (n, m), (1, m)):
        raise ValueError(
            f"noise must be None, a number, or have shape ({n},), ({n}, {m}) or (1, {m}), "
            f"but has shape {tuple(noise.shape)}."
        )
    if (noise < 0).any():
        raise ValueError("noise is a variance, and must not be negative.")
    rows = noise.reshape(len(noise) if noise.ndim else 1, -1).expand(-1, m)
    by_run = noise.ndim > 0 and len(rows) == n
    return (rows if by_run else rows[0]).unbind(-1)


class Observations:
    """One output as its model will see it. A site brings one row, or 1 + d with its gradient.

    Attributes:
        U: The scaled inputs of the distinct sites.
        extent: Their `d` ranges.
        offset: The results' mean, and `std` their standard deviation, in the user's units.
        ends: The least and the largest result, in those units.
        rounding: By how much standardized results may differ, and be equal.
        y: The standardized rows. A site's are the means of its runs.
        trend: What a constant mean of 1 contributes to each row.
        noise: The known noise variance of each row, or 0.
        learned: `k x rows` indicators of the rows that share each of k learned nuggets.
        source: For each of the output's runs, the row of `U` that stands for it.
        first: For each row of `U`, one of its runs.
        pooled: Whether some sites have several noisy runs.
        repeats_exactly: Whether a repeat has shown that a noise which is to be learned is 0.
        replicates: Those runs, if their noise is to be learned.
        shape: Each site's learned noise, relative to the nugget.
    """

    def __init__(self, output: Output, domain: Domain, scale_inputs: bool = True) -> None:
        self.output, self.domain = output, domain
        X, Y, dY, noise = output.X, output.Y, output.dY, output.noise
        _check_last_level(X, domain)
        self.normalize = _input_transform(output, domain) if scale_inputs else None
        self.standardize = Standardize(1, min_stdv=_rounding(Y))
        rows = self.standardize(Y)[0]
        self.offset, self.std = float(self.standardize.means), float(self.standardize.stdvs)
        self.ends = float(Y.min()), float(Y.max())
        self.rounding = _TIED + 2 * _rounding(Y) / self.std
        if dY is not None:
            widths = getattr(self.normalize, "coefficient", 1)
            rows = torch.cat([rows, dY * widths / self.std], 1)
        variances = rows.new_zeros(rows.shape, dtype=working_dtype(X.device))
        if noise is not None:
            variances[:, 0] = noise.to(variances) / self.std**2

        known = None if noise is None else variances[:, 0]
        self.first, self.source, self.pooled = sites(X, rows, known)
        self.y = rows[self.first].flatten().to(variances)
        self.noise = variances[self.first].flatten()
        self.U = self.scaled(X[self.first])
        self.replicates: Replicates | None = None
        self.shape: Tensor | None = None
        if self.pooled:
            self._pool(rows[:, 0].to(variances), known)
        self.has_known_noise = bool(self.noise.any())
        extent = self.U.amax(0) - self.U.amin(0)
        self.extent = extent.clamp_min(0.1) if scale_inputs else extent.where(extent > 0, 1.0)
        self.frame = self._frame()
        self.repeats_exactly = noise is None and dY is None and self._repeats_exactly()

        # For each kind of row, the value or one input's derivative, which rows are of that kind.
        kinds = torch.eye(rows.shape[1], dtype=self.y.dtype, device=X.device).repeat(1, len(self.U))
        self.trend = kinds[0]
        # The gradients' noise is learned too, unless the values are known to be exact.
        learns_gradients = noise is None or bool(noise.any())
        self.learns = [noise is None, *[learns_gradients] * (len(kinds) - 1)]
        self.learned = kinds[self.learns]

    def scaled(self, X: Tensor) -> Tensor:
        """Points in the user's units, as the kernel sees them."""
        X = X.to(self.output.X, copy=True)
        return (X if self.normalize is None else self.normalize(X)).to(self.y)

    def standardized(self, result: float) -> float:
        """A result in the user's units, on the scale of `y`."""
        return (result - self.offset) / self.std

    @cached_property
    @constant()
    def probes(self) -> tuple[Tensor, Tensor]:
        """Scaled points, and weights for a mean over the domain."""
        points, weights = self.domain.quadrature(_PROBES, seed=0)
        return self.scaled(points), weights.to(self.y)

    @property
    def levels(self) -> Tensor:
        """The index of each site's level of fidelity, which is 0 if there are none."""
        if self.frame.fidelity is None:
            return self.U.new_zeros(len(self.U), dtype=torch.long)
        return level_of(self.U, *self.frame.fidelity)

    @property
    def at_last_level(self) -> Tensor:
        """Whether each site is of the version to emulate."""
        return self.levels == (0 if self.frame.fidelity is None else self.frame.fidelity[1] - 1)

    @property
    def spread(self) -> Tensor:
        """The standard deviation of that version's results, in the user's units."""
        return self.output.Y[self.domain.at_last_level(self.output.X)].std()

    def of_level(self, level: int) -> "Observations":
        """The runs of one level, as a simulator of its own."""
        levels = self.domain.fidelity
        assert levels is not None
        output = self.output.at(levels.of(self.output.X) == level)
        return Observations(output._replace(X=levels.removed(output.X)), levels.others)

    @property
    def counts(self) -> Tensor:
        """How many runs each row stands for, where their noise is learned."""
        return torch.ones_like(self.y) if self.replicates is None else self.replicates.counts

    @property
    def weights(self) -> Tensor | None:
        """Each row's learned noise, relative to the nugget, unless all are 1."""
        if self.replicates is None:
            return self.shape
        return (1 if self.shape is None else self.shape) / self.counts

    def scatter(self, y: Tensor) -> Tensor:
        """The sum of squares within the sites for `... x N` results, each over its site's shape."""
        assert self.replicates is not None
        return (self.replicates.scatter(y) / (1 if self.shape is None else self.shape)).sum(-1)

    def shaped(self, shape: Callable[[Tensor], Tensor] | None) -> "Observations":
        """The same, with a learned noise in proportion to this function of `U`."""
        part = copy.copy(self)
        part.shape = None if shape is None else shape(self.U)
        return part

    def unreplicated(self) -> "Observations":
        """The same, with each site's mean taken for a single run."""
        part = copy.copy(self)
        part.replicates = None
        return part

    def noiseless(self) -> "Observations":
        """The same, with no noise to learn."""
        part = copy.copy(self)
        part.learns, part.learned = [False] * len(self.learns), self.learned[:0]
        return part

    def thinned(self, count: int) -> "Observations":
        """A fixed, random `count` of the runs, or all if there are no more."""
        if count >= len(self.U):
            return self
        return self.subset(self._shuffled(count)[:count])

    def sample(self, count: int) -> "Observations":
        """A fixed `count` of the sites, to learn hyperparameters for all of them.

        Half are random. The rest lie in a few clumps, where they are as dense as all the sites are,
        and so show the fine detail and the noise that a model of all will meet.
        """
        if count >= len(self.U):
            return self
        order = self._shuffled(count // 2)
        spread, rest = order[: count // 2], order[count // 2 :]
        unit = self.U / self.extent
        gaps = nearest(unit[rest], unit[spread[:_CLUMPS]])[0]
        clumped = rest[gaps.argsort()[: count - len(spread)].cpu()]
        return self.subset(torch.cat([spread, clumped]))

    def subset(self, runs: Tensor) -> "Observations":
        """Some rows of `U`, on the same scales. It serves for fitting."""
        n, part = len(self.U), copy.copy(self)
        rows = torch.arange(len(self.y), device="cpu").view(n, -1)[runs].flatten()
        part.U, part.learned = self.U[runs], self.learned[:, rows]
        part.y, part.trend, part.noise = self.y[rows], self.trend[rows], self.noise[rows]
        part.replicates = self.replicates and self.replicates.at(runs)
        part.shape = None if self.shape is None else self.shape[runs]
        return part

    def floor(self, low_rank: bool) -> float:
        """The smallest safe nugget, relative to the prior variance.

        Rounding the entries of a kernel matrix moves its eigenvalues by up to n ε. A subset keeps
        the n of the whole, so that what is fitted to it suits the model of all the runs.
        """
        n, eps = len(self.first) * len(self.learns), torch.finfo(self.output.X.dtype).eps
        if low_rank:  # These predict by normal equations, in float64.
            return max(1e-12 * n, 400 * eps)
        return 4 * eps * max(n, 100)

    def _shuffled(self, count: int) -> Tensor:
        """The sites in a fixed, random order. Each level has its share of the first `count`."""
        order = torch.randperm(len(self.U), generator=generator(0), device="cpu")
        if self.frame.fidelity is None:
            return order
        levels = self.levels.cpu()[order]
        place_in_level = one_hot(levels).cumsum(0).gather(1, levels[:, None])[:, 0]
        is_later = place_in_level > count // self.frame.fidelity[1]
        return order[is_later.byte().argsort(stable=True)]

    def _repeats_exactly(self) -> bool:
        """Results that are rounded, or lie on a plateau, can agree in spite of noise."""
        if self.pooled or len(self.U) == len(self.source):
            return False
        inside = (self.y > self.y.min()) & (self.y < self.y.max())
        repeated = self.source.bincount() > 1
        results = self.y[inside].tolist()
        rounded = len(set(results)) < _UNROUNDED * len(results)
        return bool((repeated & inside).any()) and not rounded

    def _frame(self) -> Frame:
        domain = self.domain
        lower, upper = self.scaled(domain.bounds).sort(0).values
        box = torch.stack([lower, upper.where(upper > lower, lower + 1)])
        # The columns beyond the inputs' own are those of further labels.
        labelled = tuple(j in domain.categories or j >= domain.dim for j in range(len(lower)))
        spread_out = domain.label_columns() if len(lower) > domain.dim else {}
        numbered = {
            tuple(columns): domain.categories[j]
            for j, columns in spread_out.items()
            if all(map(_is_number, domain.categories[j]))
        }
        frame = Frame(box, self.extent.log().cpu().numpy(), labelled, numbered)
        if domain.fidelity is None or self.normalize is None:
            return frame
        return frame._replace(fidelity=(domain.fidelity.column, len(domain.fidelity.labels)))

    def _pool(self, y: Tensor, known: Tensor | None) -> None:
        precisions = torch.ones_like(y) if known is None else known.where(known > 0, 1.0) ** -1
        totals = torch.zeros_like(self.y).index_add_(0, self.source, precisions)
        runs = Replicates(y, self.source, totals)
        self.y = runs.means(y * precisions)
        if known is None:
            self.replicates = runs.doubting_ties() if self.output.varying else runs
        else:
            self.noise = (self.noise > 0) / totals


def _check_last_level(X: Tensor, domain: Domain) -> None:
    if domain.fidelity is not None and (count := int(domain.at_last_level(X).sum())) < 2:
        raise ValueError(
            f"The last level, {domain.fidelity.labels[-1]!r}, is the one to emulate, and needs at "
            f"least 2 runs but has {count}. Cheap runs cannot show how it differs from them, so "
            "make a few of it."
        )


def _input_transform(output: Output, domain: Domain) -> InputTransform:
    if output.dY is None:
        return domain.input_transform(output.X)
    if domain.categories:
        raise ValueError("A category has no gradient. Leave out dY.")
    return Domain.input_transform(domain, output.X)  # The chain rule is known for this one alone.


def _is_number(label: object) -> bool:
    return isinstance(label, int | float) and not isinstance(label, bool) and math.isfinite(label)


def _rounding(Y: Tensor) -> float:
    info = torch.finfo(Y.dtype)
    return 2 * info.eps * float(Y.abs().max()) + info.tiny**0.5
