"""The criteria through BoTorch's input constructors, and through a real Ax Client."""

import json
import math
import subprocess
import sys

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import BotorchWarning
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize

import gp_acq
from gp_acq import register_with_ax
from gp_acq._ax import _MEASURES
from gp_acq.acquisition.base import Criterion

# Off its grid MICE jumps from cell to cell, and L-BFGS-B reports the cliff that it stops at.
pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed")
# `pytest.warns` raises again what it did not expect, and no longer as from Ax's modules.
uses_old_pandas = pytest.mark.filterwarnings("ignore::DeprecationWarning")

CRITERIA = [criterion for criterion in _MEASURES if criterion is not gp_acq.ContourIMSE]
PAIRS = [(10.0, 30.0), (-5.0, -1.0)]
BOUNDS = torch.tensor(PAIRS, dtype=torch.float64).T


def simulate(parameters):
    a, b = (parameters["a"] - 10) / 20, (parameters["b"] + 5) / 4
    return {"f": math.sin(4 * a) + math.cos(3 * b), "g": 1e3 * (a - b) ** 2}


def make_client(
    criterion, parameters=None, objective="f", constraints=None, limits=None, **options
):
    """A Client that starts with 8 Sobol trials, and then uses `criterion`."""
    ax = pytest.importorskip("ax")
    from ax.adapter.registry import Generators
    from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generation_strategy.transition_criterion import MinTrials

    ranges = [
        ax.RangeParameterConfig(name, pair, "float") for name, pair in zip("ab", PAIRS, strict=True)
    ]
    client = ax.Client(random_seed=0)
    client.configure_experiment(parameters or ranges, parameter_constraints=limits)
    client.configure_optimization(objective, outcome_constraints=constraints)
    learn = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={"botorch_acqf_class": criterion, "botorch_acqf_options": options},
        generator_gen_kwargs={
            "model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 128}}
        },
    )
    start = GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": 0})
    nodes = [
        GenerationNode("start", [start], transition_criteria=[MinTrials(8, "learn")]),
        GenerationNode("learn", [learn]),
    ]
    client.set_generation_strategy(GenerationStrategy(nodes=nodes))
    return client


def run(client, n, simulator=simulate):
    trials = client.get_next_trials(n)
    for index, parameters in trials.items():
        client.complete_trial(index, simulator(parameters))
    return list(trials.values())


def last_criterion(client):
    return client._generation_strategy.adapter.generator._acquisition.acqf


def as_points(trials):
    return torch.tensor([[trial["a"], trial["b"]] for trial in trials], dtype=torch.float64)


def unit(trials):
    return gp_acq.Box(BOUNDS).to_unit(as_points(trials))


def build(criterion, model, bounds=PAIRS, **options):
    return criterion(**get_acqf_input_constructor(criterion)(model=model, bounds=bounds, **options))


@pytest.fixture
def model():
    X = gp_acq.Box(BOUNDS).sample(8, seed=0)
    return SingleTaskGP(X, X.sum(-1, keepdim=True), input_transform=Normalize(2, bounds=BOUNDS))


def test_every_public_criterion_has_a_constructor():
    public = (getattr(gp_acq, name) for name in gp_acq.__all__)
    assert {c for c in public if isinstance(c, type) and issubclass(c, Criterion)} == set(_MEASURES)


def test_options_reach_the_criterion(model):
    assert build(gp_acq.IMSE, model, num_mc_points=32).mc_points.shape == (32, 2)
    assert build(gp_acq.ALC, model, num_points=16).mc_points.shape == (16, 2)
    mice = build(gp_acq.MICE, model, nugget=0.5, num_points=20, seed=1)
    assert mice.nugget == 0.5
    assert torch.equal(mice.grid, build(gp_acq.MICE, model, num_points=20, seed=1).grid)
    own = [[11.0, -2.0], [12.0, -3.0]]
    assert build(gp_acq.IMSE, model, mc_points=own).mc_points.tolist() == own
    assert build(gp_acq.MICE, model, grid=own).grid.tolist() == own
    with pytest.raises(TypeError, match="nuget"):
        build(gp_acq.MICE, model, nuget=0.5)


