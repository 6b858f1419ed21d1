"""Choosing a solver, and restarting it where the problem is not convex."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from gp_acq.optim.precision.multiplicative import accelerated, multiplicative
from gp_acq.optim.precision.newton import MAX_SUPPORT, working_set
from gp_acq.optim.precision.problem import Information, Problem, State

_POOL = 1024  # A local search looks at this many candidates. Its result is checked against all.
_PASSES = 20
_SHARES = 32  # A first guess shares the budget among so many runs.
ROUGH = 0.05
"""From this tolerance on, no whole runs are exchanged. That takes long, and gains about so much."""
_ROUNDS, _UPDATES = 100, 20_000  # The default limits of the working set and of the updates.


def solve(
    problem: Problem,
    *,
    convex: bool,
    steep: bool,
    method: str,
    tol: float,
    max_iter: int | None,
    restarts: int,
    generator: Generator,
) -> tuple[State, int]:
    """The best design found, and its solver's number of iterations.

    `steep` means that the slope of the information at 0 is infinite, so that no time is zero.
    """
    if method == "multiplicative" or steep:
        update = multiplicative if method == "multiplicative" else accelerated
        count = 1 if convex else restarts
        draws = _uniform(problem, generator, count, len(problem.X))
        draws[0] = 0.5  # The first start has equal times.
        starts = (_scaled(problem, draw**4 + 1e-6) for draw in draws)
        found = (update(problem, start, tol, max_iter or _UPDATES) for start in starts)
        return min(found, key=lambda result: result[0].value)
    start = _first_guess(problem) if convex else _local_search(problem, restarts, tol, generator)
    state, rounds = working_set(problem, start, tol, max_iter or _ROUNDS)
    if state.gap > tol and state.times.count_nonzero() > MAX_SUPPORT:
        start = _scaled(problem, state.times + 1e-2 * state.times.mean())
        return accelerated(problem, start, tol, max_iter or _UPDATES)
    return state, rounds


def _first_guess(problem: Problem) -> Tensor:
    """Equal times at a few candidates, spread through the list."""
    times = problem.X.new_zeros(len(problem.X))
    times[:: max(len(times) // _SHARES, 1)] = 1
    return _scaled(problem, times)


def _local_search(problem: Problem, restarts: int, tol: float, generator: Generator) -> Tensor:
    """Start from the optimum for a linear w, and from random parts of it. Improve the best."""
    # A chord up to the whole budget can make runs nearly exact, and that problem is slow to solve.
    longest = problem.budget / (_SHARES if tol >= ROUGH else 1)
    linear = replace(problem, information=_chord(problem, longest))
    relaxed, _ = working_set(linear, _first_guess(problem), max(tol, 1e-3), max_iter=20)
    count = int(relaxed.times.count_nonzero())
    merit = relaxed.slopes.masked_fill(relaxed.times > 0, math.inf)
    rows = merit.topk(min(max(_POOL, count), len(merit))).indices
    pool = problem.restrict(rows)
    starts = [relaxed.times[rows]]
    odds = relaxed.times[rows] + problem.budget / len(rows)
    for i, draw in enumerate(_uniform(problem, generator, restarts - 1, len(rows))):
        # The sizes grow geometrically, up to twice that of the relaxed design.
        size = min(round((2 * count) ** ((i + 1) / (restarts - 1))), len(rows))
        picks = (draw.log() / odds).topk(size).indices  # Sampling by the odds, without replacement.
        starts.append(_scaled(pool, torch.zeros_like(odds).index_fill_(0, picks, 1.0)))
    found = sorted((_polish(pool, start, tol) for start in starts), key=lambda state: state.value)
    if tol < ROUGH:
        found = [_exchange(pool, state) for state in found[:3]]
    best = min(found, key=lambda state: state.value)
    return torch.zeros_like(merit).index_copy_(0, rows, best.times)


def _chord(problem: Problem, longest: float) -> Information:
    """The least linear information function that is nowhere much below w, up to a time."""
    times = [longest * 0.5**i for i in range(30)]

    def rate(X: Tensor) -> Tensor:
        chords = [problem.information(X, X.new_full((len(X),), t)) / t for t in times]
        return torch.stack(chords).amax(0)

    return lambda X, times: rate(X) * times


def _exchange(problem: Problem, state: State) -> State:
    """Move, drop or add whole runs while that helps. Small steps cannot do so."""
    if not state.value < math.inf:
        return state
    for _ in range(_PASSES):
        moved = state
        for i in state.times.nonzero():
            trial = problem(_reinvest(problem, moved.times, i, share=1.0))
            if trial.value < moved.value:
                moved = trial
        runs = moved.times.nonzero()[:, 0]
        shortest = runs[moved.times[runs].argmin()[None]]
        longest = moved.times.argmax()[None]
        split = _reinvest(problem, moved.times, longest, share=0.5, elsewhere=True)
        trials = [moved.times, split]
        if len(runs) > 1:
            trials.append(_scaled(problem, moved.times.index_fill(0, shortest, 0.0)))
        best = min((_polish(problem, times) for times in trials), key=lambda state: state.value)
        if best.value > state.value - 1e-6 * problem.budget * state.level - problem.roundoff:
            break
        state = best
    return state


def _reinvest(
    problem: Problem, times: Tensor, i: Tensor, share: float, elsewhere: bool = False
) -> Tensor:
    """Give a `share` of run i's time to the candidate that gains most by it.

    Indices have shape 1, since the host would wait to read one with no dimensions.
    """
    freed = share * times[i]
    times = times.clone()
    times[i] -= freed
    gains = problem.gains(times, freed)
    if elsewhere:  # Only a candidate that has no time yet may take it.
        gains = gains * (times == 0)
    times[gains.argmax()[None]] += freed
    return times


def _polish(problem: Problem, times: Tensor, tol: float = 0.0) -> State:
    return working_set(problem, times, max(tol, 1e-4), max_iter=20)[0]


def _scaled(problem: Problem, shares: Tensor) -> Tensor:
    return shares * (problem.budget / shares.sum())


def _uniform(problem: Problem, generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(problem.X)
