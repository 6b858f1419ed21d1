"""Newton's method on a working set, for information functions with a finite slope at 0."""

import math

import torch
from scipy.optimize import nnls
from torch import Tensor

from gp_acq._linalg import unwhiten, whiten
from gp_acq.optim.precision.problem import Problem, State

MAX_SUPPORT = 4096
"""Beyond this many runs a dense Newton step costs more than it saves."""


def working_set(problem: Problem, times: Tensor, tol: float, max_iter: int) -> tuple[State, int]:
    """Optimize over the support and some violators of Proposition 2.2, until there are none.

    Returns the last design and the number of rounds.
    """
    state = problem(times)
    for iteration in range(max_iter):
        support = state.times.nonzero()[:, 0]
        if state.gap <= tol or state.value == math.inf or len(support) > MAX_SUPPORT:
            return state, iteration
        # The more a pass over all candidates costs, the more each round takes in.
        count = max(min(len(times) // 16, 256), len(support) // 2, 48)
        rows = torch.cat([support, _violators(state, count)])
        inner_tol = max(tol / 4, state.gap / 100)
        inner = _newton(problem.restrict(rows), state.times[rows], inner_tol)
        new = problem(torch.zeros_like(times).index_copy_(0, rows, inner.times))
        if new.value > state.value - problem.roundoff and new.gap >= state.gap:
            return state, iteration + 1  # Rounding allows no more.
        state = new
    return state, max_iter


def _violators(state: State, count: int) -> Tensor:
    """Up to `count` unused candidates that would repay time, the worst most densely.

    The very worst are often neighbours, and taking only those would cost more rounds.
    """
    rows = ((state.slopes > state.level) & (state.times == 0)).nonzero()[:, 0]
    if len(rows) <= count:
        return rows
    steps = torch.arange(count, device=rows.device)
    spare = min(len(rows), 16 * count) - count
    worst = rows[state.slopes[rows].topk(count + spare).indices]
    return worst[steps + spare * steps**2 // count**2]


def _newton(problem: Problem, times: Tensor, tol: float) -> State:
    """Step towards the minimum of a quadratic model, halving each step until the loss falls."""
    state = problem(times)
    for _ in range(25):
        if state.gap <= tol:
            break
        rows = ((state.times > 0) | (state.slopes > state.level)).nonzero()[:, 0]
        H = problem.hessian(state.times)[rows][:, rows]
        pull = state.slopes[rows] - state.level
        goal = torch.zeros_like(times).index_copy_(0, rows, _minimize(H, pull, state.times[rows]))
        goal *= problem.budget / goal.sum()
        fall = (pull @ (goal - state.times)[rows]).item()
        for step in (0.5**i for i in range(30)):
            new = problem(state.times.lerp(goal, step))
            if new.value <= state.value - 1e-4 * step * fall + problem.roundoff:
                break
        else:
            break
        if new.value > state.value - problem.roundoff and new.gap >= state.gap:
            break
        state = new
    return state


def _minimize(H: Tensor, pull: Tensor, x: Tensor) -> Tensor:
    """The y = x + δ ≥ 0, with the sum of x, that minimizes ½ δᵀ H δ − pull·δ."""
    size = H.diagonal().abs().maximum(1e-6 * pull.abs().max() / x.sum())
    a = size.rsqrt()  # In these units H has a unit diagonal, and the sum is a·y.
    H, U = _positive(H * torch.outer(a, a), a / a.norm())
    pull, x = pull * a, x / a
    y = _pivot(H, pull, x, a)
    if y is None:
        # Since a·y is fixed, this is least squares with no target, ‖A y‖². Its solution under
        # a soft constraint on a·y differs only by a factor.
        b = U @ x + torch.linalg.solve_triangular(U.T, pull[:, None], upper=False)[:, 0]
        A = torch.cat([U - torch.outer(b, a / (a @ x)), (b.norm() * a / (a @ x))[None]])
        target = torch.cat([torch.zeros_like(b), b.norm()[None]])
        y = x.new_tensor(nnls(A.cpu().numpy(), target.cpu().numpy(), maxiter=50 * len(x))[0])
    return y * a


def _positive(H: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """H, made positive definite, and its upper Cholesky factor. The `normal` direction is free."""
    eps = torch.finfo(H.dtype).eps
    H.diagonal().add_(max(1e-11, 16 * eps))
    U, failed = torch.linalg.cholesky_ex(H, upper=True)
    if not failed:
        return H, U
    along = torch.outer(normal, normal)
    across = torch.ones_like(normal).diag() - along
    values, vectors = torch.linalg.eigh(across @ H @ across + along)
    H = vectors * values.abs().clamp_min(max(1e-9, 64 * eps) * values.abs().max()) @ vectors.T
    return H, torch.linalg.cholesky(H, upper=True)


def _pivot(H: Tensor, pull: Tensor, x: Tensor, a: Tensor) -> Tensor | None:
    """Guess which y are zero, and correct all wrong guesses at once. It is fast, but can cycle."""
    free = x > 0
    fewest = len(x) + 1  # Wrong guesses in any round so far.
    stalled = 0
    while stalled < 3 and len(rows := free.nonzero()[:, 0]):
        step = torch.where(free, 0.0, -x)
        sides = torch.stack([pull - H @ step, a], -1)[rows]
        L, info = torch.linalg.cholesky_ex(H[rows][:, rows])
        u, v = unwhiten(L, whiten(L, sides.T))
        price = (a[rows] @ u + a @ step) / (a[rows] @ v)
        step[rows] = u - price * v
        wrong = torch.where(free, x + step < 0, pull - H @ step > price * a)
        count, failed = torch.stack([wrong.sum(), info.long()]).tolist()
        if failed:
            return None
        if count == 0:
            return x + step
        stalled = stalled + 1 if count >= fewest else 0
        fewest = min(count, fewest)
        free = free ^ wrong
    return None
