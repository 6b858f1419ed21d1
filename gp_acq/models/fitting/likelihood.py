"""The likelihood of a GP with its mean and variance profiled out (Zhu and Li, 5 to 7)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gp_acq.models.fitting.factor import DenseFactor, LowRankFactor
from gp_acq.models.fitting.family import Family, LogPrior
from gp_acq.models.fitting.gram import Gram, Pull
from gp_acq.models.fitting.observations import Observations

# Each factor e in the nugget has a small price, so noise must earn its place.
_NUGGET_PRICE = 0.05
_LARGEST_NUGGET = 1e2
_VARIANCE_REACH = 25.0  # How far log σ² may go from 0.
_RETRIES = 5


class _Factored(NamedTuple):
    """The factor of R + diag ν, each row's nugget, and ν: that or a larger, known noise."""

    factor: DenseFactor | LowRankFactor
    nugget: Tensor
    nu: Tensor


class Likelihood:
    """Minus the log posterior density of y ~ N(mean, σ² (R(θ) + diag ν)), up to a constant.

    Its argument x is θ, then the log of each learned nugget, then log σ² unless that is profiled
    out. It cannot be when a noise is known, or when the kernel has its `own_scale`.

    Replicates add their scatter about the sites' means, which depends on the nugget alone.
    """

    def __init__(
        self, family: Family, data: Observations, *, own_scale: bool = False, profile: bool = True
    ) -> None:
        self.family, self.data, self.own_scale = family, data, own_scale
        self.weights, runs = data.weights, data.replicates
        self.repeats = 0 if runs is None else len(runs.y) - len(runs.counts)
        self.scatter = 0.0 if runs is None else float(data.scatter(runs.y))
        self.profiled = profile and not own_scale and not data.has_known_noise
        self.floor = data.floor(family.low_rank)
        self.fixed_nugget = self.floor * (1 - data.learned.sum(0))
        p, k = len(family.centre), len(data.learned)
        self.theta, self.nuggets = slice(p), slice(p, p + k)
        lower = [*family.lower, *[math.log(self.floor)] * k]
        upper = [*family.upper, *[math.log(_LARGEST_NUGGET)] * k]
        if not self.profiled:
            reach = 0.0 if own_scale else _VARIANCE_REACH
            lower.append(-reach)
            upper.append(reach)
        self.lower, self.upper = np.array(lower), np.array(upper)

    def pack(
        self, theta: np.ndarray, nugget: float | np.ndarray, variance: float = 1.0
    ) -> np.ndarray:
        """The x for these values, moved inside the bounds."""
        x = np.full(len(self.lower), math.log(variance))
        x[self.theta] = theta
        x[self.nuggets] = np.log(np.maximum(nugget, self.floor))
        return x.clip(self.lower, self.upper)

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """`x` with each nugget raised to where it starts to matter.

        Below that the loss is flat in its logarithm, so a descent could never raise it.
        """
        gram, x = self.family.gram(x[self.theta]), x.copy()
        if found := self._factor(gram, x):
            pivots = found.factor.pivots() / gram.scale
            least = [float(pivots[rows > 0].min()) for rows in self.data.learned]
            x[self.nuggets] = np.maximum(x[self.nuggets], np.log(least) - 1)
        return x.clip(self.lower, self.upper)

    def __call__(self, x: np.ndarray) -> "Estimate | None":
        """Evaluate at `x`. Returns None where the kernel's matrix is not positive definite."""
        gram = self.family.gram(x[self.theta])
        if (found := self._factor(gram, x)) is None:
            return None
        estimate = Estimate(self, x, gram, found)
        return estimate if math.isfinite(estimate.loss) else None

    def prior(self, x: np.ndarray) -> LogPrior:
        """That of the kernel and the nuggets."""
        kernel, nuggets = self.family.prior(x[self.theta]), np.exp(x[self.nuggets])
        slope, curvature = np.zeros(len(x)), np.zeros(len(x))
        slope[self.theta], curvature[self.theta] = kernel.slope, kernel.curvature
        slope[self.nuggets], curvature[self.nuggets] = _NUGGET_PRICE + nuggets, nuggets
        loss = kernel.loss + float((_NUGGET_PRICE * x[self.nuggets] + nuggets).sum())
        return LogPrior(loss, slope, curvature)

    def _factor(self, gram: Gram, x: np.ndarray) -> _Factored | None:
        data, factorize = self.data, LowRankFactor if gram.low_rank else DenseFactor
        learned = data.y.new_tensor(np.exp(x[self.nuggets]))
        relative = self.fixed_nugget.addmv(data.learned.T, learned)
        if self.weights is not None:
            relative = (relative * self.weights).clamp_min(self.floor)
        for retry in range(_RETRIES):  # Some kernels round worse than the floor allows for.
            nugget = relative * gram.scale
            nu = nugget if self.profiled else nugget.maximum(data.noise / math.exp(x[-1]))
            try:
                return _Factored(factorize(gram.matrix, nu + gram.diagonal), nugget, nu)
            except torch.linalg.LinAlgError:
                relative = relative.clamp_min(self.floor * 10 ** (retry + 1))
        return None


