"""A bounded quasi-Newton descent whose steps are too short to leap onto a plateau.

L-BFGS-B's first step is as long as the gradient, which is huge for a likelihood. It can land where
every lengthscale is tiny and the data look like white noise. The gradient vanishes there, so it
stops. It also needs several times more steps, since it has to learn the curvature.
"""

import numpy as np

from gp_acq.models.fitting.likelihood import Estimate, Likelihood

_MAX_STEPS = 200
_RADIUS, _NUGGET_RADIUS = 2.0, 5.0  # The longest step, on the logarithmic scale.


def descend(
    likelihood: Likelihood, here: Estimate, steps: int | None = None, tolerance: float = 0.02
) -> tuple[Estimate, np.ndarray | None]:
    """Go downhill from `here` until a Newton step promises less than the tolerance.

    That is in log likelihood, whose maximum chance alone moves by 1/2 for each parameter.
    Returns the end, and the last approximate Hessian that the likelihood gave.
    """
    lower, upper = likelihood.lower, likelihood.upper
    radius = np.full(len(lower), _RADIUS)
    radius[likelihood.nuggets] = _NUGGET_RADIUS
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    last = None
    for _ in range(steps or _MAX_STEPS):
        slope, hessian = here.derivatives()
        if not np.isfinite(slope).all():
            break
        if last is not None:
            secants.append((here.x - last[0], slope - last[1]))
        last = here.x, slope
        if hessian is None:
            curvature = _updated(np.eye(len(slope)), secants)
        else:
            curvature = _updated(hessian, secants[-1:])
        # This damping holds each coordinate's step to about its radius, and fades at an optimum.
        curvature = curvature + np.diag(np.abs(slope) / radius + 1e-6)
        step = _newton_step(slope, curvature, lower - here.x, upper - here.x)
        step /= (np.abs(step) / radius).max(initial=1.0)
        while -slope @ step > 2 * tolerance * len(radius):
            there = likelihood((here.x + step).clip(lower, upper))
            if there is not None and there.loss < here.loss:
                break
            step /= 3
        else:
            break
        here = there
    return here, hessian


def _newton_step(slope: np.ndarray, H: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Minimize the quadratic model, holding each coordinate at a bound once it gets there."""
    step = np.zeros(len(slope))
    free = np.where(slope > 0, low < 0, high > 0)
    while free.any():
        direction = np.zeros(len(slope))
        direction[free] = -np.linalg.solve(H[free][:, free], (slope + H @ step)[free])
        target = step + direction
        beyond = target.clip(low, high) != target
        if not beyond.any():
            return target
        shares = (target.clip(low, high) - step)[beyond] / direction[beyond]
        step = (step + shares.min() * direction).clip(low, high)
        free[np.flatnonzero(beyond)[shares.argmin()]] = False
    return step


def _updated(H: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The BFGS updates of H, with Powell's damping to keep it positive definite."""
    for s, y in secants:
        Hs = H @ s
        expected, seen = s @ Hs, s @ y
        if expected <= 0:
            continue
        if seen < 0.2 * expected:
            y = Hs + 0.8 * expected / (expected - seen) * (y - Hs)
        H = H + y[:, None] * (y / (s @ y)) - Hs[:, None] * (Hs / expected)
    return H
