"""A Space's measure and scales against SciPy and BoTorch, and its use wherever a domain goes."""

import json

import numpy as np
import pytest
import torch
from botorch.utils.sampling import HitAndRunPolytopeSampler
from scipy import stats
from scipy.optimize import LinearConstraint, minimize
from torch.testing import assert_close

import gp_acq
from gp_acq import Campaign, Emulator, Space, fit_model, suggest
from gp_acq.domains import Domain

MIXED = Space(
    {
        "rate": stats.loguniform(1e-6, 1),
        "load": stats.norm(5, 2),
        "ribs": range(2, 12, 3),
        "metal": ["tin", "zinc", "lead"],
        "depth": (1, 2),
    }
)


def mixture(d, lower=0.0):
    return Space([(lower, 1.0)] * d, [LinearConstraint(np.ones(d), 1, 1)])


def response(X):
    rate, load, ribs, metal, depth = X.T
    return (
        rate.log().div(4).sin() * depth + load * ribs / 40 + X.new_tensor([0, 1, -1])[metal.long()]
    )


def test_samples_follow_each_inputs_distribution():
    X = MIXED.sample(4096, seed=0)
    assert MIXED.contains(X).all()
    for j, law in [(0, stats.loguniform(1e-6, 1)), (1, stats.norm(5, 2)), (4, stats.uniform(1, 1))]:
        assert stats.kstest(X[:, j], law.cdf).statistic < 1e-3
    assert [part.tolist() for part in X[:, 2].unique(return_counts=True)] == [
        [2, 5, 8, 11],
        [1024] * 4,
    ]
    assert (X[:, 3].long().bincount() - 4096 / 3).abs().max() <= 2


@pytest.mark.parametrize(
    ("law", "scale"),
    [
        (stats.loguniform(1e-6, 1), np.log),
        (stats.norm(3, 2), np.positive),
        (stats.lognorm(1.5, scale=7), np.log),
        (stats.beta(2, 2), np.positive),
    ],
)
def test_the_model_sees_a_logarithm_or_a_gaussian_score(law, scale):
    X = (space := Space([law])).sample(64, seed=0)
    assert np.corrcoef(space.to_unit(X)[:, 0], scale(X[:, 0].numpy()))[0, 1] > 1 - 1e-9


@pytest.mark.parametrize(
    "law",
    [
        stats.cauchy(),
        stats.expon(),
        stats.gumbel_r(),
        stats.t(3),
        stats.pareto(2),
        stats.triang(0.1),
    ],
)
def test_scales_are_invertible_and_leave_the_bulk_room(law):
    X = (space := Space([law])).sample(256, seed=0)
    assert_close(space.from_unit(space.to_unit(X)), X, rtol=1e-7, atol=1e-9)
    quartiles = space.to_unit(torch.tensor(law.ppf([[0.25], [0.75]])))
    assert quartiles.diff(dim=0) > 0.08  # A Gaussian's are 0.135 apart.


@pytest.mark.parametrize(("d", "lower"), [(3, 0.0), (15, 0.0), (15, 0.05)])
def test_a_mixture_is_sampled_as_a_flat_dirichlet(d, lower):
    X = mixture(d, lower).sample(4096, seed=1)
    assert (X.sum(1) - 1).abs().max() < 1e-12 and X.min() >= lower
    shares = (X - lower) / (1 - d * lower)
    assert max(stats.kstest(x, stats.beta(1, d - 1).cdf).statistic for x in shares.T) < 0.04


def test_a_thin_polytope_has_the_moments_of_botorchs_sampler():
    A, b = (
        torch.tensor([[1.0, 2, 1, 3, 1, 1], [1, -1, 0, 0, 0, 0]]).double(),
        torch.tensor([[0.8], [0]]).double(),
    )
    space = Space([(0, 1)] * 6, LinearConstraint(A, -np.inf, b[:, 0]))
    theirs = HitAndRunPolytopeSampler((A, b), bounds=space.bounds, n_thinning=20, seed=0).draw(1500)
    X = space.sample(4096, seed=0)
    assert (X @ A.T <= b.T + 1e-12).all()
    assert_close(X.mean(0), theirs.mean(0), rtol=0.15, atol=0)  # Theirs is one correlated chain.
    assert_close(X.std(0), theirs.std(0), rtol=0.15, atol=0)


