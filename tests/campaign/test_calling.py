"""How a simulator is called and read, and what the first run says of a mistake."""

import sys
import warnings
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.optimize import rosen

from gp_acq import Campaign, PrecisionCampaign, Space
from tests.campaign.simulators import BOUNDS, wave

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Forces = namedtuple("Forces", ["lift", "y"])
NAMED = Space({"span": (0.0, 1.0), "ribs": range(2, 6)})


def run(simulator, n=4, domain=BOUNDS, campaign=None, **options):
    campaign = campaign or Campaign(domain, seed=0, n_init=50)
    campaign.run(simulator, n, progress=False, **options)
    return campaign


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize(
    ("call", "simulator"),
    [
        ("tensor", lambda X: X.sum(dim=1)),
        ("array", lambda X: np.sum(X, axis=1)),
        ("point", lambda x: x[0] + x[1]),
    ],
)
def test_each_call(call, simulator, q):
    campaign = run(simulator, call=call, q=q)
    assert torch.equal(campaign.Y[:, 0], campaign.X.sum(1))


def test_names_are_keywords():
    campaign = run(lambda ribs, span: span + len(range(ribs)), domain=NAMED, q=2)
    assert torch.equal(campaign.Y[:, 0], campaign.X[:, 0] + campaign.X[:, 1])


@pytest.mark.parametrize(
    ("call", "simulator"),
    [
        ("tensor", lambda X, t: t.clone()),
        ("array", lambda X, t: t.copy()),
        ("point", lambda x, t: t.real),
        ("keywords", lambda *, span, ribs, time: time),
    ],
)
def test_the_time_of_a_precision_campaign(call, simulator):
    campaign = PrecisionCampaign(NAMED, budget=6, unit_noise=1, init_time=2, seed=0)
    campaign.run(simulator, q=3, call=call, progress=False)
    assert campaign.Y.flatten().tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    "options", [{"call": "keywords"}, {"call": "numpy"}, {"timeout": 0}, {"timeout": "soon"}]
)
def test_bad_options_are_refused_before_any_run(options):
    campaign = Campaign(BOUNDS)
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        run(wave, campaign=campaign, **options)
    assert not campaign.runs


def test_one_point_that_raises_makes_no_other_run_twice():
    campaign, done = Campaign(BOUNDS, seed=0), []

    def simulator(x):
        done.append(len(campaign.X))
        return x[0] if len(done) != 3 else 1 / 0

    run(simulator, 5, campaign=campaign, q=5, call="point")
    assert done == [0, 1, 2, 2, 3, 4]


def no_return(X):
    wave(X)


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize(
    ("simulator", "options", "fix"),
    [
        (rosen, {}, 'call="point"'),
        (rosen, {"call": "array"}, 'call="point"'),
        (lambda x: x[0] + x[1] ** 2, {}, 'call="point"'),
        (lambda x: x[0] ** 2, {}, 'call="point"'),
        (lambda x: float(x[0]), {}, 'call="point"'),
        (lambda X: np.sum(X, axis=1), {}, 'call="array"'),
        (lambda X: np.mean(X, axis=1), {}, 'call="array"'),
        (lambda X: np.max(X, axis=1), {}, 'call="array"'),
        (lambda X: X.astype(float)[:, 0], {}, 'call="array"'),
        (wave, {"call": "array"}, 'call="tensor"'),
        (wave, {"call": "point"}, 'call="tensor"'),
        (no_return, {}, "`return`"),
        (lambda span, ribs: span, {}, "Space"),
        (lambda span, rib: span, {"domain": NAMED}, "'ribs'"),
        (lambda **named: wave(**named), {"domain": NAMED}, "names of the inputs"),
    ],
)
def test_a_mistake_is_named_and_condemns_no_point(simulator, options, fix, q, threads):
    campaign = Campaign(options.get("domain", BOUNDS), seed=0)
    with ThreadPoolExecutor(2) as pool, pytest.raises((TypeError, ValueError), match=fix):
        warnings.filterwarnings("ignore", "The first run failed")
        run(simulator, campaign=campaign, q=q, executor=pool if threads else None, **options)
    assert {run["status"] for run in campaign.runs} == {"pending"}


