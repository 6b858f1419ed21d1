import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

from gp_acq import ALM, IMSE, MICE, fit_model, suggest
from gp_acq.covariance import Snapshot
from gp_acq.covariance.sparse import SparseCovariance
from gp_acq.kernels import FITCKernel, SORKernel, select_inducing_points
from tests import oracle
from tests.acquisition.contract import CriterionContract
from tests.examples import BOUNDS, gp, outcomes, points, unit
from tests.kernels.test_sparse import Largest
from tests.optim import precision_oracle as dense

both = pytest.mark.parametrize("kind", [SORKernel, FITCKernel])
U = points(20, seed=7, bounds=unit(2))


def two_outputs(kind):
    base = MaternKernel(batch_shape=torch.Size([2])).double()
    base.lengthscale = torch.tensor([0.2, 0.4]).view(2, 1, 1)
    X, scaled = points(12), ScaleKernel(kind(base, U[:2]), batch_shape=torch.Size([2]))
    return SingleTaskGP(X, outcomes(X, 2), covar_module=scaled, input_transform=Normalize(2))


MODELS = {
    "scale_inside": lambda kind: gp(kernel=kind(ScaleKernel(MaternKernel()), U)),
    "scale_outside": lambda kind: gp(30, kernel=ScaleKernel(kind(MaternKernel(), U))),
    "active_dims": lambda kind: gp(
        kernel=ScaleKernel(kind(MaternKernel(), U[:4, :1], active_dims=[1]))
    ),
    "duplicates": lambda kind: gp(kernel=kind(RBFKernel(), U[:8].repeat(2, 1))),
    "two_outputs": two_outputs,
}


@both
@pytest.mark.parametrize("name", MODELS)
def test_criteria_match_the_models_own_posterior(kind, name):
    model, Z, pending = MODELS[name](kind), points(16, seed=1), points(2, seed=3)
    assert all(isinstance(c.covariance, SparseCovariance) for c in Snapshot(model).components())
    # Runs at a target, at a pending run and at a run made share only the low-rank part with them.
    X = torch.cat([Z[:1], pending[:1], points(1), points(1, seed=2)])
    options = {"X_pending": pending, "log": False}
    imse, alm, mice = IMSE(model, Z, **options), ALM(model, **options), MICE(model, Z, **options)
    assert_close(imse(X)[0], oracle.imse(model, X, Z, pending=pending))
    assert_close(alm(X)[0], oracle.alm(model, X, pending=pending))
    for x in X[:1], X[3:]:
        assert_close(mice(x)[0], oracle.mice(model, x, Z, pending=pending))


@pytest.mark.parametrize("kind", ["sor", "fitc"])
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_a_trend_matches_universal_kriging(kind, trend):
    X, w = dense.rand(3, 2, seed=9), torch.ones(3, dtype=torch.float64)
    acqf = IMSE(
        dense.make_model(kind), dense.POINTS, trend=trend, noise=dense.UNIT_NOISE, log=False
    )
    expected = dense.imse(kind, X, 0 * w, trend) - dense.imse(kind, X, w, trend)
    assert_close(acqf(X)[0], expected, rtol=1e-6, atol=0)  # The oracle has no jitter.


@both
def test_tiny_noise_keeps_the_prior_where_there_are_no_runs(kind):
    X, Z = points(3), points(5, seed=1)
    model = gp(X=X, kernel=kind(MaternKernel(), U), noise=1e-16)
    K = oracle.prior(model, torch.cat([X, Z]))[0]
    expected = oracle.given(K, torch.zeros(3)).diagonal()
    assert_close(model.posterior(Z).variance[:, 0], expected)
    assert_close(ALM(model, log=False)(Z[:, None]), expected)


@both
@pytest.mark.parametrize("criterion", ["imse", "alc", "alm", "mice", "mi"])
def test_suggest_forms_nothing_quadratic_in_the_runs(kind, criterion):
    model = gp(20_000, kernel=ScaleKernel(kind(MaternKernel(), U)))
    with Largest() as largest:
        X = suggest(model, BOUNDS, criterion=criterion, seed=0)
    assert X.shape == (1, 2) and largest.size < 20_000**2 / 50


@both
def test_a_fitted_model_takes_the_sparse_path(kind):
    X = points(400, bounds=unit(2))
    kernel = kind(RBFKernel(), select_inducing_points(X, 25, seed=0))
    model = fit_model(X, (3 * X).sin().sum(-1), unit(2), kernel=kernel, seed=0)
    assert isinstance(Snapshot(model).components()[0].covariance, SparseCovariance)
    assert_close(model.posterior(U).mean[:, 0], (3 * U).sin().sum(-1), rtol=0, atol=1e-2)


class TestIMSEWithSOR(CriterionContract):
    kind = SORKernel

    def model(self, X, Y, bounds, noise=1e-3):
        kernel = ScaleKernel(self.kind(MaternKernel(), U))
        return gp(X=X, Y=Y, bounds=bounds, noise=noise, kernel=kernel)

    def build(self, model, Z, bounds, **keywords):
        return IMSE(model, Z, **keywords)


class TestIMSEWithFITCAndATrend(TestIMSEWithSOR):
    kind = FITCKernel

    def build(self, model, Z, bounds, **keywords):
        return IMSE(model, Z, **{"trend": "linear"} | keywords)


class TestALMWithSOR(TestIMSEWithSOR):
    def build(self, model, Z, bounds, **keywords):
        return ALM(model, **keywords)


class TestMICEWithFITC(TestIMSEWithSOR):
    kind, q = FITCKernel, 1

    def build(self, model, Z, bounds, **keywords):
        return MICE(model, Z, **keywords)
