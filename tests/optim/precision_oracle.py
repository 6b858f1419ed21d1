"""Small models, and the dense definitions of the allocation criteria. Shares no code with them."""

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.optimize import minimize

from gp_acq.kernels import FITCKernel, SORKernel

KINDS = ["exact", "sor", "fitc"]
LENGTHS, SCALE, UNIT_NOISE = (0.25, 0.4), 1.5, 0.05


def rand(*shape, seed):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


RUNS, INDUCING, POINTS = rand(7, 2, seed=0), rand(8, 2, seed=1), rand(60, 2, seed=2)
NOISES = 0.1 + 0.3 * rand(7, seed=3)


def make_model(kind, X=RUNS, noises=NOISES, lengths=LENGTHS):
    kernel = RBFKernel(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor(lengths, dtype=torch.float64)
    if kind != "exact":
        kernel = {"sor": SORKernel, "fitc": FITCKernel}[kind](kernel, INDUCING)
    kernel = ScaleKernel(kernel).double()
    kernel.outputscale = SCALE
    return SingleTaskGP(X, X[:, :1], noises[:, None], covar_module=kernel, outcome_transform=None)


def prior(kind, X, lengths=LENGTHS):
    """The joint covariance of distinct runs at X."""

    def k(A, B):
        scaled = (A[:, None] - B) / torch.as_tensor(lengths, dtype=torch.float64)
        return SCALE * (-scaled.square().sum(-1) / 2).exp()

    if kind == "exact":
        return k(X, X)
    Q = k(X, INDUCING) @ torch.linalg.solve(k(INDUCING, INDUCING), k(INDUCING, X))
    return Q + (SCALE - Q.diagonal()).diag() * (kind == "fitc")


def inverse_covariance(K, w):
    """(K + N)⁻¹ for the runs and the candidates, written so that w may be 0."""
    P = torch.cat([1 / NOISES, w / UNIT_NOISE]).diag()
    return torch.linalg.solve(torch.eye(len(K), dtype=K.dtype) + P @ K, P)


def imse(kind, candidates, w, trend=None):
    X = torch.cat([RUNS, candidates, POINTS])
    K, n = prior(kind, X), len(X) - len(POINTS)
    S, cross = inverse_covariance(K[:n, :n], w), K[:n, n:]
    variance = K.diagonal()[n:] - (cross * (S @ cross)).sum(0)
    if trend is not None:
        F = torch.cat([torch.ones_like(X[:, :1]), X], 1)[:, : 1 if trend == "constant" else None]
        u = F[n:].T - F[:n].T @ S @ cross
        variance = variance + (u * torch.linalg.solve(F[:n].T @ S @ F[:n], u)).sum(0)
    return variance.mean()


def fisher_loss(kind, candidates):
    """Minus the log-determinant of the paper's (9), as a function of w."""
    X, lengths = torch.cat([RUNS, candidates]), torch.tensor(LENGTHS, dtype=torch.float64)
    K, E = prior(kind, X), torch.func.jacfwd(lambda lengths: prior(kind, X, lengths))(lengths)

    def loss(w):
        SE = inverse_covariance(K, w) @ E.movedim(-1, 0)
        return -(torch.einsum("iab,jba->ij", SE, SE) / 2).logdet()

    return loss


def slopes(loss, times):
    """The loss and the paper's d."""
    times = times.clone().requires_grad_()
    value = loss(times)
    return value.item(), -torch.autograd.grad(value, times)[0]


def slsqp(loss, start):
    def objective(times):
        value, d = slopes(loss, torch.tensor(times))
        return value, -d.numpy()

    budget = start.sum().item()
    result = minimize(
        objective,
        start.numpy(),
        jac=True,
        method="SLSQP",
        bounds=[(1e-14, budget)] * len(start),
        constraints={"type": "eq", "fun": lambda t: t.sum() - budget, "jac": np.ones_like},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return result.fun, torch.tensor(result.x)