@pytest.mark.parametrize("bounds", [None, [(0, 1, 2)], [(0, 1)] * 3, [(1, 0)] * 2])
def test_bad_bounds_are_refused(model, bounds):
    with pytest.raises(ValueError, match="bounds"):
        build(gp_acq.IMSE, model, bounds)


def test_accuracy_matters_at_the_target_fidelity(model):
    points = build(gp_acq.IMSE, model, target_fidelities={1: -1.0}).mc_points
    assert (points[:, 1] == -1).all()
    assert points[:, 0].std() > 5


@pytest.mark.parametrize("kind", ["category", "task"])
def test_categories_and_tasks_stay_whole(kind):
    X = torch.stack([torch.linspace(0, 1, 9), torch.arange(9.0) % 3], -1).double()
    if kind == "category":
        model, levels = MixedSingleTaskGP(X, X[:, :1], cat_dims=[1]), [0, 1, 2]
    else:
        model, levels = MultiTaskGP(X, X[:, :1], task_feature=1, output_tasks=[2]), [2]
    points = build(gp_acq.IMSE, model, [(0, 1), (0, 2)], seed=0).mc_points
    found, counts = points[:, 1].unique(return_counts=True)
    assert found.tolist() == levels
    assert counts.max() - counts.min() <= 2  # Sobol points are stratified on each axis.


@pytest.mark.parametrize("criterion", CRITERIA)
def test_trials_keep_away_from_running_ones(criterion):
    client = make_client(criterion)
    run(client, 8)
    running = list(client.get_next_trials(1).values())
    later = list(client.get_next_trials(1).values())
    acqf = last_criterion(client)
    assert type(acqf) is criterion
    assert torch.equal(acqf.X_pending, as_points(running))
    assert gp_acq.Box(BOUNDS).contains(as_points(running + later)).all()
    # Without the pending point, both trials would go to one maximum.
    assert torch.pdist(unit(running + later)).min() > 0.05


def test_the_trial_maximizes_the_fall_in_variance():
    client = make_client(gp_acq.IMSE)
    run(client, 8)
    trial = as_points(run(client, 1))
    Z = gp_acq.Box(BOUNDS).sample(512, seed=3)
    model = last_criterion(client).model
    with torch.no_grad():
        c = model.posterior(torch.cat([trial, Z])).distribution.covariance_matrix
        gains = c[:, 1:].square().mean(1) / (c.diagonal() + model.likelihood.noise)
    assert gains[0] > 0.98 * gains.max()  # Two sets of Sobol points differ by about 1%.


@pytest.mark.parametrize("criterion", [gp_acq.IMSE, gp_acq.MICE])
def test_a_batch_is_spread_out(criterion):
    client = make_client(criterion)
    run(client, 8)
    trials = list(client.get_next_trials(2).values())
    arms = client._generation_strategy.adapter.gen(n=3).arms  # One optimization, with q = 3.
    for batch in (trials, [arm.parameters for arm in arms]):
        assert torch.pdist(unit(batch)).min() > 0.05
    assert (len(trials), len(arms)) == (2, 3)


@pytest.mark.parametrize("criterion", [gp_acq.IMSE, gp_acq.MICE])
def test_two_metrics_both_count(criterion):
    client = make_client(criterion, objective="f, -g")
    run(client, 8)
    trial = as_points(run(client, 1))
    acqf = last_criterion(client)
    points = acqf.mc_points if criterion is gp_acq.IMSE else acqf.grid
    parts = [acqf.model.subset_output([i]) for i in range(2)]
    total = sum(criterion(part, points, log=False)(trial) for part in parts)
    torch.testing.assert_close(acqf(trial).exp(), total)


