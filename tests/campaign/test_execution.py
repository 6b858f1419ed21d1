"""Running a simulator: failures, interruptions, executors and killed processes."""

import itertools
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch

from benchmarks.speed import durability
from gp_acq import Campaign
from tests.campaign.simulators import BOUNDS, forks, wave


def fragile(X):
    if (X[:, 0] > 1.25).any():
        raise ArithmeticError("diverged")
    return wave(X).masked_fill(X[:, 1] > 2.5, torch.nan)


def fatal(X):
    os._exit(1)


@pytest.fixture
def campaign(tmp_path):
    return Campaign(BOUNDS, seed=0, path=tmp_path / "campaign.json")


@pytest.mark.parametrize(("q", "noise"), [(1, None), (3, None), (1, 1.0)])
def test_failed_runs_are_recorded_and_avoided(q, noise):
    campaign = Campaign(BOUNDS, seed=0, noise=noise)
    campaign.run(fragile, 14, q=q, progress=False)
    assert torch.equal(campaign.Y[:, 0], wave(campaign.X))
    assert len(campaign.X) == 14
    for run in campaign.runs:
        cause = "ArithmeticError: diverged" if run["x"][0] > 1.25 else "NaN"
        assert (cause in run.get("error", "")) == (run["x"][0] > 1.25 or run["x"][1] > 2.5)
    assert torch.pdist(campaign.failed).min() > 0.03  # 1% of the range.


def test_many_failures_in_a_row_stop_it_with_the_cause(campaign):
    with pytest.raises(RuntimeError, match=r"(?s)3 runs in a row.*ZeroDivisionError"):
        campaign.run(lambda X: 1 / 0, 5, max_failures=3, progress=False)
    campaign.run(wave, 5, progress=False)
    assert (len(campaign.X), len(campaign.failed)) == (5, 3)


@pytest.mark.parametrize("value", [[[1.0], [2.0]], {"Y": 1.0, "times": 1.0}, "done"])
def test_an_unusable_output_is_an_error_at_first_and_later_a_failure(campaign, value):
    with pytest.raises(ValueError, match="cannot be used"):
        campaign.run(lambda X: value, 3, progress=False)
    assert (len(campaign.pending), len(campaign.failed)) == (1, 0)
    values = iter([1.0, value, 2.0, 3.0])
    campaign.run(lambda X: next(values), 3, progress=False)
    assert (len(campaign.X), len(campaign.failed)) == (3, 1)


def test_an_interrupted_run_is_taken_up_again(campaign, tmp_path):
    seen = []

    def interrupted(X):
        seen.append(X.clone())
        if len(seen) == 3:
            raise KeyboardInterrupt
        return wave(X) + X.zero_()[:, 0]  # A simulator may overwrite its argument.

    with pytest.raises(KeyboardInterrupt):
        campaign.run(interrupted, 4, progress=False)
    resumed = Campaign(BOUNDS, path=tmp_path / "campaign.json")
    for _ in range(2):
        resumed.run(interrupted, 4, progress=False)
    assert torch.equal(resumed.X, torch.cat(seen)[[0, 1, 2, 4]])
    assert torch.equal(seen[2], seen[3]) and len(seen) == 5


@pytest.mark.parametrize("killed", [lambda: 1 / 0, lambda: None, lambda: {"lift": torch.nan}])
def test_runs_whose_programs_die_of_the_same_interrupt_stay_pending(campaign, killed):
    class Interrupted(ThreadPoolExecutor):
        """Ctrl-C comes with the fourth run, and the others end before that is noticed."""

        count = 0

        def submit(self, task):
            self.count += 1
            if self.count < 4:
                return super().submit(task)
            begun.wait(30)
            self.shutdown()
            raise KeyboardInterrupt

    begun = threading.Barrier(4)
    lucky = campaign.ask(4)[0]

    def simulator(X):
        begun.wait(30)
        return {"lift": 1.0} if torch.equal(X[0], lucky) else killed()

    with pytest.raises(KeyboardInterrupt):
        campaign.run(simulator, 4, q=4, executor=Interrupted(3), progress=False)
    assert (len(campaign.X), len(campaign.failed), len(campaign.pending)) == (1, 0, 3)


def test_a_slow_run_holds_up_no_other_and_is_avoided(campaign):
    calls, last_started = itertools.count(1), threading.Event()

    def simulator(X):
        call = next(calls)
        if call == 14:
            last_started.set()
        assert call != 11 or last_started.wait(120)
        return wave(X)

    with ThreadPoolExecutor(2) as pool:
        campaign.run(simulator, 14, q=2, executor=pool, progress=False)
    assert (len(campaign.X), len(campaign.runs)) == (14, 14)
    assert [run["id"] for run in campaign.runs].index(10) >= 12
    assert torch.pdist(campaign.X[-4:]).min() > 0.3


def test_runs_under_way_are_seen_in_before_it_stops(campaign):
    calls, stopped = itertools.count(), threading.Event()

    def simulator(X):
        if next(calls) > 0:
            return 1 / 0
        while len(campaign.failed) < 2:
            stopped.wait(0.01)
        return 1.0

    with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError, match="in a row"):
        campaign.run(simulator, 5, q=2, executor=pool, max_failures=2, progress=False)
    assert (len(campaign.X), len(campaign.pending)) == (1, 0)


