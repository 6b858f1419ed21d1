"""What was stored with a release still opens, and what was written for it still runs."""

import json
import pickle
import shutil

import pytest
import torch
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

import gp_acq
from tests.released.cases import BOX, CAMPAIGNS, FIXTURES, MODELS, in_disc, predictions, wave
from tests.test_docs import run_examples

EXPECTED = json.loads((FIXTURES / "predictions.json").read_text())
EXAMPLES = json.loads((FIXTURES / "examples.json").read_text())


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def check(model, name):
    expected = torch.tensor(EXPECTED[name], dtype=torch.float64)
    # With the smallest nugget, another BLAS moves the sixth digit.
    assert_close(predictions(model), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_predicts_the_same_and_takes_a_criterion(name):
    model = unpickled(name)
    check(model, name)
    check(model.train(), name)
    assert BOX.contains(gp_acq.suggest(model, BOX, max_steps=1, seed=0)).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_state_dict_loads(name):
    model = MODELS[name]().train()
    for parameter in model.parameters():
        parameter.data.add_(0.1)
    model.load_state_dict(torch.load(FIXTURES / f"{name}.state", weights_only=True))
    check(model, name)


def test_pickled_domains():
    for domain in unpickled("domains"):
        design = gp_acq.optimal_design(RBFKernel(), domain, 2, seed=0)
        assert domain.contains(design).all()


@pytest.mark.parametrize("name", CAMPAIGNS)
@pytest.mark.parametrize("way", ["the same lines", "load"])
def test_a_campaign_resumes(name, way, tmp_path):
    path = shutil.copy(FIXTURES / f"{name}_v1.json", tmp_path)
    stored = json.loads((FIXTURES / f"{name}_v1.json").read_text())
    code = {"inside": in_disc, "kernel": RBFKernel()}
    if way == "load":
        campaign = gp_acq.Campaign.load(path, **code if name == "region" else {})
    else:
        campaign = CAMPAIGNS[name](path=path)
    assert (campaign.runs, campaign.history) == (stored["runs"], stored["history"])
    campaign.run(wave, 10, progress=False)
    assert (len(campaign.X), len(campaign.pending), len(campaign.failed)) == (10, 0, 1)


def test_a_pickled_campaign_resumes():
    campaign = unpickled("campaign")
    campaign.run(wave, 10, progress=False)
    assert (len(campaign.X), len(campaign.pending), len(campaign.failed)) == (10, 0, 1)


def test_an_ax_snapshot_goes_on():
    ax = pytest.importorskip("ax")
    gp_acq.register_with_ax()
    client = ax.Client.load_from_json_file(str(FIXTURES / "ax.json"))
    assert list(client.get_next_trials(1)) == [9]


@pytest.mark.parametrize("page", EXAMPLES)
@pytest.mark.slow
def test_the_released_examples_run(page, empty_folder):
    run_examples(EXAMPLES[page], page)
