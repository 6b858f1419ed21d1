"""Climbing from many starts at once: by BoTorch in a box, and by projection in any other set."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.generation.gen import gen_candidates_scipy
from torch import Tensor
from torch.nn.functional import normalize

from gp_acq._torch import on_device

Objective = Callable[[Tensor], Tensor]
"""Maps `b x q x d` points to `b` values."""

_ABYSS = -1e3  # How far below the starts a point counts that has no value.
_MOST_BACKTRACKS = 8
# BoTorch sets the BLAS threads and puts them back. Two searches that overlapped would not.
_searching = threading.RLock()


class Pace(NamedTuple):
    """How to `climb`.

    Attributes:
        steps: The most from each start.
        tolerance: A start ends once a step gains less.
        width: About that of a peak. L-BFGS-B's first step suits a width of 1.
        level: About the value at the starts. L-BFGS-B's tolerance is relative, beyond 1.
    """

    steps: int
    tolerance: float
    width: float = 1.0
    level: float = 0.0


def climb(objective: Objective, U: Tensor, top: Tensor, pace: Pace) -> Tensor:
    """BoTorch's L-BFGS-B between 0 and `top`, from each of `b x q x d` starts on its own.

    SciPy works on the CPU in float64, and the objective on the device of the starts.
    """
    users_default = torch.empty(0).device

    def in_cube(V: Tensor) -> Tensor:
        return (V * pace.width).to(U.dtype).to(U.device)

    def height(V: Tensor) -> Tensor:
        if not torch.is_grad_enabled():  # BoTorch scores the ends again, which is not needed.
            return V.new_zeros(len(V))
        with on_device(users_default):
            values, slopes = _with_slope(objective, in_cube(V), U.shape[1:])
        values = values.cpu().double() - pace.level
        values = values.nan_to_num(nan=_ABYSS, posinf=0.0, neginf=_ABYSS)
        slopes = slopes.cpu().double().nan_to_num(nan=0.0, posinf=0.0, neginf=0.0) * pace.width
        # A plane with that value and slope, since BoTorch raises at a NaN, and at no gradient.
        return values + ((V - V.detach()) * slopes).sum((1, 2))

    upper = top.cpu().double() / pace.width
    starts = (U.cpu().double() / pace.width).clamp_min(0).minimum(upper)
    options: dict[str, float | None] = {
        "maxiter": pace.steps,
        "maxls": _MOST_BACKTRACKS,
        "ftol": pace.tolerance,
        "factr": None,  # It would be a second tolerance.
    }
    acqf = cast(AcquisitionFunction, height)  # BoTorch only calls it.
    with _searching, _stalls_unreported(), on_device(upper.device), torch.enable_grad():
        ends, _ = gen_candidates_scipy(
            starts, acqf, torch.zeros_like(upper), upper, options=options
        )
    on_top = (ends >= upper).to(U.device)  # Scaling back must not round those off their face.
    return torch.where(on_top, top, in_cube(ends.detach()).minimum(top))


@contextmanager
def _stalls_unreported() -> Iterator[None]:
    """A line search that stalls has reached a kink or the rounding error, and that is no failure.

    No filter hides BoTorch's warning of it, so it is caught, as in `optimize_acqf`.
    """
    with warnings.catch_warnings(record=True) as caught:
        yield
    for each in caught:
        if not issubclass(each.category, OptimizationWarning):
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)


def climb_within(
    objective: Objective,
    U: Tensor,
    top: Tensor,
    repair: Callable[[Tensor], Tensor],
    allows: Callable[[Tensor], Tensor],
) -> Tensor:
    """Projected gradient ascent from `b x q x d` allowed batches. It tries four steps at a time.

    `repair` takes points to allowed ones nearby as far as it can, and `allows` says where it has.
    """
    step = U.new_full((len(U),), 0.05)
    rows = torch.arange(len(U), device=U.device)
    multiples = U.new_tensor([0.1, 0.4, 1.0, 2.5])
    stalled = 0  # Steps in a row in which no start has gained much.
    for _ in range(30 + 5 * U.shape[1]):
        values, gradient = _with_slope(objective, U, U.shape[1:])
        blocked = ((U == 0) & (gradient < 0)) | ((U == top) & (gradient > 0))
        direction = normalize((gradient * ~blocked).flatten(1), eps=1e-30).view_as(U)
        lengths = multiples[:, None] * step
        trials = repair(U + lengths[..., None, None] * direction)
        # A point that could not be repaired stays where it was, and the others still move.
        trials = torch.where(allows(trials).unsqueeze(-1), trials, U)
        heights = objective(trials.flatten(0, 1)).reshape(lengths.shape)
        heights, best = heights.where(allows(trials).all(-1), -torch.inf).max(0)
        better = heights > values
        stalled = 0 if (heights > values + 1e-4).any() else stalled + 1
        U = torch.where(better[:, None, None], trials[best, rows], U)
        step = lengths[best, rows].where(better, step / 4)
        if stalled == 3:
            break
    return U


@torch.enable_grad()
def _with_slope(objective: Objective, x: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    values = objective(x.view(-1, *shape))
    if not values.requires_grad:  # As for a model that sees only categories.
        return values, torch.zeros_like(x)
    return values.detach(), torch.autograd.grad(values.sum(), x, materialize_grads=True)[0]
