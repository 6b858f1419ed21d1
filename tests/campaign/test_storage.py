"""The file: exact, resumable, with one writer, and never overwritten."""

import gc
import json
import multiprocessing
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from hypothesis import given, settings
from hypothesis import strategies as st

from gp_acq import Box, Campaign, Emulator, Normal, Pool, PrecisionCampaign, Region
from tests.campaign.simulators import BOUNDS, forks, wave

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.json"


def disc(X):
    return X.square().sum(-1) < 1


def in_fork(function):
    """Whether `function` ends without an error in a forked process."""
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    process.join()
    return process.exitcode == 0


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(y=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3))
def test_floats_come_back_bit_for_bit(tmp_path_factory, y):
    path = tmp_path_factory.mktemp("floats") / "campaign.json"
    campaign = Campaign(BOUNDS, path=path)
    X = campaign.ask(3)
    campaign.tell(X, y)
    loaded = Campaign.load(path)
    assert torch.equal(loaded.X, X)
    assert [value.hex() for value in loaded.Y.flatten().tolist()] == [value.hex() for value in y]


@pytest.mark.parametrize(
    "domain",
    [
        Box(BOUNDS.float() / 3),
        Normal([0.1, 2.0], [0.3, 0.7]),
        Pool(Box(BOUNDS).sample(30, seed=0)),
        Pool(Box(BOUNDS).sample(30, seed=0), weights=torch.arange(1, 31) / 7),
    ],
)
def test_a_loaded_campaign_goes_on_as_the_first_would(domain, path):
    campaigns = [Campaign(domain, seed=3), Campaign(domain, seed=3, path=path)]
    for campaign in campaigns:
        X = campaign.ask(4)
        campaign.tell(X[:2], [1.0, float("nan")])
        campaign.cancel(X[2])
    loaded = Campaign.load(path)
    assert loaded.runs == campaigns[0].runs
    assert loaded.X.dtype == domain.bounds.dtype
    assert torch.equal(loaded.ask(2), campaigns[0].ask(2))
    assert len(Campaign(domain, path=path).pending) == 3


def test_version_1_files_stay_readable(tmp_path):
    campaign = Campaign.load(shutil.copy(FIXTURES / "campaign_v1.json", tmp_path))
    assert [(run["id"], run["status"]) for run in campaign.runs] == [
        (5, "pending"),
        (2, "done"),
        (0, "done"),
        (1, "done"),
        (3, "failed"),
        (4, "cancelled"),
    ]
    assert campaign.Y.tolist() == [[0.1], [-2.5], [1 / 3]]
    assert [entry["n"] for entry in campaign.history] == [3]
    campaign.run(lambda X: {"Y": wave(X), "Yvar": 0.01}, 5, progress=False)
    assert len(campaign.X) == 5

    precision = PrecisionCampaign.load(FIXTURES / "precision_v1.json")
    assert (precision.times.tolist(), precision.remaining) == ([2.0, 3.0], 92.5)


def test_version_2_files_stay_readable(tmp_path):
    campaign = Campaign.load(shutil.copy(FIXTURES / "campaign_v2.json", tmp_path))
    assert campaign.runs == json.loads((FIXTURES / "campaign_v2.json").read_text())["runs"]
    point = {"rate": 0.01, "a": 0.3, "b": 0.7, "ribs": 3, "metal": "tin"}
    stored = Emulator.load(FIXTURES / "emulator_v1.json")
    for emulator in campaign.emulator, stored:
        assert emulator.outputs == ("lift", "drag")
        assert emulator.predict(point)[0][0] == pytest.approx([6.5285736, 1.4899957], rel=1e-6)
    assert campaign.domain.contains(campaign.ask(2)).all()


@pytest.mark.parametrize(
    "change",
    [
        {"domain": 2 * BOUNDS},
        {"domain": Normal([0.0, 0.0], 1.0)},
        {"criterion": "alm"},
        {"seed": 1},
        {"noise": 0.0},
        {"gamma": 0.1},
        {"kernel": RBFKernel()},
    ],
)
def test_conflicting_settings_are_refused(change, path):
    Campaign(BOUNDS, path=path, seed=0).ask(2)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"conflict.*{next(iter(change))} is"):
        Campaign(**{"domain": BOUNDS, "path": path} | change)
    assert path.read_bytes() == before


def test_load_changes_settings_on_purpose(path):
    Campaign(BOUNDS, path=path).ask(2)
    Campaign.load(path, criterion="alm").ask()
    assert len(Campaign(BOUNDS, criterion="alm", path=path).pending) == 3
    with pytest.raises(ValueError, match="holds a Campaign"):
        PrecisionCampaign.load(path)


def test_code_is_passed_again(path):
    region = Region(BOUNDS, disc)
    X = Campaign(region, kernel=MaternKernel(), path=path).ask(2)
    with pytest.raises(ValueError, match=r"load\(path, domain=..., kernel=...\)"):
        Campaign.load(path)
    for domain in ({"domain": region}, {"inside": disc}):
        assert torch.equal(Campaign.load(path, kernel=MaternKernel(), **domain).pending, X)
    with pytest.raises(ValueError, match="conflict"):
        Campaign.load(path, kernel=MaternKernel(), inside=lambda X: disc(2 * X))