class Estimate:
    """The `loss` at `x`, with the `mean` and the `variance` that go with it."""

    def __init__(self, likelihood: Likelihood, x: np.ndarray, gram: Gram, found: _Factored) -> None:
        self.likelihood, self.x, self._gram, self._found = likelihood, x, gram, found
        data, warped = likelihood.data, gram.results
        self._runs = len(data.y) + likelihood.repeats

        # The mean by generalized least squares.
        y = data.y if warped is None else warped.y
        whitened = found.factor.whiten(torch.stack([data.trend, y], 1))
        self._trend, y = whitened.unbind(1)
        self._trend_norm, projection = (self._trend @ whitened).tolist()
        self.mean = projection / self._trend_norm
        self._residual = y.sub(self._trend, alpha=self.mean)
        self._misfit, log_det = float(self._residual @ self._residual), found.factor.log_det

        self._within = 0.0  # The part of the misfit that is scatter within sites.
        if likelihood.repeats:
            self._level = math.exp(x[likelihood.nuggets.start]) * float(gram.scale.mean())
            self._within = (likelihood.scatter if warped is None else warped.scatter) / self._level
            self._misfit += self._within
            log_det += likelihood.repeats * math.log(self._level)

        if not likelihood.profiled:
            self.variance = math.exp(x[-1])
        else:
            self.variance = self._misfit / self._runs if self._misfit > 0 else 1.0
        deviance = log_det + self._runs * math.log(self.variance) + self._misfit / self.variance
        self._prior = likelihood.prior(x)
        self.loss = self._prior.loss + deviance / 2 - (warped.log_jacobian if warped else 0.0)

    @property
    def noise(self) -> Tensor:
        """The rows' noise variances. A learned one is that of one run, before any shape."""
        noise, weights = self.variance * self._found.nu, self.likelihood.weights
        return noise if weights is None else noise / weights

    def derivatives(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The gradient in x, and an approximate Hessian if there is a cheap one."""
        likelihood, (factor, nugget, nu) = self.likelihood, self._found
        std, warped = math.sqrt(self.variance), self._gram.results
        a, by_matrix, by_diagonal = factor.derivatives(self._residual / std)
        # A nugget counts only in the rows where no known noise exceeds it.
        free = nugget if likelihood.profiled else nugget * (nu == nugget)
        by_nugget = by_diagonal * free
        if likelihood.repeats:
            by_level = likelihood.repeats - self._within / self.variance
            by_nugget = by_nugget + by_level / len(by_nugget)
        kernel = self._gram.differentiate(Pull(by_matrix, by_diagonal, by_nugget, a))

        slope = np.empty_like(self.x)
        slope[likelihood.theta] = kernel.gradient
        slope[likelihood.nuggets] = (likelihood.data.learned @ by_nugget).tolist()
        if not likelihood.profiled:
            by_known = float(by_diagonal @ (nu - free))
            slope[-1] = self._runs - self._misfit / self.variance - by_known
        slope = slope / 2 + self._prior.slope
        if warped is not None:
            strength = likelihood.theta.stop - 1
            slope[strength] += float(a @ warped.y_slope) / std - warped.jacobian_slope
            if self._within:
                slope[strength] += warped.scatter_slope / (2 * self._level * self.variance)
        if kernel.tangents is None:
            return slope, None
        return slope, self._information(kernel.tangents, a, free) + np.diag(self._prior.curvature)

    def _information(self, tangents: Tensor, a: Tensor, free: Tensor) -> np.ndarray:
        """The average information, ½ (∂C a)ᵀ C⁻¹ (∂C a), which needs no further O(n³) work."""
        likelihood, warped = self.likelihood, self._gram.results
        std, strength = math.sqrt(self.variance), likelihood.theta.stop - 1
        if warped is not None:  # Stretching the results is as shrinking C by the square.
            tangents[:, strength] = -2 * warped.y_slope / std
        columns = [tangents, (likelihood.data.learned * (free * a)).T]
        if not likelihood.profiled:
            columns.append(((free - self._found.nu) * a)[:, None])
        V, r = self._found.factor.whiten(torch.cat(columns, dim=1)), self._residual / std
        if warped is not None:  # The mean takes up any shift.
            V[:, strength] -= self._trend * (self._trend @ V[:, strength] / self._trend_norm)
        if not likelihood.profiled:
            V[:, -1] += r
        V = torch.cat([V, r[:, None]], dim=1)
        products = (V.T @ V).cpu().numpy()
        if self._within:  # The scatter is as one more whitened row.
            row = np.zeros(len(products))
            row[likelihood.nuggets.start :] = 1.0
            if warped is not None:
                row[strength] = -warped.scatter_slope / warped.scatter
            products = products + np.outer(row, row) * self._within / self.variance
        information, with_variance = products[:-1, :-1], products[-1, :-1]
        if likelihood.profiled:
            information = information - np.outer(with_variance, with_variance) / self._runs
        return information / 2
