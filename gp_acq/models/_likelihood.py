"""The likelihood of a GP with its mean and variance profiled out (Zhu and Li, 5 to 7)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gp_acq.models._factor import DenseFactor, LowRankFactor
from gp_acq.models._families import Family

# Weak priors, which matter only while the runs are few. Log lengthscales spread around the
# data's extent, and each factor e in the nugget has a small price, so noise must earn its place.
_LENGTH_SPREAD = 1.5
_NUGGET_PRICE = 0.1
_LARGEST_NUGGET = 1e2


@dataclass(frozen=True)
class Observations:
    """One output on its standardized scale. A run brings one row, or 1 + d with its gradient.

    Attributes:
        y: The observed rows.
        trend: What a constant mean of 1 contributes to each row.
        noise: The known noise variance of each row, or 0.
        learned: `k x rows` indicators of the rows that share each of k learned nuggets.
        floor: The smallest safe nugget, relative to the prior variance.
    """

    y: Tensor
    trend: Tensor
    noise: Tensor
    learned: Tensor
    floor: float


class Estimate(NamedTuple):
    """The loss at some parameters, and the mean, variance and rows' noise that go with them."""

    loss: float
    gradient: np.ndarray
    mean: float
    variance: float
    noise: Tensor


class Likelihood:
    """Minus the log posterior density of y ~ N(mean, σ² (R(θ) + diag ν)), up to a constant.

    Its argument is θ, then the log of each learned nugget, then log σ² unless that is profiled
    out. It cannot be when a noise is known, or when the kernel has its `own_scale`.
    """

    def __init__(self, family: Family, data: Observations, own_scale: bool = False) -> None:
        self.family, self.data = family, data
        self.columns = torch.stack([data.trend, data.y], dim=1)
        self.profiled = not own_scale and not data.noise.any()
        self.is_fixed = 1 - data.learned.sum(0)
        p, k = len(family.centre), len(data.learned)
        self.theta, self.nuggets = slice(p), slice(p, p + k)
        reach = [] if self.profiled else [0.0 if own_scale else 25.0]
        self.lower = np.r_[family.lower, [math.log(data.floor)] * k, np.negative(reach)]
        self.upper = np.r_[family.upper, [math.log(_LARGEST_NUGGET)] * k, reach]

    def pack(self, theta: np.ndarray, nugget: float, variance: float = 1.0) -> np.ndarray:
        """The argument for these values, moved inside the bounds."""
        x = np.full(len(self.lower), math.log(variance))
        x[self.theta], x[self.nuggets] = theta, math.log(max(nugget, self.data.floor))
        return x.clip(self.lower, self.upper)

    def __call__(self, x: np.ndarray, gradient: bool = True) -> Estimate:
        """Evaluate at `x`. The loss is infinite where the matrix cannot be factored."""
        data, n = self.data, len(self.data.y)
        gram = self.family.gram(x[self.theta])
        nuggets = np.exp(x[self.nuggets])
        relative = data.y.new_tensor(nuggets) @ data.learned + data.floor * self.is_fixed
        nu = nugget = relative * gram.scale
        if not self.profiled:
            variance = math.exp(x[-1])
            nu = nugget.maximum(data.noise / variance)
        try:
            factor = (LowRankFactor if gram.low_rank else DenseFactor)(
                gram.matrix, gram.diagonal + nu
            )
        except torch.linalg.LinAlgError:
            return Estimate(math.inf, np.zeros_like(x), 0.0, 1.0, nu)

        trend, y = factor.whiten(self.columns).T
        mean = float(trend @ y / (trend @ trend))
        residual = y - mean * trend
        misfit = float(residual @ residual)
        if self.profiled:
            variance = misfit / n if misfit > 0 else 1.0
        loss, slope = self._prior(x)
        loss += (factor.log_det + n * math.log(variance) + misfit / variance) / 2

        if gradient:
            by_matrix, by_diagonal = factor.derivatives(residual / math.sqrt(variance))
            by_nugget = by_diagonal if self.profiled else by_diagonal * (nu == nugget)
            slope[self.theta] += gram.pullback(by_matrix, by_diagonal, by_nugget * relative)
            slope[self.nuggets] += (data.learned @ (by_nugget * nugget)).cpu().numpy()
            if not self.profiled:
                slope[-1] = (n - misfit / variance) / 2 - float((by_diagonal - by_nugget) @ nu)
        if not (math.isfinite(loss) and np.isfinite(slope).all()):
            loss, slope = math.inf, np.zeros_like(x)
        return Estimate(loss, slope, mean, variance, variance * nu)

    def _prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        family, slope = self.family, np.zeros_like(x)
        if family.has_priors:
            loss, slope[self.theta] = family.own_priors(x[self.theta])
        else:
            z = family.is_length * (x[self.theta] - family.centre) / _LENGTH_SPREAD
            # Student's tails let the lengthscale of an inert input grow at little cost.
            loss = 2 * float(np.log1p(z**2 / 3).sum())
            slope[self.theta] = 4 * z / (3 + z**2) / _LENGTH_SPREAD
        nuggets = np.exp(x[self.nuggets])
        slope[self.nuggets] = _NUGGET_PRICE + nuggets
        return loss + float((_NUGGET_PRICE * x[self.nuggets] + nuggets).sum()), slope
