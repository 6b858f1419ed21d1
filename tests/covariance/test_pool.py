import pytest
import torch
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

from gp_acq import IMSE
from gp_acq.covariance import pool
from tests.examples import BOUNDS, gp, points


@pytest.mark.parametrize("kept", [pool._KEPT, 0])
def test_rank_one_updates_stay_accurate_while_gains_fall_by_many_orders(kept, monkeypatch):
    monkeypatch.setattr(pool, "_KEPT", kept)
    model, candidates = gp(3, kernel=RBFKernel(), lengthscale=0.5, noise=1e-10), points(200, seed=2)
    acqf = IMSE(model, domain=BOUNDS, num_points=128, seed=0)
    updates, picks = acqf.greedy(candidates), []
    first = logs = next(updates)
    for _ in range(50):
        picks.append(int(logs.argmax()))
        logs = updates.send(picks[-1])
    acqf.set_X_pending(candidates[picks])
    expected = acqf(candidates.unsqueeze(1)).exp()
    assert expected.max() < 1e-7 * first.exp().max()
    # Variances of 1e-9 come from a prior variance of 1, so both sides have about six digits.
    assert_close(logs.exp(), expected, rtol=0, atol=1e-4 * torch.max(expected).item())