@forks
@pytest.mark.parametrize("simulator", [fatal, lambda X: 1.0])
def test_an_executor_that_fails_condemns_no_point(campaign, simulator):
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.raises(RuntimeError, match=r"BrokenProcessPool|terminated abruptly|pickle"),
    ):
        campaign.run(simulator, 4, q=2, executor=pool, progress=False)
    assert len(campaign.pending) and not len(campaign.failed)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        campaign.run(wave, 4, q=2, executor=pool, progress=False)
    assert (len(campaign.X), len(campaign.runs)) == (4, 4)


@forks
@pytest.mark.slow
def test_dask_with_killed_workers(campaign, tmp_path):
    distributed = pytest.importorskip("distributed")
    from multiprocessing import forkserver

    import dask

    X = campaign.ask(2)
    marker = tmp_path / "killed"

    def simulator(x):
        """Kills its worker once at the first point, and always at the second."""
        if torch.equal(x[0], X[0]) and not marker.exists():
            marker.touch()
            os._exit(1)
        return os._exit(1) if torch.equal(x[0], X[1]) else x.prod(1)

    settings = {
        "distributed.scheduler.allowed-failures": 1,
        "distributed.worker.multiprocessing-method": "forkserver",
        "temporary-directory": str(tmp_path),
    }
    # Each new worker would otherwise spend seconds on imports.
    multiprocessing.set_forkserver_preload([*durability.PRELOAD, "distributed"])
    forkserver.ensure_running()
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        campaign.run(simulator, 2, executor=client, progress=False)
        campaign.run(simulator, 12, q=2, executor=client.get_executor(), progress=False)
    assert marker.exists() and torch.equal(campaign.X[0], X[0])
    assert torch.equal(campaign.failed, X[1:]) and "KilledWorker" in campaign.runs[1]["error"]
    assert len(campaign.X) == 12 and torch.equal(campaign.Y[:, 0], campaign.X.prod(1))


@forks
@pytest.mark.parametrize("loop", [durability.by_tell, durability.by_run])
def test_kill_9_loses_and_doubles_nothing(loop, tmp_path):
    told, lost, doubled = durability.kill_and_resume(loop, tmp_path / "campaign.json", 3, 0.05)
    assert told >= 3 and (lost, doubled) == (0, 0)


@forks
def test_kill_9_during_a_migration(tmp_path):
    audits = durability.kill_migrations(tmp_path / "campaign.json", 3)
    assert {audit[1:] for some in audits.values() for audit in some} == {(0, 0)}


@pytest.mark.parametrize("threads", [0, 2])
def test_sys_exit_is_a_failed_run(campaign, threads):
    calls = itertools.count()
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool if threads else None, "progress": False}
        campaign.run(lambda X: wave(X) if next(calls) else sys.exit(3), 2, **options)
    assert len(campaign.X) == 2 and "SystemExit: 3" in campaign.runs[0]["error"]


def test_a_full_disk_loses_no_finished_result(campaign, tmp_path):
    paid = []
    full = threading.Barrier(4, (tmp_path / ".campaign.json.tmp").mkdir)  # No save gets past it.

    def simulator(X):
        full.wait(30)
        paid.append(y := X.sum().item())
        return y

    with ThreadPoolExecutor(4) as pool, pytest.raises(OSError) as caught:
        campaign.run(simulator, 4, q=4, executor=pool, progress=False)
    assert len(paid) == 4 and all(repr(y) in caught.value.__notes__[0] for y in paid)


def with_graph(X):
    return wave(X) * torch.ones(1, requires_grad=True)


@forks
def test_a_pool_of_short_lived_workers_and_a_result_with_a_graph(campaign):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([*durability.PRELOAD, "distributed"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        campaign.run(with_graph, 2, executor=pool, progress=False)
    assert torch.equal(campaign.Y[:, 0], wave(campaign.X)) and len(campaign.X) == 2


@forks
def test_dask_with_two_threads_to_a_worker(campaign, tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    deadly, _, slow = campaign.ask(3)[:, 0].tolist()
    begun, deaths = tmp_path / "begun", tmp_path / "deaths"

    class Unreadable(float):
        def __reduce__(self):
            return int, ("not a number",)

    def simulator(x):
        if x[0] == deadly:
            while not begun.exists():
                time.sleep(0.01)
            deaths.touch()
            os._exit(1)
        begun.touch()
        while x[0] == slow or not deaths.exists():
            time.sleep(0.01)
        time.sleep(0.1)
        return Unreadable(x[0])

    settings = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.worker.multiprocessing-method": "forkserver",
        "temporary-directory": str(tmp_path),
    }
    multiprocessing.set_forkserver_preload([*durability.PRELOAD, "distributed"])
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        campaign.run(simulator, 2, q=2, executor=client, call="point", timeout=2, progress=False)
    causes = {run["id"]: run["error"].split(":")[0] for run in campaign.runs if "error" in run}
    assert causes == {0: "KilledWorker", 2: "Timeout"}
    assert len(campaign.X) == 2 and torch.equal(campaign.Y[:, 0], campaign.X[:, 0])
