"""Runs that take too long."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import pytest

from gp_acq import Campaign
from gp_acq.campaign.running import timeouts
from tests.campaign.simulators import BOUNDS, forks, wave

EXECUTORS = [
    nullcontext,
    partial(ThreadPoolExecutor, 1),
    pytest.param(lambda: ProcessPoolExecutor(1, multiprocessing.get_context("fork")), marks=forks),
]


@pytest.fixture
def campaign():
    return Campaign(BOUNDS, seed=0)


def loops(bad, x):
    while x[0] == bad:
        pass
    time.sleep(0.15)
    return x[0]


def freezes(x):
    return sum(range(10**15))  # Holds the GIL.


@pytest.mark.parametrize("executor", EXECUTORS)
def test_a_hung_run_fails_and_those_queued_behind_it_do_not(campaign, executor):
    simulator = partial(loops, campaign.ask()[0, 0].item())
    handler = signal.getsignal(signal.SIGINT)
    with executor() as pool:
        campaign.run(simulator, 4, q=4, executor=pool, call="point", timeout=0.5, progress=False)
    assert (len(campaign.X), len(campaign.failed)) == (4, 1)
    assert any("after 0.5 s, and was stopped" in run.get("error", "") for run in campaign.runs)
    assert "gp_acq run" not in [thread.name for thread in threading.enumerate()]
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_batch_gets_the_time_of_all_its_runs(campaign):
    sizes = []

    def simulator(X):
        sizes.append(len(X))
        time.sleep(0.4)
        return wave(X)

    campaign.run(simulator, 5, q=5, call="tensor", timeout=0.3, progress=False)
    assert sizes == [5]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("command", ["exec sleep 20", "sleep 20; true"])
def test_a_program_that_the_run_waits_for_is_killed(campaign, command):
    reader, writer = os.pipe()
    simulator = lambda X: subprocess.run(command, shell=True, stdout=writer)  # noqa: E731
    start = time.monotonic()
    with pytest.raises(RuntimeError, match="was stopped"):
        campaign.run(simulator, 1, timeout=0.3, max_failures=1, progress=False)
    os.close(writer)
    with open(reader) as output:
        assert output.read() == "" and time.monotonic() - start < 15


@forks
def test_a_run_that_cannot_be_stopped_does_not_hold_up_the_exit(campaign):
    def main():
        with pytest.warns(UserWarning, match="background"), ThreadPoolExecutor(1) as pool:
            options = {"executor": pool, "timeout": 0.05, "max_failures": 2, "progress": False}
            with pytest.raises(RuntimeError, match=r"(?s)2 runs in a row.*could not be stopped"):
                campaign.run(lambda X: time.sleep(60), 1, **options)

    process = multiprocessing.get_context("fork").Process(target=main)
    process.start()
    process.join(30)
    assert process.exitcode == 0


@forks
def test_a_frozen_worker_of_a_pool_ends_the_campaign_with_an_error(campaign, monkeypatch):
    monkeypatch.setattr(timeouts, "_LAST_RESORT", 0.2)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(RuntimeError, match="freezes it past the timeout"),
    ):
        campaign.run(freezes, 1, executor=pool, timeout=0.1, progress=False)
    assert len(campaign.pending) == 1


def test_an_interrupt_still_interrupts(campaign):
    def simulator(X):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        campaign.run(simulator, 1, timeout=5, progress=False)
    assert len(campaign.pending) == 1
