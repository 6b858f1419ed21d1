import pytest
import torch
from botorch.models import MultiTaskGP
from gpytorch.kernels import MaternKernel
from gpytorch.means import LinearMean
from torch.testing import assert_close

from gp_acq import GradientEnhancedGP, suggest
from gp_acq.covariance import Snapshot, factoring, unpacking
from gp_acq.kernels import FITCKernel
from tests import examples, oracle
from tests.examples import BOUNDS, gp, outcomes, points, unit


def with_gradients():
    X = points(6)
    return GradientEnhancedGP(X, outcomes(X), 3 * X.sum(-1, keepdim=True).cos().expand(-1, 2))


MODELS = examples.MODELS | {
    "sparse": lambda: gp(30, kernel=FITCKernel(MaternKernel(), points(6, bounds=unit(2)))),
    "linear_mean": lambda: gp(mean_module=LinearMean(2)),
    "gradients": with_gradients,
}


@pytest.mark.parametrize("name", MODELS)
def test_mean_and_noise_are_the_posteriors(name):
    model, X = MODELS[name](), points(5, seed=1).round()
    snapshot, m = Snapshot(model), model.num_outputs
    with torch.no_grad():
        assert_close(snapshot.mean(X), model.posterior(X).mean.reshape(-1, 5, m).mean(0))
        assert_close(snapshot.noise(X), oracle.noises(model, X).mean(0).reshape(5, m))


def test_the_mean_of_a_named_task():
    model: MultiTaskGP = examples.multi_task()
    X = torch.tensor([[0.0, 1, 11], [1, 2, 13]], dtype=torch.float64)
    assert_close(Snapshot(model).mean(X), model.posterior(X).mean.detach())


def test_the_mean_is_differentiable():
    assert torch.autograd.gradcheck(Snapshot(gp()).mean, points(3, seed=1).requires_grad_())


@pytest.mark.parametrize("criterion", ["imse", "alc", "mice"])
def test_suggest_reads_the_runs_once_and_factors_them_once(criterion, monkeypatch):
    calls = []
    for module, name in (unpacking, "training_inputs"), (factoring, "_factored"):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=real: calls.append(f.__name__) or f(*a))
    suggest(gp(), BOUNDS, 2, criterion=criterion, gamma=0.3, seed=0)
    assert calls == ["training_inputs", "_factored"]


def test_a_posterior_that_a_subclass_changes_is_followed():
    class Inflated(type(gp())):
        def posterior(self, X, **options):
            return super().posterior(X / 2 + BOUNDS.mean(0) / 2, **options)

    model, X = gp(), points(5, seed=1)
    model.__class__ = Inflated
    (component,) = Snapshot(model).components()
    assert_close(component.variance(X), model.posterior(X).variance[:, 0].detach())
