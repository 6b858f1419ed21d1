"""Every call in the table works on an emulated GPU, with float64 and without, and seldom waits."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from torch.utils import backend_registration

pytest.importorskip("matplotlib")
if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
    pytest.skip("This torch cannot define a device in Python.", allow_module_level=True)

from tests.devices.calls import CALLS

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("devices")]

# About twice the counts.
SYNCS = {"forward": 8, "select": 40, "suggest": 150, "allocate": 230, "allocate, steep": 120}


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    path = tmp_path_factory.mktemp("devices") / "report.json"
    command = [sys.executable, "-m", "tests.devices.child", path]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    return json.loads(path.read_text())


def values(report):
    assert "error" not in report, report["error"]
    assert report["values"] and np.isfinite(report["values"]).all()
    return np.array(report["values"])


@pytest.mark.parametrize("name", CALLS)
def test_a_device_gives_the_results_of_the_cpu(reports, name):
    found, expected = values(reports["float64"][name]), values(reports["cpu"][name])
    # The arithmetic is the same, but for the order of some sums.
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("name", CALLS)
def test_a_device_needs_no_float64(reports, name):
    # Searches may end elsewhere in float32, so the values are not compared.
    assert values(reports["float32"][name]).shape == values(reports["cpu"][name]).shape


@pytest.mark.parametrize("name", SYNCS)
def test_the_host_seldom_waits(reports, name):
    syncs = reports["float64"][name]["syncs"]
    assert 0 < sum(syncs.values()) <= SYNCS[name], syncs


def test_the_device_refuses_what_a_gpu_would(reports):
    assert reports["accepted"] == []
