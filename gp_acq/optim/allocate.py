"""Sharing a budget of computing time among candidate runs."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_count, as_number, as_tensor, check_choice
from gp_acq._linalg import roundoff
from gp_acq._random import generator, resolve_seed
from gp_acq.covariance import Snapshot
from gp_acq.covariance.base import Conditioned
from gp_acq.covariance.component import Component, NoiseLike
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.prior import Prior
from gp_acq.covariance.sparse import SparseCovariance
from gp_acq.domains.rows import first_by_label, row_labels
from gp_acq.optim.precision.allocation import Allocation
from gp_acq.optim.precision.fisher import fisher_loss
from gp_acq.optim.precision.imse import imse_loss
from gp_acq.optim.precision.problem import Information, Loss, Problem, Term, as_information
from gp_acq.optim.precision.search import solve


@torch.no_grad()
def allocate(
    model: Model,
    candidates: Tensor,
    budget: float,
    *,
    domain: Any = None,
    unit_noise: NoiseLike,
    information: Callable[..., Tensor] | None = None,
    criterion: str = "imse",
    method: str = "auto",
    tol: float = 1e-6,
    trend: str | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    pending_times: Tensor | None = None,
    num_points: int = 4096,
    restarts: int = 8,
    max_iter: int | None = None,
    seed: int | None = None,
) -> Allocation:
    """Decide where to run a simulator and for how long (Sagnol, Hege and Weiser).

    A run given time τ has noise variance `unit_noise / information(τ)`. For IMSE and a concave
    information function the problem is convex, and the result's `gap` certifies it. Otherwise the
    result is the best local optimum of several. If the solver does not converge, it warns.

    Args:
        model: A BoTorch model of the runs made, with a SOR, FITC or exact kernel.
        candidates: `n x d` points where runs may go.
        budget: The total time.
        domain: Where accuracy matters: a domain or `2 x d` bounds. Only IMSE needs it.
        unit_noise: The noise variance at an information of 1, in the outcome's units: a number,
            one for each output, or a function of `n x d` points.
        information: w(τ) or w(x, τ), in torch, from `n` times to `n` values. It must start at 0
            and never decrease. The default is τ; `gp_acq.information` has others.
        criterion: `"imse"`, or `"hyperparameters"` to maximize the log-determinant of the Fisher
            information about the kernel's parameters, other than its output scale.
        method: `"auto"` takes Newton steps on a working set, and gives exact zeros. If w′(0) is
            infinite it extrapolates multiplicative updates. `"multiplicative"` is the paper's (6).
        tol: The gap at which to stop.
        trend: `"constant"` or `"linear"` adds the variance of universal kriging to the IMSE.
        posterior_transform: Scalarizing weights for several outputs.
        X_pending: `k x d` runs under way, which are not paid from `budget`.
        pending_times: Their `k` times.
        num_points: At most this many points of the domain stand for its measure.
        restarts: The number of starts, where the problem is not convex.
        max_iter: The most iterations. The default is 100 working sets, or 20,000 updates.
        seed: Fixes the points of the domain and the starts.

    Example:
        >>> allocation = allocate(model, grid, budget=1.0, domain=box, unit_noise=1.0)
        >>> grid[allocation.times.argmax()].item(), allocation.converged
        (0.6, True)

    References:
        Sagnol, Hege and Weiser (2016), https://nbn-resolving.org/urn:nbn:de:0297-zib-59605
    """
    check_choice(criterion, "criterion", ("imse", "hyperparameters"))
    check_choice(method, "method", ("auto", "multiplicative"))
    budget = as_number(budget, "budget")
    tol = as_number(tol, "tol", positive=True)
    restarts = as_count(restarts, "restarts")
    seed = resolve_seed(seed)
    max_iter = None if max_iter is None else as_count(max_iter, "max_iter")
    w = as_information(information)
    imse = criterion == "imse"
    if not callable(unit_noise) and (
        unit_noise is None or as_tensor(unit_noise, "unit_noise").min() <= 0
    ):
        raise ValueError(f"unit_noise is a variance and must be positive, not {unit_noise}.")
    if imse and domain is None:
        raise ValueError("IMSE needs a domain: the bounds or the measure where accuracy matters.")
    if not imse and trend is not None:
        raise ValueError("criterion='hyperparameters' takes the mean as known. Use trend=None.")

    snapshot = Snapshot(model)
    components = snapshot.components(
        noise=unit_noise, trend=trend, posterior_transform=posterior_transform
    )
    X = snapshot.points(candidates, "candidates")
    labels = row_labels(X)
    first = first_by_label(labels)
    problem = Problem([], X[first], w, budget, relative=imse)
    concave, steep = problem.survey()
    pending, known = _pending(snapshot, X_pending, pending_times, w, X)
    measure = None
    if imse:
        num_points = as_count(num_points, "num_points")
        points, weights = snapshot.domain(domain).quadrature(num_points, seed)
        measure = points.to(X), weights.to(X)
    for component in components:
        noise = _unit_noise(component, problem.X)
        pending_noise = _unit_noise(component, pending) / known if len(pending) else known
        loss = _loss(component, problem.X, pending, pending_noise, measure)
        problem.terms.append(Term(loss, component.weight, noise))

    state = problem(X.new_zeros(len(first)))
    problem = replace(problem, roundoff=_loss_roundoff(state.value, imse, like=X))
    convex = imse and concave
    iterations, gap = 0, 0.0
    if budget > 0:
        state, iterations = solve(
            problem,
            convex=convex,
            steep=steep,
            method=method,
            tol=tol,
            max_iter=max_iter,
            restarts=restarts,
            generator=generator(seed),
        )
        gap = state.gap
        _report(state.value, gap, tol)
    return Allocation(
        times=X.new_zeros(len(X)).index_copy_(0, first, state.times).to(snapshot.dtype),
        value=state.value if imse else -state.value,
        gap=gap,
        converged=gap <= tol,
        local=budget > 0 and not convex,
        iterations=iterations,
        _problem=problem,
        _first=first,
        _labels=labels,
    )


def _loss_roundoff(initial: float, imse: bool, like: Tensor) -> float:
    """The least change of the loss that means anything, given its `initial` value."""
    if imse:  # It is found by subtraction from that value.
        return 64 * roundoff(like.new_tensor(initial)).item()
    # The Fisher information rests on finite differences.
    return max(64 * roundoff(like.new_tensor(1.0)).item(), 1e-11)


def _pending(
    snapshot: Snapshot, X: Tensor | None, times: Tensor | None, w: Information, like: Tensor
) -> tuple[Tensor, Tensor]:
    """The runs under way that will tell something, and their information."""
    if (X is None) != (times is None):
        raise ValueError("X_pending and pending_times go together. Give both or neither.")
    if X is None or len(X) == 0:
        return like[:0], like.new_zeros(0)
    X, times = snapshot.points(X, "X_pending"), as_tensor(times, "pending_times", like).detach()
    if times.shape != (len(X),) or (times < 0).any():
        raise ValueError(f"pending_times must be {len(X)} non-negative numbers, one for each run.")
    known = w(X, times)
    return X[known > 0], known[known > 0]


def _unit_noise(component: Component, X: Tensor) -> Tensor:
    if component.covariance.rows(X) > 1:
        raise UnsupportedError(
            "allocate needs one observation from each run, and this model has correlated outputs "
            "or gradients. Name each candidate's task in the task column, or model the outputs "
            "independently."
        )
    noise = component.noise(X)
    if not noise.all():
        raise ValueError("unit_noise must be positive: a run with no noise needs no time.")
    return noise


def _loss(
    component: Component,
    X: Tensor,
    pending: Tensor,
    noise: Tensor,
    measure: tuple[Tensor, Tensor] | None,
) -> Loss:
    """The IMSE under a `measure`, or else the Fisher loss, once the `pending` runs are in."""
    covariance = component.covariance
    if measure is not None:
        if isinstance(covariance, SparseCovariance) and len(pending):
            covariance = covariance.after(pending, noise)
        elif len(pending):
            covariance = Conditioned(covariance, pending, noise)
        return imse_loss(replace(component, covariance=covariance), X, *measure)
    prior = covariance.prior
    if not isinstance(covariance, ExactCovariance | SparseCovariance) or type(prior) is not Prior:
        raise UnsupportedError(
            "criterion='hyperparameters' needs a single-task exact GP, such as SingleTaskGP."
        )
    inputs = torch.cat([covariance.design.inputs, prior.inputs(torch.cat([pending, X]))])
    return fisher_loss(prior, inputs, torch.cat([covariance.design.noise, noise]))


def _report(value: float, gap: float, tol: float) -> None:
    if value == math.inf:
        raise ValueError(
            "Runs at these candidates cannot determine all of the kernel's hyperparameters. Add "
            "candidates that vary in every input, or use a kernel with fewer parameters."
        )
    if not gap <= tol:
        warnings.warn(
            f"allocate did not converge: the gap is {gap:.2g} and tol is {tol:.2g}. The times are "
            "the best found. Raise max_iter, or raise tol if rounding sets the limit.",
            OptimizationWarning,
            stacklevel=4,
        )
