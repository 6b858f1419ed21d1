"""Each criterion on each kind of model, against brute force."""

from functools import cache

import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from torch.testing import assert_close

from gp_acq import ALC, ALM, IMSE, MICE, MutualInformation
from gp_acq.covariance.exact import ExactCovariance
from tests import oracle
from tests.examples import EXACT, MODELS, gp, multi_task, points

# The oracle subtracts variances, and GPyTorch's Matérn 1/2 is good to the root of eps.
CLOSE = {"rtol": 1e-6, "atol": 0.0}


@cache
def model_named(name):
    return MODELS[name]()


def draw(name, *shape, seed):
    X = points(*shape, seed=seed)
    if name == "mixed":
        X[..., 1] = X[..., 1].round()
    return X


def variants(name):
    """Our keywords, and the same for the oracle."""
    pending = draw(name, 2, seed=3)
    w = torch.tensor([-1.5, 0.4], dtype=torch.float64)[: model_named(name).num_outputs]

    def noise(X):
        return 0.01 + 0.02 * X[:, 0].square()

    yield {}, {}
    yield {"X_pending": pending}, {"pending": pending}
    scalarized = {"posterior_transform": ScalarizedPosteriorTransform(w)}
    yield (
        scalarized | {"X_pending": pending, "noise": noise},
        {"w": w, "pending": pending, "noise": noise},
    )


@pytest.mark.parametrize("name", MODELS)
def test_imse(name):
    model, Z = model_named(name), draw(name, 9, seed=1)
    weights = torch.arange(9.0, dtype=torch.float64)
    for ours, theirs in variants(name):
        acqf = IMSE(model, Z, weights=weights, log=False, **ours)
        for X in draw(name, 2, 1, seed=2), draw(name, 2, 3, seed=2):
            expected = [oracle.imse(model, x, Z, weights=weights, **theirs) for x in X]
            assert_close(acqf(X), torch.stack(expected), **CLOSE)


@pytest.mark.parametrize("name", MODELS)
def test_alm(name):
    model = model_named(name)
    for ours, theirs in variants(name):
        acqf = ALM(model, log=False, **ours)
        for X in draw(name, 2, 1, seed=2), draw(name, 2, 3, seed=2):
            expected = [oracle.alm(model, x, **theirs) for x in X]
            assert_close(acqf(X), torch.stack(expected), **CLOSE)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "opaque"])
@pytest.mark.parametrize("nugget", [0.7, 0.0])
def test_mice_and_mutual_information(name, nugget):
    model = model_named(name)
    grid = torch.cat([draw(name, 10, seed=1), draw(name, 1, seed=3)])  # The last may be pending.
    X = torch.cat([grid[:1], draw(name, 1, seed=2)]).unsqueeze(1)
    for ours, theirs in variants(name):
        options = {"nugget": nugget} if nugget else {}
        acqf = (MICE if nugget else MutualInformation)(model, grid, log=False, **options, **ours)
        expected = [oracle.mice(model, x, grid, nugget=nugget, **theirs) for x in X]
        assert_close(acqf(X), torch.stack(expected), **CLOSE)


@pytest.mark.parametrize("name", MODELS)
def test_exact_models_take_the_tuned_path(name):
    components = ALM(model_named(name))._components
    assert {isinstance(c.covariance, ExactCovariance) for c in components} == {name in EXACT}


def test_alc_is_imse_over_the_reference_points():
    model, Z, X = gp(), points(9, seed=1), points(2, seed=2)
    assert_close(ALC(model, Z)(X)[0].exp(), oracle.imse(model, X, Z), **CLOSE)


@pytest.mark.parametrize("name", ["default", "matern", "raw"])
@pytest.mark.parametrize("q", [1, 3])
def test_imse_agrees_with_botorch(name, q):
    model, Z, X = model_named(name), points(32, seed=1), points(6, q, seed=2)
    pending = points(2, seed=3)
    with torch.no_grad():
        peer = qNegIntegratedPosteriorVariance(model, Z, X_pending=pending)(X)
        expected = peer + model.posterior(Z).variance.mean() - IMSE(model, Z, log=False)(pending)
    gain = IMSE(model, Z, X_pending=pending, log=False)(X)
    assert (gain - expected).abs().max() < 1e-8 * gain.max()


def test_a_run_observes_the_task_that_it_names():
    model = multi_task()

    def named(X, tasks):
        return torch.cat([X[:, :1], X.new_tensor(tasks)[:, None], X[:, 1:]], -1)

    X, Z = named(points(2, seed=2), [1, 2]), points(3, seed=1)
    Z_named = named(Z, [0, 1, 2])
    assert_close(IMSE(model, Z_named)(X)[0].exp(), oracle.imse(model, X, Z_named), **CLOSE)
    # Points without the column stand for both output tasks, on the standardized scale.
    both = sum(oracle.imse(model, X, named(Z, [task] * 3)) for task in (0, 2))
    assert_close(IMSE(model, Z)(X)[0].exp(), both / oracle.scales(model)[0] ** 2, **CLOSE)
    with pytest.raises(ValueError, match="names the task"):
        IMSE(model, Z)(named(points(1), [0.5]))
