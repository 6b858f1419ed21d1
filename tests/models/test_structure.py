"""The structured likelihood, the choice of structure, and the output warp."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize
from scipy.integrate import quad
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal, norm
from torch.testing import assert_close

from benchmarks.quadrature import gauss_rule
from gp_acq import (
    IMSE,
    Box,
    Emulator,
    ExactIMSE,
    Fidelity,
    Normal,
    OutputWarp,
    Space,
    fit_model,
    kernels,
    make_criterion,
)
from gp_acq.covariance import Snapshot
from gp_acq.emulator.data import Data
from gp_acq.kernels.mapped import SurfaceKernel
from gp_acq.models import parts
from gp_acq.models.fitting.likelihood import Likelihood
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.fitting.structured import StructuredFamily
from tests.examples import BOUNDS, gp, points, unit
from tests.integration.cases import batches, dense, error

MIXED = Space({"x": (0, 1), "y": (2, 5), "size": [1, 2, 8], "z": (0, 1)})
LEVELLED = Space({"x": (0, 1), "mesh": Fidelity([8, 16, 32]), "size": [1, 2, 8], "z": (0, 1)})


def with_parts(nu, kinds, anchor=0):
    """A structure of these kinds with random values, and some runs."""
    space = LEVELLED if parts.Gaps in kinds else MIXED
    X, random = space.candidates(15, seed=0), np.random.default_rng(0)
    (data,) = Data.checked(X, X.sum(1).sin().exp(), space, None, None).outputs
    structure = Structure(nu)
    for kind in sorted([*kinds, parts.Lengths], key=parts.KINDS.index):
        part, frame = kind(np.zeros(0)), structure.frames(data.frame)[-1]
        part = parts.Gaps(np.zeros(0), anchor) if kind is parts.Gaps else part
        reach = part.prior(frame).reach
        values = random.normal(0.3, 0.4, len(reach)) * (reach > 0)
        structure = structure.with_part(part.at(values), data.frame)
    return structure.renewed(data), data


KINDS = [kind for kind in parts.KINDS if kind not in (parts.Lengths, parts.Clip, parts.Exact)]
EVERYTHING = [*KINDS[1:], parts.Front, parts.Kink, parts.Direction]  # Some of them twice.
STRUCTURES = {
    **{kind.name: (2.5, [kind]) for kind in KINDS},
    "everything": (math.inf, EVERYTHING),
    "everything, rougher": (2.5, EVERYTHING),
    "everything, from the middle level": (2.5, [parts.Gaps, *EVERYTHING], 1),
    "gaps from the last level": (math.inf, [parts.Gaps], 2),
    "everything radial": (1.5, [kind for kind in EVERYTHING if kind is not parts.Interactions]),
}


@pytest.mark.parametrize("block", [2**17, 500])
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_loss_is_a_density_of_the_results_and_its_gradient_is_right(name, block, monkeypatch):
    monkeypatch.setattr("gp_acq.models.fitting.structured._BLOCK", block)
    structure, data = with_parts(*STRUCTURES[name])
    family = StructuredFamily(structure, data)
    likelihood = Likelihood(family, data)
    estimate = likelihood(x := likelihood.pack(family.initial, 1e-3))
    K = estimate.variance * structure.kernel(data.frame)(data.U).to_dense().detach()
    warp, y = structure.find(parts.Warp), data.y[:, None].clone().requires_grad_()
    warped = y if warp is None else OutputWarp(warp.values)(y)[0]
    centred = warped.detach()[:, 0] - estimate.mean
    density = multivariate_normal.logpdf(centred, cov=K + estimate.noise.diag())
    density += torch.autograd.grad(warped.sum(), y)[0].log().sum().item()
    own = estimate.loss - likelihood.prior(x)[0] + 15 / 2 * math.log(2 * math.pi)
    assert own == pytest.approx(-density, rel=1e-9)
    steps = 1e-5 * np.eye(len(x))
    slope = [(likelihood(x + h).loss - likelihood(x - h).loss) / 2e-5 for h in steps]
    # The points' own Jacobian is a forward difference with a step of 1e-6.
    np.testing.assert_allclose(estimate.derivatives()[0], slope, rtol=1e-4, atol=1e-4)


def test_the_prior_of_many_lengths_has_the_right_gradient():
    box = Box(unit(9))
    (data,) = Data.checked(X := box.sample(12, seed=0), X.sum(1), box, None, None).outputs
    theta = np.random.default_rng(0).normal(size=9)
    family = StructuredFamily(Structure.stationary(2.5, theta), data)
    slope = approx_fprime(theta, lambda theta: family.prior(theta).loss)
    np.testing.assert_allclose(family.prior(theta).slope, slope, atol=1e-6)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_structure_is_read_back_from_its_kernel_and_from_json(name):
    structure, data = with_parts(*STRUCTURES[name])
    kernel, stored = structure.kernel(data.frame), json.dumps(structure.stored())
    for again in Structure.of(kernel, data.frame), Structure.restored(json.loads(stored)):
        assert_close(again.kernel(data.frame)(data.U).to_dense(), kernel(data.U).to_dense())


def test_a_kernel_that_only_looks_like_a_structure_is_not_taken_for_one():
    structure, data = with_parts(2.5, [parts.InputWarps])
    kernel = structure.kernel(data.frame)
    kernel.bounds *= 3
    assert Structure.of(kernel, data.frame) is None


def test_a_new_column_leaves_the_other_values_with_their_columns():
    kinds = [parts.Direction, parts.Rotation, parts.Interactions]
    structure, data = with_parts(2.5, kinds)
    d = data.frame.width
    wider = structure.with_part(parts.Front(np.zeros(2 * d + 2)), data.frame)
    assert wider.suits(data.frame)
    before, after = (each.find(parts.Interactions).values for each in (structure, wider))
    np.testing.assert_array_equal(np.delete(after, d), before)
    before, after = (each.find(parts.Rotation).values for each in (structure, wider))
    assert after.reshape(d + 2, -1)[-1, 0] == before.reshape(d + 1, -1)[-1, 0]


def rmse(model, f, box):
    Z, part = box.sample(512, seed=7), Snapshot(model).factored[0]
    return ((part.unwarp or torch.clone)(part.mean(Z)[:, 0]) - f(Z)).abs().median()


@pytest.mark.parametrize(
    ("kind", "d", "f"),
    [
        (kernels.InteractionKernel, 4, lambda X: (7 * X + torch.arange(4)).sin().sum(1)),
        (kernels.WarpedKernel, 2, lambda X: (3 * (X + 0.01).log().mean(1)).sin()),
        (kernels.RotatedKernel, 2, lambda X: (9 * X.sum(1)).sin()),
        # Between few runs, a steep kink follows a jump as well as a front does.
        (SurfaceKernel, 2, lambda X: X[:, 0] + 2 * (X[:, 1] > 0.3 + X[:, 0] ** 2 / 3)),
        (kernels.KinkKernel, 3, lambda X: (X[:, 0] + X[:, 1] / 2 - 0.7).abs() + X[:, 2].exp()),
        (
            kernels.DirectionKernel,
            14,
            lambda X: (X @ torch.linspace(0.5, 1, 14).double() / 2).sin(),
        ),
        (OutputWarp, 2, lambda X: (4 * (3 * X).sin().prod(1)).exp()),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:Negative variance values"
)  # GPyTorch says so of any below 1e-10.
def test_each_part_is_found_where_it_belongs(kind, d, f):
    box = Box(unit(d))
    X = box.sample(48, seed=0)
    model, plain = (fit_model(X, f(X), box, structure=s) for s in ("auto", None))
    assert any(isinstance(part, kind) for part in model.modules())
    assert rmse(model, f, box) < rmse(plain, f, box) / 3
    assert_close(pickle.loads(pickle.dumps(model)).posterior(X).mean, model.posterior(X).mean)
    for options in {"structure": "same"}, {"optimize": False}:
        again = fit_model(X, f(X), box, warm_start=model, **options)
        assert rmse(again, f, box) < rmse(plain, f, box) / 3


@pytest.mark.parametrize("seed", range(3))
def test_a_stationary_function_keeps_the_plain_model(seed):
    X, kernel = points(40, bounds=unit(2), seed=seed), gp().covar_module
    torch.manual_seed(seed)
    Y = torch.linalg.cholesky(kernel(X).to_dense().detach()) @ torch.randn(40, dtype=X.dtype)
    model = fit_model(X, Y, unit(2), structure="auto")
    assert type(model.covar_module.base_kernel).__name__ in ("MaternKernel", "RBFKernel")
    assert type(model.outcome_transform) is Standardize


def test_known_noise_gradients_and_gaussian_inputs():
    box, normal = Box(unit(4)), Normal([5.0, 0.0], [1.0, 0.1])
    X = box.sample(14, seed=0)
    model = fit_model(X, (9 * X).sin().sum(1), box, dY=9 * (9 * X).cos(), structure="auto")
    assert isinstance(model.covar_module.base_kernel.base_kernel, kernels.InteractionKernel)
    X = normal.sample(30, seed=0)
    model = fit_model(X, X[:, 0].exp(), normal, noise=0.25, structure="auto")
    assert_close(Snapshot(model).noise(X), torch.full_like(X[:, :1], 0.25))
    with pytest.raises(ValueError, match="either it or a kernel"):
        fit_model(X, X[:, 0], normal, structure="auto", kernel=kernels.MehlerKernel())


@pytest.mark.parametrize("c", [-3.0, 0.0, 4.0])
def test_the_warps_inverse_and_moments(c):
    warp, Y = (
        OutputWarp(c, bounds=[[2.0], [5.0]]),
        torch.linspace(2, 5, 7, dtype=torch.float64)[:, None],
    )
    assert_close(warp.untransform(*warp(Y, Y)), (Y, Y))

    def moment(power):
        def term(z):
            return warp.untransform(Y.new_tensor([3 + 0.5 * z]))[0].item() ** power * norm.pdf(z)

        return quad(term, -12, 12)[0]

    found = warp.moments(Y.new_tensor([3.0]), Y.new_tensor([0.25]))
    assert [v.item() for v in found] == pytest.approx([moment(1), moment(2) - moment(1) ** 2])


@pytest.mark.filterwarnings("ignore:Data .input features. is not contained")
def test_the_warp_in_anyones_model():
    X = points(40)
    Y = (2 * torch.randn(40, 1, dtype=X.dtype)).exp()

    def build():
        chain = ChainedOutcomeTransform(warp=OutputWarp(), scale=Standardize(1))
        return SingleTaskGP(X, Y, outcome_transform=chain)

    model, other = build(), build()
    assert model.outcome_transform["warp"].strength > 3
    other.load_state_dict(model.state_dict())
    assert_close(other.posterior(X + 0.1).mean, model.posterior(X + 0.1).mean)
    with pytest.raises(ValueError, match="Fit the model again"):
        model.condition_on_observations(X[:1], -Y.max().view(1, 1))


def test_the_slope_weight_gives_the_gain_in_the_users_units():
    X, Z, x = points(12), points(20, seed=1), points(1, seed=2)
    chain = ChainedOutcomeTransform(warp=OutputWarp(3.0), scale=Standardize(1))
    model = gp(X=X, Y=(X[:, :1]).exp(), outcome_transform=chain, lengthscale=0.5)
    mean = Snapshot(model).mean(Z).clamp(*model.train_targets.aminmax())
    slopes = (chain.untransform(mean + 1e-6)[0] - chain.untransform(mean - 1e-6)[0])[:, 0] / 2e-6
    expected = IMSE(model, Z, weights=slopes**2, log=False)(x) * slopes.square().mean()
    assert_close(IMSE(model, Z, importance="slope", log=False)(x), expected)


def test_the_error_weight_draws_runs_to_where_the_model_errs():
    X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
    model = gp(X=X, Y=(X > 0.72).double(), bounds=unit(1), lengthscale=0.15)
    acqf, between = make_criterion(model, unit(1), importance="error"), X[:-1] + 0.025
    assert between[acqf(between[:, None]).argmax()].item() == pytest.approx(0.725)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("base", [kernels.InteractionKernel, kernels.GeneralMaternKernel])
def test_a_warped_product_has_a_checked_integral(base, trend):
    kernel = kernels.WarpedKernel(base(2.5, ard_num_dims=2))
    kernel.strength.data[:] = torch.tensor([2.0, -1.0])
    model = gp(kernel=kernel)
    if base is kernels.GeneralMaternKernel:  # It is radial, and no product.
        with pytest.raises(ValueError, match="No analytic integral"):
            ExactIMSE(model, BOUNDS)
        return
    acqf, reference = (
        ExactIMSE(model, BOUNDS, trend=trend),
        dense(model, gauss_rule(BOUNDS, [90, 90]), trend=trend),
    )
    assert error(acqf, reference, batches(BOUNDS)) < 1e-3
    assert acqf.error < 1e-3


def rms_errors(f, domain, n, seed):
    """Those of the structured emulator and the plain one."""
    X, Z = domain.sample(n, seed), domain.sample(1024, seed=99)
    emulators = (Emulator.fit(X, f(X), domain, structure=s) for s in ("auto", None))
    return [(each.predict(Z)[0] - f(Z)).square().mean().sqrt() for each in emulators]


@pytest.mark.parametrize("seed", range(3))
def test_a_structure_that_fools_the_evidence_is_not_chosen(seed):
    def f(X):  # A front can hide half of these runs, and was once 20 times worse than no structure.
        return torch.maximum(
            (2 * X[:, 0]).sin() + X[:, 1] * X[:, 2], (X[:, 1] - X[:, 0]).exp() / 1.5
        )

    ours, plain = rms_errors(f, Box(unit(3)), 60, seed)
    assert ours < 1.5 * plain


def test_two_jumps_get_two_fronts():
    box = Box(unit(2))
    X = box.sample(80, seed=0)
    Y = X.sum(1).sin() + 4 * (X[:, 0] > 0.3) + 8 * (X[:, 0] + X[:, 1] / 4 > 0.8)
    model = fit_model(X, Y, box, structure="auto")
    assert sum(isinstance(part, kernels.FrontKernel) for part in model.modules()) == 2


def test_levels_that_are_numbers_are_learned_as_a_range_is():
    levels = torch.arange(1, 33).double() / 2

    def f(X):
        size = levels[X[:, 1].long()]
        return (3 * X[:, 0]).sin() * size.sqrt() + size / 4

    ours, plain = rms_errors(f, Space([(0, 1), levels.tolist()]), 20, seed=0)
    assert ours < plain / 10


def test_numbers_that_are_only_names_keep_their_own_columns():
    space = Space({"x": (0, 1), "machine": [1, 2, 3, 4, 5]})
    X = space.sample(40, seed=0)
    Y = (4 * X[:, 0]).sin() + X.new_tensor([0, 3, 0, 0.1, 3])[X[:, 1].long()] * X[:, 0]
    assert "act as numbers" not in str(Emulator.fit(X, Y, space))


def test_a_warped_model_says_what_to_use_where_a_gaussian_is_needed():
    box = Box(unit(2))
    X = box.sample(30, seed=0)
    Y = (4 * (3 * X).sin().prod(1, keepdim=True)).exp()
    both = fit_model(X, torch.cat([Y, X[:, :1]], 1), box, structure="auto")
    warped = both.models[0]
    for model in warped, both:
        weights = ScalarizedPosteriorTransform(X.new_ones(model.num_outputs))
        with pytest.raises(UnsupportedError, match="MC criterion"):
            model.posterior(X, posterior_transform=weights)
    with pytest.raises(AttributeError, match="MC criterion"):
        _ = warped.posterior(X).distribution
    with pytest.raises(AttributeError, match=r"outcome_transform\(Y, noise\)"):
        _ = warped.outcome_transform.stdvs
    noise = warped.outcome_transform(Y[:1], 0.1 * Y[:1])[1]
    assert len(warped.condition_on_observations(X[:1], Y[:1], noise=noise).train_targets) == 31


@pytest.mark.parametrize("fit", [fit_model, Emulator.fit])
def test_too_many_runs_are_refused(fit):
    X = torch.rand(20_001, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"at most 20,000 distinct runs.*FITCKernel"):
        fit(X, X.sum(1), unit(2))


def test_very_many_runs_are_factored_once_and_keep_their_error_bars():
    box, random = Box(unit(2)), np.random.default_rng(0)
    X, Z = box.sample(2500, seed=0), box.sample(1000, seed=1)
    Y, new = ((5 * P).sin().prod(1) + torch.tensor(random.normal(0, 0.1, len(P))) for P in (X, Z))
    with torch.profiler.profile(record_shapes=True) as profile:
        lower, upper = Emulator.fit(X, Y, box, structure=None).interval(Z)
    shapes = [e.input_shapes[0] for e in profile.events() if e.name == "aten::linalg_cholesky_ex"]
    assert shapes.count([2500, 2500]) == 1
    assert 0.92 < ((lower < new) & (new < upper)).double().mean() < 0.98
