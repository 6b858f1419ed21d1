import math

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import UniformPrior
from scipy.special import eval_hermitenorm
from torch.testing import assert_close

from gp_acq.kernels import MehlerKernel
from tests.kernels.contract import KernelContract, dense, points


class TestMehler(KernelContract):
    def make(self, **options):
        return MehlerKernel(**options)


def hermite_series(x, t):
    """Σ tⁱ h_i(x) h_i(x′). At t = 0.8, 160 terms leave less than rounding."""
    basis = (eval_hermitenorm(i, x.numpy()) / math.sqrt(math.factorial(i)) for i in range(160))
    return sum(t**i * torch.tensor(h[:, None] * h) for i, h in enumerate(basis))


@pytest.mark.parametrize("decay", [0.6, [0.8, 0.05]])
def test_is_the_hermite_series(decay):
    X, shared = 6 * points(8, 2) - 3, isinstance(decay, float)
    kernel = MehlerKernel(ard_num_dims=None if shared else 2).double()
    kernel.decay = decay
    by_input = torch.stack(list(map(hermite_series, X.T, [decay] * 2 if shared else decay)))
    assert_close(dense(kernel, X), by_input.prod(0), rtol=1e-11, atol=1e-11)
    assert_close(kernel.forward(X, X, last_dim_is_batch=True), by_input, rtol=1e-11, atol=1e-11)


def test_starts_with_a_small_decay_on_many_inputs():
    assert_close(MehlerKernel(ard_num_dims=9).decay, torch.full((1, 9), 0.1))


def test_stays_finite_wherever_an_optimizer_steps():
    kernel = MehlerKernel(ard_num_dims=2).double()
    kernel.initialize(raw_decay=torch.tensor([[-1e3, 1e3]]))
    assert dense(kernel, points(4, 2)).isfinite().all()


def test_decay_can_be_drawn_from_its_prior():
    kernel = MehlerKernel(ard_num_dims=2, decay_prior=UniformPrior(0.1, 0.2))
    with torch.random.fork_rng():
        kernel.sample_from_prior("decay_prior")
    assert ((kernel.decay > 0.09) & (kernel.decay < 0.21)).all()


def test_refuses_a_decay_outside_the_unit_interval():
    with pytest.raises(ValueError, match="decay must lie"):
        MehlerKernel().decay = 1.0
    with pytest.raises(ValueError, match="decay_constraint must lie"):
        MehlerKernel(decay_constraint=Interval(0.5, 2))