def test_the_first_such_failure_is_pointed_out_at_once_and_the_campaign_goes_on():
    lines = iter([[], [], ["1.5"], [], ["2.5"]])
    with pytest.warns(UserWarning, match='(?s)first run failed: IndexError.*call="array"'):
        campaign = run(lambda x: float(next(lines)[-1]), 2, call="point")
    assert (len(campaign.X), len(campaign.failed), len(campaign.pending)) == (2, 3, 0)


def test_a_mistake_spends_no_budget():
    campaign = PrecisionCampaign(BOUNDS, budget=6, unit_noise=1, init_time=2, seed=0)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="stay pending"):
        campaign.run(lambda X, times: X[5], progress=False)
    campaign.run(lambda X, times: wave(X), progress=False)
    assert campaign.times.tolist() == [2, 2, 2]


def test_a_batch_simulator_pays_for_no_probe():
    sizes = []
    run(lambda x: sizes.append(len(x)) or x.sin(), 6, q=3)
    assert sizes == [1, 2, 3]


def test_a_flat_row_of_d_outputs_is_still_read():
    campaign = run(lambda x: torch.stack([x[0, 1], x[0, 0]]))
    assert torch.equal(campaign.Y, campaign.X.flip(1))


def test_one_number_for_a_batch_is_doubted_unless_the_call_is_confirmed():
    with pytest.warns(UserWarning, match='call="point"'):
        run(lambda X: 10 * len(X) + (X**2).sum())
    run(lambda x: x.sum(), call="tensor")


def test_none_at_some_points_is_a_failed_run():
    values = [2.0, 1.0, 0.0]

    def simulator(X):
        if value := values.pop():
            return value

    with pytest.warns(UserWarning, match="returned None"):
        assert run(simulator, 2, call="tensor").runs[0]["error"] == "The simulator returned None."


def columns(X):
    return X[:, 0], X[:, 1]


def test_a_tuple_of_columns():
    campaign = run(columns, 7, q=3, call="tensor")
    assert torch.equal(campaign.Y, campaign.X)


def test_a_square_tuple_is_read_as_its_first_call_shows():
    campaign = Campaign(BOUNDS, seed=0, n_init=50)
    for n in 4, 8:
        with pytest.warns(UserWarning, match="read as one column for each output.*one row"):
            run(columns, n, campaign=campaign, q=2)
    assert torch.equal(campaign.Y, campaign.X)
    campaign = run(lambda X: tuple(X), q=2)
    assert torch.equal(campaign.Y, campaign.X)


def test_a_square_tuple_is_otherwise_rows_with_a_warning():
    with pytest.warns(UserWarning, match="read as one row for each point.*one column.*dict"):
        campaign = run(columns, 2, q=2, call="tensor")
    assert torch.equal(campaign.Y, campaign.X.T)


@pytest.mark.parametrize(
    ("call", "module", "wrap"),
    [
        ("tensor", "sys", lambda module, named: named),
        ("tensor", "sys", lambda module, named: {"Y": named, "Yvar": 0.1}),
        ("point", "sys", lambda module, named: named),
        ("point", "types", lambda module, named: Forces(**named)),
        ("array", "pandas", lambda module, named: module.DataFrame(named)),
        ("array", "polars", lambda module, named: module.DataFrame(named)),
        ("point", "pandas", lambda module, named: module.Series(named)),
    ],
)
def test_named_outputs(call, module, wrap):
    module = sys.modules.get(module) or pytest.importorskip(module)
    campaign = Campaign(BOUNDS, seed=0)
    simulator = lambda X: wrap(module, {"lift": X[..., 0], "y": X[..., 1]})  # noqa: E731
    run(simulator, campaign=campaign, q=2, call=call)
    assert campaign.emulator.outputs == ("lift", "y") and torch.equal(campaign.Y, campaign.X)


@pytest.mark.parametrize("keys", [("Y", "yvar"), ("Y", "Yvr"), ("y", "y_var")])
def test_a_mistyped_keyword_of_tell_is_warned_of(keys):
    with pytest.warns(UserWarning, match="names of outputs.*Yvar"):
        run(lambda X: dict.fromkeys(keys, 0.1))
