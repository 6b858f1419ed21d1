"""Keeping some runs under way on an executor."""

from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import suppress
from typing import Protocol

from gp_acq.campaign.keeping.runs import Run
from gp_acq.campaign.running.calling import Reply, Task

NextRuns = Callable[[int, list[Run]], list[Run]]
"""Given a limit and the runs under way, the pending runs to start, or none to stop."""


class Work(Protocol):
    """Makes the call for some runs, and takes its reply."""

    def task(self, runs: list[Run], pooled: bool) -> Task: ...
    def record(self, runs: list[Run], reply: Reply) -> None: ...


class Dispatcher:
    """Keeps `q` runs under way, and asks for the next as each one ends."""

    def __init__(self, executor: Executor, q: int, next_runs: NextRuns, work: Work) -> None:
        self._executor, self._q, self._next_runs, self._work = executor, q, next_runs, work
        self._running: dict[Future[Reply], Run] = {}
        # Dask blames every task of a worker that dies. Those that had company run again alone.
        self._accompanied: set[int] = set()
        self._suspects: list[Run] = []

    def keep_busy(self) -> None:
        """Until no run is left. After an error, those under way are seen in: they are paid for."""
        problem: Exception | None = None
        try:
            while True:
                try:
                    self._collect()
                    if problem is None and self._start_one():
                        continue
                except Exception as error:
                    problem = problem or error
                if not self._running:
                    break
                self._wait()
        finally:
            self._salvage()
        if problem is not None:
            raise problem

    def _start_one(self) -> bool:
        """One at a time, so that no worker waits for the others' points."""
        if len(self._running) >= (1 if self._suspects else self._q):
            return False
        runs = self._suspects[:1] or self._next_runs(1, list(self._running.values()))
        for run in runs:
            task = self._work.task([run], pooled=isinstance(self._executor, ProcessPoolExecutor))
            self._running[self._executor.submit(task.perform)] = run
        if len(self._running) > 1:
            self._accompanied.update(run.id for run in self._running.values())
        return bool(runs)

    def _wait(self) -> None:
        while not any(future.done() for future in self._running):
            wait(self._running, 1.0, FIRST_COMPLETED)  # Windows cannot interrupt an endless wait.

    def _collect(self) -> None:
        for future in [future for future in self._running if future.done()]:
            run = self._running.pop(future)
            self._suspects = [other for other in self._suspects if other.id != run.id]
            if run.id in self._accompanied and _was_killed(future):
                self._accompanied.remove(run.id)
                self._suspects.append(run)
            else:
                self._work.record([run], _reply(future, run))

    def _salvage(self) -> None:
        """After an interrupt, keep the results that are in. All other runs stay pending.

        Ctrl-C also reaches the programs that runs are waiting for, so a failure says nothing now.
        """
        for future, run in self._running.items():
            if future.cancel() or not future.done() or future.exception() is not None:
                continue
            if future.result().has_result:
                with suppress(Exception):  # What cannot be saved is added to the error.
                    self._work.record([run], future.result())


def _reply(future: Future[Reply], run: Run) -> Reply:
    try:
        return future.result()
    except Exception as error:
        if _was_killed(future):
            return Reply(error=f"KilledWorker: {error}")
        # Any other error is the executor's own, and says nothing about the point.
        frozen = ", or freezes it past the timeout" if isinstance(error, BrokenExecutor) else ""
        raise RuntimeError(
            f"The executor gave no result for run {run.id}: {error!r}. Unfinished runs stay "
            f"pending, and run() takes them up again. If one of them kills its worker{frozen}, "
            "tell NaN for it."
        ) from error


def _was_killed(future: Future[Reply]) -> bool:
    """Whether Dask gave up on the task because its workers kept dying."""
    return not future.cancelled() and type(future.exception()).__name__ == "KilledWorker"
