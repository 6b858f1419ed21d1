"""Emulators, campaigns and models with each part of a structure still predict what they did."""

import json
import pickle
import shutil

import pytest
import torch
from torch.testing import assert_close

from gp_acq import Campaign, Emulator, fit_model
from tests.released.structured import (
    CAMPAIGNS,
    EMULATORS,
    FIXTURES,
    assay,
    posterior,
    predictions,
    runs,
    timed,
)
from tests.test_docs import EXAMPLES as CURRENT_EXAMPLES
from tests.test_docs import run_examples

EXPECTED = json.loads((FIXTURES / "predictions.json").read_text())
EXAMPLES = json.loads((FIXTURES / "examples.json").read_text())
MODELS = [name for name in EMULATORS if name != "basis"]


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def check(found, name):
    """As many rows as were `found`. Another BLAS moves the sixth digit."""
    expected = torch.tensor(EXPECTED[name], dtype=torch.float64)
    assert_close(found, expected[: len(found)], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", [*EMULATORS, "failures"])
def test_an_emulator_predicts_the_same_also_when_saved_again(name, tmp_path):
    kernel = EMULATORS[name][3]["kernel"] if name == "parameters" else None
    emulator = Emulator.load(FIXTURES / f"emulator_{name}.json", kernel=kernel)
    emulator.save(tmp_path / "again.json")
    for each in emulator, Emulator.load(tmp_path / "again.json", kernel=kernel):
        check(predictions(each), f"emulator {name}")
        assert "runs of 2 inputs" in str(each)


def test_an_emulator_remembers_where_runs_fail():
    with pytest.warns(UserWarning, match="Runs fail in part"):
        Emulator.load(FIXTURES / "emulator_failures.json").probability(above=0.0)


@pytest.mark.parametrize("name", ["front", "warp", "shape", "basis"])
def test_a_pickled_emulator_predicts_the_same(name, tmp_path):
    unpickled(f"emulator_{name}").save(tmp_path / "again.json")
    for emulator in unpickled(f"emulator_{name}"), Emulator.load(tmp_path / "again.json"):
        check(predictions(emulator), f"emulator {name}")


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_predicts_the_same_and_its_state_loads_into_a_refit(name):
    model, (domain, _, _, options) = unpickled(f"model_{name}"), EMULATORS[name]
    check(posterior(model, domain), f"model {name}")
    again = fit_model(*runs(name), domain, warm_start=model, optimize=False, **options).train()
    for parameter in again.parameters():
        parameter.data.add_(0.1)
    again.load_state_dict(torch.load(FIXTURES / f"model_{name}.state", weights_only=True))
    check(posterior(again, domain), f"model {name}")


@pytest.mark.parametrize("name", CAMPAIGNS)
def test_a_campaign_predicts_the_same_and_goes_on(name, tmp_path):
    campaign = Campaign.load(shutil.copy(FIXTURES / f"campaign_{name}.json", tmp_path))
    # Its file holds no error bars. They are worked out afresh.
    check(predictions(campaign.emulator)[:1], f"campaign {name}")
    n = len(campaign.X) + 2
    campaign.run(CAMPAIGNS[name][1], n, progress=False)
    assert len(campaign.X) == n


@pytest.mark.parametrize("name", ["warp", "failures"])
def test_a_pickled_campaign_predicts_the_same_and_goes_on(name):
    campaign = unpickled(f"campaign_{name}")
    check(predictions(campaign.emulator), f"pickled campaign {name}")
    n = len(campaign.X) + 2
    campaign.run(CAMPAIGNS[name][1], n, progress=False)
    assert len(campaign.X) == n


def test_pickled_campaigns_with_names_and_with_times_go_on():
    for name in "named", "precise":
        campaign, stored_runs, expected = unpickled(f"campaign_{name}")
        assert campaign.runs == stored_runs
        # Error bars of 1e-4 are what is left of a prior variance of 1e5, whose last bits show.
        assert_close(predictions(campaign.emulator), expected, rtol=1e-5, atol=1e-6)
        campaign.run(*(assay, 10) if name == "named" else (timed,), progress=False)
        assert len(campaign.X) >= 10 and not len(campaign.pending)


# A page that still has all its examples is run with the docs.
CHANGED = [
    page for page, blocks in EXAMPLES.items() if set(blocks) - set(CURRENT_EXAMPLES.get(page, ()))
]


@pytest.mark.slow
def test_the_examples_that_the_docs_have_dropped_still_run(empty_folder):
    assert len(EXAMPLES) > 15
    for page in CHANGED:
        run_examples(EXAMPLES[page], page)
