import pytest
import torch
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

from gp_acq.covariance import Snapshot
from gp_acq.covariance.exact import ExactCovariance
from gp_acq.covariance.kriging import Kriging, SparseKriging
from gp_acq.covariance.sparse import SparseCovariance
from gp_acq.diagnostics import leave_one_out
from gp_acq.kernels import FITCKernel, SORKernel
from tests.diagnostics.test_cross_validation import refit_without
from tests.examples import gp, outcomes, points, unit


def sparse(cls, noise=1e-3):
    """The inducing points are the first runs, where FITC has no variance of its own."""
    return gp(20, kernel=cls(MaternKernel(), points(6, bounds=unit(2))), noise=noise)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize(
    ("cls", "noise"), [(SORKernel, 1e-3), (FITCKernel, 1e-3), (FITCKernel, 1e-10)]
)
def test_sparse_system_matches_the_dense(cls, noise, trend):
    read = Snapshot(sparse(cls, noise)).components()[0].covariance
    dense = ExactCovariance(read.prior, read.design)
    dense = Kriging(dense if trend is None else dense.with_trend(trend))
    ours, Z = SparseKriging(SparseCovariance(read.prior, read.design, trend)), points(4, seed=1)
    close = {"rtol": 1e-14 / noise + 1e-8, "atol": 1e-14 / noise + 1e-8}  # 1 − leverage cancels.
    assert_close(
        ours.held_out(outcomes(points(20)).T), dense.held_out(outcomes(points(20)).T), **close
    )
    assert_close(ours.weights(Z), dense.weights(Z))
    assert_close(ours.matrix(), dense.matrix())


@pytest.mark.parametrize("cls", [SORKernel, FITCKernel])
def test_leave_one_out_of_a_sparse_model_matches_refits(cls):
    model = sparse(cls)
    result = leave_one_out(model)
    refits = [refit_without(model, i) for i in range(20)]
    means, variances = map(torch.stack, zip(*refits, strict=True))
    assert_close(result.observed - result.residuals, means)
    assert_close(result.stds.square(), variances)
