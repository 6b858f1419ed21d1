"""The examples in the README and the docs run, and the API reference is complete."""

import doctest
import importlib
import re
from pathlib import Path

import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance

import gp_acq

ROOT = Path(__file__).parent.parent
RECIPES, API = "docs/reference/baybe-bofire.md", "docs/reference/api.md"
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


pytestmark = pytest.mark.usefixtures("empty_folder")


def run_examples(blocks, page):
    namespace = {"__name__": "example"}
    for block in blocks:
        exec(compile(block, page, "exec"), namespace)
    return namespace


@pytest.mark.parametrize("page", sorted(EXAMPLES.keys() - {RECIPES}))
@pytest.mark.slow
def test_examples_run(page):
    run_examples(EXAMPLES[page], page)


def test_baybe_and_bofire_optimize_our_criterion():
    names = run_examples(EXAMPLES[RECIPES], RECIPES)
    campaign, strategy = names["campaign"], names["strategy"]
    assert len(campaign.measurements) == 8 and len(names["runs"]) == 2

    reloaded = type(campaign).from_json(campaign.to_json())
    for acqf in reloaded.get_acquisition_function(), *strategy._get_acqfs(1):
        assert type(acqf) is gp_acq.IMSE
        # BoTorch's value is minus the variance that is left, so it differs by a constant.
        X = acqf.mc_points[:5, None]
        theirs = qNegIntegratedPosteriorVariance(acqf.model, acqf.mc_points)(X)
        torch.testing.assert_close(acqf(X).exp().diff(), theirs.diff(), rtol=1e-4, atol=1e-10)


MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("gp_acq/**/*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples_run(name):
    module = importlib.import_module(name.removesuffix(".__init__"))
    names = run_examples(EXAMPLES[API], API)
    failed, attempted = doctest.testmod(module, extraglobs=names)
    assert attempted and not failed


def test_each_public_class_and_function_has_an_example():
    parts = gp_acq, gp_acq.diagnostics, gp_acq.information, gp_acq.kernels, gp_acq.plots
    public = [getattr(part, name) for part in parts for name in part.__all__]
    assert not [item for item in public if callable(item) and ">>>" not in item.__doc__]


def test_the_reference_lists_each_public_name():
    listed = re.findall(r"^::: gp_acq\.(\S+)", (ROOT / API).read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*gp_acq.__all__, "sklearn.EmulatorRegressor"])


def test_each_picture_is_shown_on_a_page():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    assert set(re.findall(r"images/([^)]+)\)", pages)) == {
        p.name for p in ROOT.glob("docs/images/*")
    }
