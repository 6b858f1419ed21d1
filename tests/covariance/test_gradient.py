import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RBFKernel, RBFKernelGrad, ScaleKernel
from torch.testing import assert_close

from gp_acq import (
    ALC,
    ALM,
    IMSE,
    MICE,
    GradientEnhancedGP,
    fekete_points,
    select,
    suggest,
)
from tests.acquisition.contract import CriterionContract
from tests.examples import BOUNDS, outcomes, points

WIDTHS = BOUNDS[1] - BOUNDS[0]


def enhanced(X, Y=None, bounds=BOUNDS, noise=1e-3, lengthscale=0.2):
    """`noise` is relative to the outcome's variance. Criteria never read the gradients."""
    Y = outcomes(X) if Y is None else Y
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.base_kernel.lengthscale = X.new_tensor(lengthscale)
    kernel.outputscale = X.new_tensor(1.0)
    noise, transform = noise * Y.var(), Normalize(2, bounds=bounds)
    dY, dYvar = Y.std() * X.cos(), noise * X.new_tensor([2.0, 3.0])
    return GradientEnhancedGP(
        X, Y, dY, noise, dYvar, covar_module=kernel, input_transform=transform
    )


def posterior_by_hand(runs, Z, trend=None):
    """The joint covariance at Z of `enhanced(points(6))` once it has seen `runs`, and its noise."""
    variance = outcomes(points(6)).var()
    kernel = RBFKernelGrad(ard_num_dims=2).double().initialize(lengthscale=0.2 * WIDTHS)
    X, noise = torch.cat([runs, Z]), 1e-3 * variance * Z.new_tensor([1.0, 2.0, 3.0])
    K, k = variance * kernel(X).to_dense().detach(), 3 * len(runs)
    seen, cross = K[:k, :k] + noise.repeat(len(runs)).diag(), K[:k, k:]
    if trend is not None:  # The bordered system of universal kriging.
        H = X.new_tensor([[[1, *x], [0, 1, 0], [0, 0, 1]] for x in X.tolist()]).flatten(0, 1)
        H = H if trend == "linear" else H[:, :1]
        border = torch.cat([H[:k].T, H.new_zeros(H.shape[1], H.shape[1])], 1)
        seen, cross = torch.cat([torch.cat([seen, H[:k]], 1), border]), torch.cat([cross, H[k:].T])
    return K[k:, k:] - cross.T @ torch.linalg.solve(seen, cross), noise.repeat(len(Z)).diag()


@pytest.mark.parametrize("trend", [None, "constant", "linear"])
@pytest.mark.parametrize("pending", [0, 2])
def test_criteria_count_the_new_gradients(trend, pending):
    model, X, Z = enhanced(points(6)), points(2, seed=2), points(20, seed=1)
    keywords = {"trend": trend, "X_pending": points(pending, seed=3), "log": False}
    runs = torch.cat([points(6), keywords["X_pending"]])
    before, after = (posterior_by_hand(r, Z, trend)[0] for r in (runs, torch.cat([runs, X])))
    gain = (before - after).diagonal()[::3].mean()
    assert_close(IMSE(model, Z, **keywords)(X)[0], gain)
    assert_close(ALC(model, Z, **keywords)(X)[0], gain)
    c, N = posterior_by_hand(runs, X, trend)
    assert_close(ALM(model, **keywords)(X)[0], (c + N).det() - N.det(), rtol=1e-8, atol=0)


def test_the_gain_is_the_fall_in_the_models_own_variance():
    model, X, Z = enhanced(points(6)), points(2, seed=2), points(20, seed=1)
    after = model.condition_on_observations(X, X[:, :1], X)
    gain = (model.posterior(Z).variance - after.posterior(Z).variance).mean()
    assert_close(IMSE(model, Z, log=False)(X)[0], gain)
    both = IMSE(ModelListGP(model, model), Z, log=False)
    assert_close(both(X)[0], 2 * gain / outcomes(points(6)).var())


def test_alm_picks_the_block_fekete_points():
    runs, candidates = points(4), points(100, seed=1)
    kernel = RBFKernel(ard_num_dims=2).double().initialize(lengthscale=0.2 * WIDTHS)
    expected = fekete_points(kernel, candidates, 8, gradients=True, existing=runs)
    assert select(ALM(enhanced(runs, noise=0.0)), candidates, 8).equal(expected)


@pytest.mark.parametrize("criterion", ["imse", "alc", "alm", "mice"])
def test_suggest_keeps_away_from_the_runs(criterion):
    X = suggest(enhanced(points(6)), BOUNDS, q=2, criterion=criterion, seed=0)
    assert torch.cdist(X / WIDTHS, points(6) / WIDTHS).min() > 0.1


class GradientContract(CriterionContract):
    def model(self, X, Y, bounds, noise=1e-3):
        return enhanced(X, Y, bounds, noise)


class TestIMSE(GradientContract):
    def build(self, model, Z, bounds, **keywords):
        return IMSE(model, Z, **keywords)


class TestALCWithATrend(GradientContract):
    def build(self, model, Z, bounds, **keywords):
        return ALC(model, Z, **{"trend": "linear"} | keywords)


class TestALM(GradientContract):
    def build(self, model, Z, bounds, **keywords):
        return ALM(model, **keywords)


class TestMICE(GradientContract):
    q = 1

    def build(self, model, Z, bounds, **keywords):
        return MICE(model, Z, **keywords)