def test_constrained_inputs_keep_their_distributions():
    space = Space(
        [stats.gamma(2), stats.gamma(3), stats.gamma(4)], LinearConstraint([1, 1, 1], 5, 5)
    )
    assert stats.kstest(space.sample(4096, seed=0)[:, 0] / 5, stats.beta(2, 7).cdf).statistic < 0.04


def test_snapping_finds_the_nearest_mixture():
    space, X = mixture(6), gp_acq.Box([[0] * 6, [1] * 6]).sample(5, seed=0)
    for x, ours in zip(X.numpy(), space.snap(X), strict=True):
        rules = {"bounds": [(0, 1)] * 6, "constraints": LinearConstraint(np.ones(6), 1, 1)}
        theirs = minimize(lambda z, x=x: ((z - x) ** 2).sum(), x, tol=1e-14, **rules).x
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"q": 3},
        {"q": 2, "gamma": 0.5},
        {"criterion": "alm"},
        {"criterion": "mice"},
        {"q": 2, "sequential": False},
    ],
)
@pytest.mark.parametrize("space", [MIXED, mixture(15)], ids=["mixed", "mixture"])
def test_suggestions_are_valid(space, options):
    X = space.sample(30, seed=0)
    model = fit_model(X, space.to_unit(X).square().sum(1).sin(), space)
    found = (
        suggest(model, space, seed=0, num_points=256, **options)
        if "alm" not in options.values()
        else suggest(model, space, seed=0, **options)
    )
    assert space.contains(found).all() and len(found.unique(dim=0)) == options.get("q", 1)
    assert space is MIXED or (found.sum(1) - 1).abs().max() < 1e-12


def test_the_search_beats_a_dense_list_of_valid_points():
    X = MIXED.sample(30, seed=0)
    gain = gp_acq.make_criterion(model := fit_model(X, response(X), MIXED), MIXED, seed=0)
    best = gain(MIXED.candidates(4096, seed=5)[:, None]).max()
    assert gain(suggest(model, MIXED, criterion=gain, seed=0)) >= best


def test_the_order_of_the_labels_does_not_matter():
    table = MIXED.records(X := MIXED.sample(40, seed=0))
    inputs = dict(zip(MIXED.names, MIXED.inputs, strict=True)) | {"metal": ["zinc", "lead", "tin"]}
    new = MIXED.records(MIXED.sample(20, seed=1))
    first, second = (
        Emulator.fit(table, response(X), space, structure=None).predict(new)[0]
        for space in (MIXED, inputs)
    )
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_a_label_with_two_runs_learns_from_the_others():
    space = Space({"x": (0, 1), "kind": ["a", "b", "c"]})

    def f(X):
        return (9 * X[:, 0]).sin() + X.new_tensor([0, 0.5, -0.5])[X[:, 1].long()]

    X = space.sample(45, seed=0)
    X = torch.cat([X[X[:, 1] < 2], X[X[:, 1] == 2][:2]])
    Z = torch.tensor([[x, 2.0] for x in np.linspace(0, 1, 20)], dtype=torch.float64)
    assert (Emulator.fit(X, f(X), space).predict(Z)[0] - f(Z)).abs().max() < 0.05


@pytest.mark.parametrize("space", [MIXED, mixture(4), Space([{1, 2}, 3.0, stats.poisson(mu=4)])])
def test_it_is_stored_without_code(space, tmp_path):
    again = Domain.restored(json.loads(json.dumps(space.stored(), allow_nan=False)))
    X = space.sample(12, seed=0)
    assert torch.equal(again.sample(12, seed=0), X)
    emulator = Emulator.fit(X, space.to_unit(X).square().sum(1), space, structure=None)
    emulator.save(tmp_path / "emulator.json")
    Z = space.sample(5, seed=1)
    assert_close(
        Emulator.load(tmp_path / "emulator.json").predict(Z), emulator.predict(Z), rtol=0, atol=0
    )