def test_trials_obey_parameter_constraints():
    client = make_client(gp_acq.IMSE, limits=["a + 5 * b <= 0"])
    run(client, 8)
    assert all(trial["a"] + 5 * trial["b"] <= 1e-6 for trial in run(client, 2))  # SLSQP's slack.
    Z = last_criterion(client).mc_points  # A triangle, whose centroid is at a = 15.
    assert (Z[:, 0] + 5 * Z[:, 1] <= 0).all()
    assert Z[:, 0].mean().item() == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize(("objective", "threshold"), [("-g", 100.0), ("f, g", {"g": 100.0})])
def test_a_threshold_is_in_the_metrics_units(objective, threshold):
    def slope(parameters):
        return {"f": simulate(parameters)["f"], "g": 8 * parameters["a"]}

    client = make_client(gp_acq.ContourIMSE, objective=objective, threshold=threshold, seed=0)
    run(client, 8, slope)
    run(client, 1, slope)
    assert last_criterion(client).starts[1:, 0].median() == pytest.approx(12.5, abs=1)


@uses_old_pandas
def test_outcome_constraints_are_not_dropped_in_silence():
    client = make_client(gp_acq.ALM, constraints=["g <= 500"])
    run(client, 8)
    with pytest.warns(BotorchWarning, match="ignores outcome constraints"):
        run(client, 1)


@pytest.mark.parametrize("criterion", [gp_acq.IMSE, gp_acq.MICE])
def test_integer_choice_and_log_parameters(criterion):
    ax = pytest.importorskip("ax")
    offsets = {"steel": 0.0, "oak": 1.0, "clay": -1.0}
    parameters = [
        ax.RangeParameterConfig("rate", (1e-5, 1e-1), "float", scaling="log"),
        ax.RangeParameterConfig("layers", (2, 4), "int"),
        ax.ChoiceParameterConfig("material", list(offsets), "str", is_ordered=False),
    ]
    client = make_client(criterion, parameters, seed=0)

    def simulator(p):
        return {"f": math.sin(math.log10(p["rate"])) + p["layers"] / 3 + offsets[p["material"]]}

    run(client, 8, simulator)
    first, second = run(client, 2, simulator)
    assert first != second
    for trial in (first, second):
        assert trial["layers"] in (2, 3, 4)
        assert trial["material"] in offsets
        assert 1e-5 <= trial["rate"] <= 1e-1
    acqf = last_criterion(client)
    points = acqf.mc_points if criterion is gp_acq.IMSE else acqf.grid
    assert points[:, 0].median().item() == pytest.approx(-3, abs=0.05)  # Uniform in the logarithm.
    assert points[:, 1].unique().tolist() == [2, 3, 4]
    assert points[:, 2:].unique(dim=0).tolist() == [[0, 0, 1], [0, 1, 0], [1, 0, 0]]


def test_ordered_choices_and_flags_are_averaged_over_their_values_and_whole_floats_are_not():
    ax = pytest.importorskip("ax")
    parameters = [
        ax.RangeParameterConfig("a", (0, 4), "float"),
        ax.ChoiceParameterConfig("mesh", [1.0, 1.5, 4.0], "float", is_ordered=True),
        ax.ChoiceParameterConfig("wet", [False, True], "bool", is_ordered=False),
    ]
    client = make_client(gp_acq.ALC, parameters, seed=0)
    for i in range(8):
        trial = {"a": float(i % 5), "mesh": [1.0, 1.5, 4.0][i % 3], "wet": i > 3}
        client.complete_trial(client.attach_trial(trial), {"f": math.sin(i)})
    for _ in range(9):  # Attached trials may not count towards the start.
        run(client, 1, lambda p: {"f": p["a"]})
    acqf = last_criterion(client)
    assert [len(column.unique()) for column in acqf.mc_points.T] == [1024, 3, 2]
    assert torch.isin(acqf.mc_points[:, 1:], acqf.snapshot.X[:, 1:]).all()


