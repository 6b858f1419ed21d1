import copy
import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import (
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    RBFKernel,
    RBFKernelGrad,
    RQKernel,
    ScaleKernel,
)
from linear_operator.utils.warnings import NumericalWarning
from scipy.linalg.lapack import dpstrf

from gp_acq import fekete_points
from gp_acq.kernels import GradientKernel
from gp_acq.optim import fekete


def uniform(n, d, seed=0):
    return torch.rand(n, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def make(cls, lengthscale, **options):
    kernel = cls(ard_num_dims=len(lengthscale), **options).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def greedy(K, n, p=1, start=()):
    """Try every candidate's whole determinant."""
    picks = list(start)
    for _ in range(n):
        rest = [i for i in range(len(K) // p) if i not in picks]
        rows = (torch.tensor([[*picks, i] for i in rest])[..., None] * p + torch.arange(p)).flatten(
            1
        )
        picks.append(rest[K[rows[:, :, None], rows[:, None]].logdet().argmax()])
    return picks[len(start) :]


def dense(kernel, X):
    return kernel(X).to_dense().detach()


@pytest.mark.parametrize(
    "kernel",
    [
        make(RBFKernel, [0.3, 0.5, 0.8]),
        make(RQKernel, [0.3, 0.5, 0.8]),
        make(MaternKernel, [0.6, 0.5, 0.8], nu=0.5),
        make(PeriodicKernel, [1.0, 2.0, 3.0]),
        ScaleKernel(make(MaternKernel, [0.6, 0.5, 0.8])).double() + LinearKernel().double(),
    ],
)
def test_pivots_match_lapack(kernel):
    X = uniform(900, 3)
    K = dense(kernel, X).numpy()
    assert fekete_points(kernel, X, 120).tolist() == (dpstrf(K)[1][:120] - 1).tolist()


def test_weighted_pivots_match_lapack():
    X, w, kernel = uniform(600, 2), uniform(600, 1, seed=1)[:, 0], make(RBFKernel, [0.2, 0.3])
    w[::3] = 0
    K = (w.sqrt()[:, None] * dense(kernel, X) * w.sqrt()).numpy()
    assert fekete_points(kernel, X, 50, weights=w).tolist() == (dpstrf(K)[1][:50] - 1).tolist()


@pytest.mark.parametrize("cls", [RBFKernel, RQKernel, MaternKernel])
def test_block_pivots_match_brute_force(cls):
    X, kernel = uniform(300, 2), make(cls, [0.4, 0.7])
    picks = fekete_points(kernel, X, 9, gradients=True).tolist()
    # The first pick is a tie.
    assert picks[1:] == greedy(dense(GradientKernel(kernel), X), 8, p=3, start=picks[:1])


def test_a_kernel_with_several_rows_pivots_on_blocks():
    X, kernel = uniform(100, 2), make(RBFKernel, [0.4, 0.7])
    expected = fekete_points(kernel, X, 8, gradients=True)
    assert fekete_points(make(RBFKernelGrad, [0.4, 0.7]), X, 8).equal(expected)
    assert fekete_points(GradientKernel(kernel), X, 8, gradients=True).equal(expected)


def test_gradients_ignore_an_input_that_the_kernel_ignores():
    X = uniform(100, 3)
    picks = fekete_points(make(RBFKernel, [0.4, 0.7], active_dims=[0, 2]), X, 8, gradients=True)
    assert picks.equal(fekete_points(make(RBFKernel, [0.4, 0.7]), X[:, ::2], 8, gradients=True))


@pytest.mark.parametrize("gradients", [False, True])
def test_continues_a_design(gradients):
    X, kernel = uniform(400, 2), make(MaternKernel, [0.4, 0.7])
    whole = fekete_points(kernel, X, 20, gradients=gradients)
    assert fekete_points(kernel, X, 12, gradients=gradients, existing=X[whole[:8]]).equal(whole[8:])
    assert fekete_points(kernel, X, 20, gradients=gradients, existing=X[:0]).equal(whole)

    others = uniform(4, 2, seed=1)
    K = dense(GradientKernel(kernel) if gradients else kernel, torch.cat([others, X]))
    expected = greedy(K, 5, p=1 + 2 * gradients, start=range(4))
    picks = fekete_points(kernel, X, 5, gradients=gradients, existing=others.repeat(2, 1))
    assert (picks + 4).tolist() == expected


def test_stops_at_the_rank_with_a_warning():
    with pytest.warns(NumericalWarning, match="Stopped at 3 of 10") as caught:
        assert len(fekete_points(LinearKernel(), uniform(500, 3), 10)) == 3
    assert caught[0].filename == __file__

    X, kernel = uniform(500, 1), make(RBFKernel, [0.3])
    with pytest.warns(NumericalWarning, match="numerical rank"):
        picks = fekete_points(kernel, X, 100)
    assert len(picks) == dpstrf(dense(kernel, X).numpy(), tol=1e-12)[2]
    with pytest.warns(NumericalWarning, match="Stopped at 0"):
        assert len(fekete_points(kernel, X, 5, existing=X[picks], rtol=1e-10)) == 0
    with pytest.warns(NumericalWarning):
        picks = fekete_points(kernel, X, 100, gradients=True)
    assert torch.linalg.cholesky_ex(dense(GradientKernel(kernel), X[picks])).info == 0


def test_never_repeats_a_point():
    X, kernel = uniform(150, 3).repeat(3, 1), make(MaternKernel, [0.1] * 3, nu=0.5)
    with pytest.warns(NumericalWarning, match="Stopped at 140"):
        picks = fekete_points(kernel, X, 200, existing=X[:10])
    assert sorted((picks % 150).tolist()) == list(range(10, 150))


def test_the_factor_may_grow(monkeypatch):
    X, kernel = uniform(400, 2), make(MaternKernel, [0.4, 0.7])
    expected = fekete_points(kernel, X, 60)
    monkeypatch.setattr(fekete, "_FIRST_ENTRIES", 1000)
    assert fekete_points(kernel, X, 60).equal(expected)


@pytest.mark.parametrize("gradients", [False, True])
def test_float32_other_default_device_and_no_side_effects(gradients):
    X, kernel = uniform(300, 2).float().requires_grad_(), ScaleKernel(RBFKernel())
    options = {"gradients": gradients, "existing": X[:2]}
    expected = fekete_points(copy.deepcopy(kernel).double(), X.double(), 7, **options)
    with torch.device("meta"), warnings.catch_warnings():
        warnings.simplefilter("error")
        picks = fekete_points(kernel, X, 7, **options)
    assert picks.equal(expected) and picks.dtype == torch.long and picks.grad_fn is None
    assert kernel.training and kernel.raw_outputscale.dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 11}, "n=11 points from 10 candidates"),
        ({"n": 0}, "whole number"),
        ({"weights": [1, 1] + [0] * 8}, "2 candidates of positive weight"),
        ({"weights": [1, 1]}, "one for each point"),
        ({"candidates": np.full((10, 2), np.nan)}, "NaN"),
        ({"existing": torch.zeros(2, 3)}, "existing must have shape n x 2"),
        ({"kernel": RBFKernel(batch_shape=torch.Size([2]))}, "batch shape"),
        ({"kernel": MaternKernel(nu=0.5), "gradients": True}, "too rough"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fekete_points(**{"kernel": RBFKernel(), "candidates": uniform(10, 2), "n": 3} | change)