def test_a_file_can_name_nothing_but_a_distribution():
    stored = MIXED.stored()
    stored["inputs"][0] = {"distribution": "describe", "a": 1.0}
    with pytest.raises(ValueError, match="describe"):
        Domain.restored(stored)


@pytest.mark.parametrize(
    ("inputs", "constraints", "message"),
    [
        ({"a": [0, 1]}, (), r"'a'.*ambiguous.*\(0, 1\).*\{0, 1\}"),
        ({"a": (1, 0)}, (), "lower end first"),
        ({"a": stats.norm}, (), "frozen"),
        ({"a": stats.norm(0, -1)}, (), "not valid"),
        ({"a": range(0)}, (), "empty"),
        ({"a": ["x", "x"]}, (), "must differ"),
        ({}, (), "at least one"),
        ([(0, 1)] * 2, [LinearConstraint([1, 1], 3, 3)], "no room"),
        ([(0, 1)] * 2, [LinearConstraint([1, 1, 1], 1, 1)], "each of the 2 inputs"),
        ([(0, 1), ["x", "y"]], [LinearConstraint([1, 1], 0, 1)], "0 for each category"),
    ],
)
def test_bad_descriptions_are_refused(inputs, constraints, message):
    with pytest.raises(ValueError, match=message):
        Space(inputs, constraints)


def test_pairs_taken_for_bounds_are_pointed_to_a_space():
    for pairs in [(0, 1), (10, 20)], [(0, 1), (0, 1)]:
        with pytest.warns(UserWarning, match="use Space"):
            gp_acq.Box(pairs)
    with pytest.raises(ValueError, match="use a Space"):
        gp_acq.Box([(0, 1)] * 3)


@pytest.mark.parametrize("constraints", [(), LinearConstraint([0, 1], ub=0)])
def test_a_measure_goes_on_beyond_the_range_that_is_searched(constraints):
    space = Space({"a": stats.norm(0, 1), "b": stats.norm(0, 1)}, constraints)
    X = space.candidates(30, seed=0)
    found = Emulator.fit(X, X[:, 0], space, structure=None).probability(above=5.2)
    assert found.estimate == pytest.approx(stats.norm.sf(5.2), rel=0.1)
    assert space.contains(space.sample(64, seed=0)).all()


@pytest.mark.parametrize("limits", [(1, 1), (0.9999, 1.0001)])
def test_a_mixture_reaches_the_lowest_decades_of_its_traces(limits):
    trace = stats.loguniform(1e-10, 1e-2)
    inputs = [trace, trace, (0.3, 0.7), (0.2, 0.8)]
    X = Space(inputs, LinearConstraint([1, 1, 1, 1], *limits)).sample(2048, seed=0).numpy()
    # The last part makes up for any value of the others, so each keeps its own measure.
    for j, own in enumerate([trace, trace, stats.uniform(0.3, 0.4)]):
        assert stats.kstest(X[:, j], own.cdf).pvalue > 1e-3
    assert np.abs(X.sum(1) - 1).max() < limits[1] - 1 + 1e-12


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_constraints_hold_in_any_units(size):
    space = Space([(0, size)] * 2, LinearConstraint([1, 1], ub=size))
    X = space.sample(256, seed=0)
    assert (X.sum(1) <= size).all() and space.contains(X).all()


def test_an_infinite_parameter_can_be_stored(tmp_path):
    inputs = {"a": stats.truncnorm(-2, np.inf)}
    X = Campaign(inputs, path=tmp_path / "c.json", seed=0).ask(4)
    assert torch.equal(
        Campaign.load(tmp_path / "c.json").domain.sample(4, 0), Space(inputs).sample(4, 0)
    )
    assert torch.equal(Campaign(inputs, path=tmp_path / "c.json").pending, X)
