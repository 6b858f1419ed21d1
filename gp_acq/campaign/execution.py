"""Calling the simulator, in this process or on an executor, and recording what comes back."""

import time
import traceback
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor
from tqdm import tqdm

from gp_acq.campaign.ledger import Ledger
from gp_acq.campaign.runs import Outcome, Run, failure


class Goal(NamedTuple):
    """When a call of `run` is complete.

    Attributes:
        reached: How much of the `total` is there.
        room: How many more runs may start, given those under way.
    """

    total: float
    unit: str
    reached: Callable[[], float]
    room: Callable[[list[Run]], int]

    def bar(self, shown: bool) -> tqdm:
        """A progress bar towards the goal."""
        layout = "{l_bar}{bar}| {n:.6g}/{total:.6g} {unit} [{elapsed}<{remaining}{postfix}]"
        return tqdm(
            total=self.total,
            initial=min(self.reached(), self.total),
            unit=self.unit,
            bar_format=layout,
            miniters=0,
            disable=not shown,
        )


class Reply(NamedTuple):
    """What one call of the simulator returned, or else the traceback of what it raised."""

    value: Any
    error: str | None
    seconds: float | None


def call(simulator: Callable[..., Any], arguments: tuple[Tensor, ...], token: str = "") -> Reply:
    """Call the simulator. Errors come back as text, since not all exceptions can be pickled.

    Dask takes calls with equal arguments for one; a unique `token` keeps replicates apart.
    """
    start = time.perf_counter()
    try:
        value, cause = simulator(*arguments), None
    except Exception as error:
        frames = error.__traceback__ and error.__traceback__.tb_next
        value, cause = None, "".join(traceback.format_exception(type(error), error, frames)).strip()
    return Reply(value, cause, time.perf_counter() - start)


def as_executor(executor: Any) -> Executor | None:
    """Return `executor`, or the one that belongs to a Dask `Client`."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return executor


@dataclass
class Runner:
    """One call of a campaign's `run`.

    Attributes:
        next_runs: Given a limit and the runs under way, the pending runs to start; none to stop.
        read: Turns `tell`'s keywords for `k` runs into their outcomes.
        report: Called after each change.
    """

    simulator: Callable[..., Any]
    ledger: Ledger
    next_runs: Callable[[int, list[Run]], list[Run]]
    read: Callable[..., list[Outcome]]
    report: Callable[[], None]
    max_failures: int
    call: str | None = None
    timeout: float | None = None
    failures_in_a_row: int = 0

    def in_batches(self, q: int) -> None:
        """Call the simulator here, on up to `q` points at a time."""
        while runs := self.next_runs(q, []):
            self._batch(runs)

    def in_parallel(self, q: int, executor: Executor) -> None:
        """Keep `q` runs under way, and choose the next as each one ends."""
        running: dict[Future[Reply], Run] = {}
        problem: Exception | None = None
        try:
            while True:
                try:
                    for future in [future for future in running if future.done()]:
                        self._collect(running.pop(future), future)
                    if problem is None and len(running) < q:
                        # One at a time, so that no worker waits for the others' points.
                        for run in (runs := self.next_runs(1, list(running.values()))):
                            task = self.simulator, self._arguments([run]), uuid.uuid4().hex
                            running[executor.submit(call, *task)] = run
                        if runs:
                            continue
                except Exception as error:  # Runs under way are paid for: see them in first.
                    problem = problem or error
                if not running:
                    break
                # Windows cannot interrupt a wait that has no timeout.
                while not any(future.done() for future in running):
                    wait(running, 1.0, FIRST_COMPLETED)
        finally:  # After an interrupt, keep what has ended. The rest stays pending.
            for future, run in running.items():
                if not future.cancel() and future.done() and future.exception() is None:
                    self._record([run], future.result())
        if problem is not None:
            raise problem

    def _batch(self, runs: list[Run]) -> None:
        reply = call(self.simulator, self._arguments(runs))
        # One bad point must not condemn the others, unless a second try would spend the budget.
        if reply.error and len(runs) > 1 and runs[0].time is None:
            for run in runs:
                self._batch([run])
        else:
            self._record(runs, reply)
            self._check_failures()

    def _collect(self, run: Run, future: Future[Reply]) -> None:
        try:
            reply = future.result()
        except Exception as error:
            # Dask gives up on a task that has killed several workers. Any other error is the
            # executor's own, and says nothing about the point.
            if type(error).__name__ != "KilledWorker":
                raise RuntimeError(
                    f"The executor gave no result for run {run.id}: {error!r}. Unfinished runs "
                    "stay pending, and run() takes them up again. If one of them kills its "
                    "worker, tell NaN for it."
                ) from error
            reply = Reply(None, f"KilledWorker: {error}", None)
        self._record([run], reply)
        self._check_failures()

    def _arguments(self, runs: list[Run]) -> tuple[Tensor, ...]:
        X = self.ledger.points(runs)
        return (X,) if runs[0].time is None else (X, self.ledger.tensor([run.time for run in runs]))

    def _record(self, runs: list[Run], reply: Reply) -> None:
        try:
            results = self._results(runs, reply)
        except (TypeError, ValueError) as error:
            cause = f"The simulator returned {reply.value!r:.200}, which cannot be used. {error}"
            if not self.ledger.having("done"):  # It has never worked, so the point is not at fault.
                raise ValueError(cause) from None
            results = self._results(runs, reply._replace(error=cause))
        try:
            self.ledger.commit(results)
        except Exception as error:
            error.add_note(f"These results could not be saved: {results}")
            raise
        for run in results:
            self.failures_in_a_row = self.failures_in_a_row + 1 if run.error else 0
        self.report()

    def _results(self, runs: list[Run], reply: Reply) -> list[Run]:
        if reply.error:
            outcomes = [failure(reply.error)] * len(runs)
        else:
            keywords = reply.value if isinstance(reply.value, Mapping) else {"Y": reply.value}
            outcomes = self.read(len(runs), **keywords)
        seconds = reply.seconds and round(reply.seconds / len(runs), 6)
        results = [
            replace(run, seconds=seconds, **outcome)
            for run, outcome in zip(runs, outcomes, strict=True)
        ]
        self.ledger.check(results)
        return results

    def _check_failures(self) -> None:
        if self.failures_in_a_row >= self.max_failures:
            last = self.ledger.having("failed")[-1]
            raise RuntimeError(
                f"{self.failures_in_a_row} runs in a row failed, so the campaign stopped. Mend the "
                "simulator or raise max_failures, and call run() again; cancel(campaign.failed) "
                f"frees the failed points. The last, at {list(last.x)}, gave:\n{last.error}"
            )
