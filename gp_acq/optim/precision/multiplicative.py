"""Multiplicative updates, which keep every time positive."""

import math

import torch
from torch import Tensor

from gp_acq.optim.precision.problem import Problem, State

_MEMORY = 10


def multiplicative(problem: Problem, times: Tensor, tol: float, max_iter: int) -> tuple[State, int]:
    """The paper's update (6), τ ← τ d^q rescaled. q starts at ½, and halves if the loss rises."""
    state, power = problem(times), 0.5
    for iteration in range(max_iter):
        if state.gap <= tol or state.value == math.inf:
            return state, iteration
        new = _at(problem, state.times.log() + power * _push(state))
        if new.value <= state.value + problem.roundoff:
            state = new
        else:
            power /= 2
    return state, max_iter


def accelerated(problem: Problem, times: Tensor, tol: float, max_iter: int) -> tuple[State, int]:
    """The same in log τ, with Anderson's extrapolation. It suits an optimum with no zero times."""
    state, power = problem(times), 0.5
    rtol = max(1e-13, torch.finfo(times.dtype).eps)
    history: list[Tensor] = []
    for iteration in range(max_iter):
        if state.gap <= tol or state.value == math.inf:
            return state, iteration
        logs = state.times.log()
        goal = (logs + power * _push(state)).clamp_min(math.log(problem.instant))
        history = [*history[-_MEMORY:], torch.stack([goal, goal - logs])]
        if len(history) > 1:
            goals, residuals = torch.stack(history).diff(dim=0).unbind(1)
            weighted = residuals * (state.times / problem.budget + 1e-3 / len(logs))
            # The matrix is tiny, and on a device `pinv` would wait for it and ask for float64.
            normal = (weighted @ residuals.T).cpu()
            mix = torch.linalg.pinv(normal, rtol=rtol, hermitian=True).to(logs)
            goal = goal - mix @ (weighted @ (goal - logs)) @ goals
        new = _at(problem, goal)
        if new.value <= state.value + problem.roundoff:
            state = new
        else:
            if len(history) == 1:  # Nothing was extrapolated, so the step itself was too long.
                power /= 2
            history = []
    return state, max_iter


def _push(state: State) -> Tensor:
    """log d, relative to its mean: the direction in which the update moves log τ."""
    return (state.slopes / state.level).clamp_min(1e-30).log()


def _at(problem: Problem, logs: Tensor) -> State:
    # The floor keeps a time from underflowing, which would be slow and final.
    return problem((problem.budget * logs.softmax(0)).clamp_min(problem.instant))