@uses_old_pandas
def test_an_unordered_choice_does_not_pile_trials_on_the_centre():
    ax = pytest.importorskip("ax")
    parameters = [ax.RangeParameterConfig(name, (0, 1), "float") for name in "ab"]
    parameters.append(ax.ChoiceParameterConfig("m", list("pqrs"), "str", is_ordered=False))

    def simulator(p):
        return {
            "f": math.sin(5 * p["a"]) * math.cos(3 * p["b"]) + "pqrs".index(p["m"]) * p["a"] / 2
        }

    client = make_client(gp_acq.IMSE, parameters, num_points=256)
    run(client, 8, simulator)
    assert as_points(client.get_next_trials(6).values()).std(0).max() > 0.15  # Uniform has 0.29.
    client = make_client(gp_acq.ExactIMSE, parameters)
    run(client, 8, simulator)
    with pytest.warns(BotorchWarning, match="no valid setting"):
        client.get_next_trials(1)


LOAD = """
import json, sys
import gp_acq
from botorch.acquisition.input_constructors import get_acqf_input_constructor
get_acqf_input_constructor(gp_acq.MICE)
assert not {"ax", "matplotlib"} & set(sys.modules)
gp_acq.register_with_ax()
from ax import Client
client = Client.load_from_json_file(sys.argv[1])
trials = client.get_next_trials(1)
acqf = client._generation_strategy.adapter.generator._acquisition.acqf
print(json.dumps([list(trials), type(acqf).__name__, acqf.nugget, acqf.X_pending.tolist()]))
"""


@pytest.mark.slow
def test_saving_and_loading_in_a_new_process(tmp_path):
    client = make_client(gp_acq.MICE, nugget=0.5)
    run(client, 8)
    running = as_points(client.get_next_trials(1).values())
    register_with_ax()
    register_with_ax()
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    result = subprocess.run([sys.executable, "-c", LOAD, path], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout.splitlines()[-1]) == [[9], "MICE", 0.5, running.tolist()]


def test_the_error_without_ax_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ax.storage.botorch_modular_registry", None)
    with pytest.raises(ImportError, match="ax extra: pip install ax-platform"):
        register_with_ax()


def test_an_integer_on_a_log_scale_is_averaged_over_its_logarithm():
    ax = pytest.importorskip("ax")
    count = ax.RangeParameterConfig("n", (1, 1000), "int", scaling="log")
    client = make_client(gp_acq.IMSE, [ax.RangeParameterConfig("a", (0, 1), "float"), count])
    for n in 8, 1:
        run(client, n, lambda p: {"f": p["a"] + math.log(p["n"])})
    logarithms = last_criterion(client).mc_points[:, 1]
    assert (logarithms > 2).double().mean() == pytest.approx(1 / 3, abs=0.01)


def test_accuracy_is_averaged_where_an_equality_holds():
    ax = pytest.importorskip("ax")
    from ax.core.parameter_constraint import ParameterConstraint

    client = make_client(gp_acq.IMSE, [ax.RangeParameterConfig(k, (0, 1), "float") for k in "abc"])
    mixture = ParameterConstraint(equality="a + b + c == 1")
    client._experiment.search_space.set_parameter_constraints([mixture])
    for i in range(8):
        a, b = i / 16, (i * 3 % 8) / 16
        client.complete_trial(client.attach_trial({"a": a, "b": b, "c": 1 - a - b}), {"f": a * b})
    client._generation_strategy._curr = client._generation_strategy._nodes[1]
    client.get_next_trials(1)
    assert (last_criterion(client).mc_points.sum(1) - 1).abs().max() < 1e-9


@uses_old_pandas
def test_a_threshold_that_ax_clips_gets_a_warning():
    client = make_client(gp_acq.ContourIMSE, objective="-f", threshold=1e7)
    run(client, 8, lambda p: {"f": math.exp(p["a"] / 2)})
    with pytest.warns(BotorchWarning, match="Winsorize"):
        client.get_next_trials(1)
