"""Climbing from many starts at once, in a box or in any set that can be projected on.

BoTorch's L-BFGS-B runs in SciPy, which wakes the BLAS threads for each tiny solve. BoTorch holds
them back by a setting of the whole process, which is not ours to change. These run in torch.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

Objective = Callable[[Tensor], Tensor]
"""Maps `b x q x d` points to `b` values."""

_MEMORY = 10
_MAX_BACKTRACKS = 8


def climb(objective: Objective, U: Tensor, top: Tensor, steps: int, tolerance: float) -> Tensor:
    """Projected L-BFGS between 0 and `top`, from each of `b x q x d` starts on its own.

    A start ends after so many `steps`, or once a step gains and the next promises less than
    `tolerance`. Each evaluation serves all starts, whether they step or backtrack.
    """
    shape, top = U.shape[1:], top.expand(U.shape[1:]).flatten()
    x, ends, rows = U.flatten(1), U.flatten(1).clone(), torch.arange(len(U), device=U.device)
    value, slope = _with_slope(objective, x, shape)
    S, Y = (x.new_zeros(len(x), _MEMORY, x.shape[1]) for _ in range(2))
    length, gain = torch.ones_like(value), torch.full_like(value, torch.inf)
    taken, failed = torch.zeros_like(rows), torch.zeros_like(rows)
    while True:
        free = ~((x <= 0) & (slope <= 0) | (x >= top) & (slope >= 0))
        direction = _quasi_newton(slope * free, S * free[:, None], Y * free[:, None])
        promised = (slope * direction).sum(-1)
        going = (promised > 0) & (promised.maximum(gain) > tolerance)
        going = (going & (taken < steps) & (failed < _MAX_BACKTRACKS)).nonzero()[:, 0]
        if len(going) < len(rows):
            ends[rows] = x
            state = rows, x, value, slope, S, Y, length, gain, taken, failed, direction
            rows, x, value, slope, S, Y, length, gain, taken, failed, direction = (
                part[going] for part in state
            )
            if len(rows) == 0:
                return ends.view_as(U)
        step = (x + length[:, None] * direction).clamp_min(0).minimum(top) - x
        there = (x + step).clamp_min(0).minimum(top)
        new_value, new_slope = _with_slope(objective, there, shape)
        expected, rise = (slope * step).sum(-1), new_value - value
        better = (rise > 1e-4 * expected.clamp_min(0)) & new_slope.isfinite().all(-1)
        # A parabola says how far to go back. Where the slope has not eased, go farther next time.
        shorter = (expected / (2 * (expected - rise))).nan_to_num(0.0).clamp(0.1, 0.5) * length
        longer = torch.where((new_slope * step).sum(-1) > 0.9 * expected, 3 * length, 1.0)
        length, gain = torch.where(better, longer, shorter), torch.where(better, rise, gain)
        taken, failed, moved = taken + better, (failed + 1) * ~better, better[:, None]
        S, Y = (
            torch.where(moved[..., None], torch.cat([old[:, 1:], new[:, None]], 1), old)
            for old, new in ((S, step), (Y, slope - new_slope))
        )
        x, slope = torch.where(moved, there, x), torch.where(moved, new_slope, slope)
        value = torch.where(better, new_value, value)


def _quasi_newton(g: Tensor, S: Tensor, Y: Tensor) -> Tensor:
    """H g for the `b x m x k` steps S and falls in slope Y, oldest first, in the compact form."""
    sy, yy = (S * Y).sum(-1), Y.square().sum(-1)
    curved = sy > 1e-8 * (yy * S.square().sum(-1)).sqrt()
    S, Y = S * curved[..., None], Y * curved[..., None]
    latest = (curved.cumsum(-1) * curved).argmax(-1, keepdim=True)
    # With no curvature seen, the first step moves no input by more than a tenth of its range.
    first = 0.1 / g.abs().amax(-1, keepdim=True).clamp_min(1e-30)
    scale = torch.where(curved.any(-1, keepdim=True), (sy / yy).gather(-1, latest), first)
    R = (S @ Y.mT).triu() + (~curved).to(g).diag_embed()
    a = torch.linalg.solve_triangular(R, S @ g[..., None], upper=True)
    r = scale[..., None] * (g[..., None] - Y.mT @ a)
    b = torch.linalg.solve_triangular(R.mT, sy[..., None] * a - Y @ r, upper=False)
    return (r + S.mT @ b)[..., 0]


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
    step, rows = U.new_full((len(U),), 0.05), torch.arange(len(U), device=U.device)
    multiples = U.new_tensor([0.1, 0.4, 1.0, 2.5])
    stalled = 0
    for _ in range(30 + 5 * U.shape[1]):
        values, gradient = _with_slope(objective, U, U.shape[1:])
        blocked = (U == 0) & (gradient < 0) | (U == top) & (gradient > 0)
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