DAMAGE = {
    "empty": lambda text: "",
    "cut short": lambda text: text[: len(text) // 2],
    "another file": lambda text: '{"runs": []}',
    "a list": lambda text: "[]",
    "NaN": lambda text: text.replace("[0.1]", "[NaN]"),
    "a text for a number": lambda text: text.replace("[0.1]", '["0.1"]'),
    "an extra output": lambda text: text.replace("[0.1]", "[0.1, 0.2]"),
    "no result": lambda text: text.replace('"pending"', '"done"'),
    "a status": lambda text: text.replace('"pending"', '"running"'),
    "an id twice": lambda text: text.replace('"id": 5', '"id": 0'),
    "a key twice": lambda text: text.replace('"id": 5', '"id": 5, "id": 6'),
    "an unknown key": lambda text: text.replace('"id": 5', '"id": 5, "note": 1'),
    "a domain": lambda text: text.replace('"Box"', '"os.system"'),
    "no seed": lambda text: text.replace('"seed"', '"deed"'),
    "the history": lambda text: text.replace('"n":', '"m":'),
}


@pytest.mark.parametrize("damage", [*DAMAGE, "newer"])
def test_a_damaged_or_newer_file_is_left_alone(damage, path):
    text = (FIXTURES / "campaign_v1.json").read_text()
    text = DAMAGE.get(damage, lambda text: text.replace('"version": 1', '"version": 99'))(text)
    path.write_text(text)
    for start in (Campaign.load, lambda path: Campaign(BOUNDS, path=path)):
        with pytest.raises(ValueError, match="damaged" if damage in DAMAGE else "Upgrade"):
            start(path)
    assert path.read_text() == text
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_an_editor_is_read(encoding, path):
    original = FIXTURES / "campaign_v1.json"
    path.write_text(
        json.dumps(json.loads(original.read_text()), indent=2), encoding, newline="\r\n"
    )
    assert Campaign.load(path).runs == Campaign.load(original).runs


def test_a_failed_save_changes_nothing(path):
    campaign = Campaign(BOUNDS, path=path)
    X, before = campaign.ask(), path.read_bytes()
    obstacle = path.with_name(f".{path.name}.tmp")
    obstacle.mkdir()
    with pytest.raises(OSError):
        campaign.tell(X, 1.0)
    with pytest.raises(OSError, match=r"could not be saved.*y=\(1.5,\)"):
        campaign.run(lambda X: 1.5, 1, progress=False)
    assert (len(campaign.X), path.read_bytes()) == (0, before)
    obstacle.rmdir()
    campaign.tell(X, 1.0)
    assert Campaign.load(path).Y.tolist() == [[1.0]]


@pytest.mark.parametrize("step", ["_sync", "_rename"])
def test_an_interrupt_during_a_save_keeps_the_result(step, path):
    def interrupt(frame, event, argument):
        if event == "return" and frame.f_code.co_name == step:
            raise KeyboardInterrupt  # This also removes the hook.

    campaign = Campaign(BOUNDS, path=path)
    X = campaign.ask()
    with pytest.raises(KeyboardInterrupt):
        sys.setprofile(interrupt)
        campaign.tell(X, 1.0)
    campaign.ask()
    assert campaign.Y.tolist() == Campaign.load(path).Y.tolist() == [[1.0]]


def test_a_notebook_cell_can_be_run_again(path):
    old = Campaign(BOUNDS, path=path)
    X = old.ask(2)
    new = Campaign(BOUNDS, path=path)
    new.tell(X[0], 1.0)
    with pytest.raises(RuntimeError, match="another writer"):
        old.tell(X[1], 2.0)
    assert Campaign.load(path).Y.tolist() == [[1.0]]


def test_a_running_campaign_can_be_read_but_not_written(path):
    def simulator(X):
        onlooker = Campaign.load(path)
        with pytest.raises(RuntimeError, match="being written"):
            onlooker.ask()
        return len(onlooker.X)

    campaign = Campaign(BOUNDS, path=path)
    campaign.run(simulator, 3, progress=False)
    assert campaign.Y.flatten().tolist() == [0, 1, 2]


@forks
def test_another_process_may_read_but_not_write(path):
    campaign = Campaign(BOUNDS, path=path)
    Campaign(BOUNDS, path=path).close()  # Must not take the first one's lock with it.
    gc.collect()

    def second_writer():
        for write in (lambda: Campaign(BOUNDS, path=path), Campaign.load(path).ask, campaign.ask):
            with pytest.raises(RuntimeError, match="Another process"):
                write()

    assert in_fork(second_writer)
    campaign.close()
    assert in_fork(lambda: Campaign(BOUNDS, path=path).ask())


@forks
def test_the_lock_ends_with_its_process_though_a_forked_worker_lives_on(path):
    reader, writer = os.pipe()

    def killed_with_a_worker():
        campaign = Campaign(BOUNDS, path=path)
        if os.fork() == 0:
            os.close(writer)
            os.read(reader, 1)  # Lives until the test closes the pipe.
            os._exit(0)
        campaign.ask()
        os.kill(os.getpid(), signal.SIGKILL)

    try:
        assert not in_fork(killed_with_a_worker)
        assert len(Campaign(BOUNDS, path=path).pending) == 1
    finally:
        os.close(reader)
        os.close(writer)
