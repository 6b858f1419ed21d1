"""Keeping runs going, in this process or on an executor, and recording what comes back."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from tqdm import tqdm

from gp_acq._checks import as_number
from gp_acq.campaign.calling import Reply, Task, unusable
from gp_acq.campaign.convention import Convention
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
        call: How the simulator is called. `None` leaves that to the domain.
        timeout: The seconds for one run.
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
    _unsaved: list[Run] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if self.timeout is not None:
            self.timeout = as_number(self.timeout, "timeout", positive=True)
        self._convention = Convention(self.simulator, self.call, self.ledger)

    def in_batches(self, q: int) -> None:
        """Call the simulator here, on up to `q` points at a time."""
        with self._losing_nothing():
            while runs := self.next_runs(q, []):
                while runs:
                    k = self._convention.batch_size(len(runs))
                    self._batch(runs[:k])
                    runs = runs[k:]

    def in_parallel(self, q: int, executor: Executor) -> None:
        """Keep `q` runs under way, and choose the next as each one ends."""
        running: dict[Future[Reply], Run] = {}
        with self._losing_nothing():
            try:
                self._keep_busy(q, executor, running)
            finally:  # After an interrupt, keep what has ended. The rest stays pending.
                for future, run in running.items():
                    if not future.cancel() and future.done() and future.exception() is None:
                        with suppress(Exception):  # What cannot be saved is added to the error.
                            self._record([run], future.result())

    def _keep_busy(self, q: int, executor: Executor, running: dict[Future[Reply], Run]) -> None:
        problem: Exception | None = None
        pooled = isinstance(executor, ProcessPoolExecutor)
        # Dask blames every task of a worker that dies. Those that had company run again alone.
        accompanied: set[int] = set()
        suspects: list[Run] = []
        while True:
            try:
                for future in [future for future in running if future.done()]:
                    run = running.pop(future)
                    suspects = [other for other in suspects if other.id != run.id]
                    if run.id in accompanied and _killed(future):
                        accompanied.remove(run.id)
                        suspects.append(run)
                    else:
                        self._collect(run, future)
                if problem is None and len(running) < (1 if suspects else q):
                    # One at a time, so that no worker waits for the others' points.
                    for run in (runs := suspects[:1] or self.next_runs(1, list(running.values()))):
                        running[executor.submit(self._task([run], pooled).perform)] = run
                    if len(running) > 1:
                        accompanied.update(run.id for run in running.values())
                    if runs:
                        continue
            except Exception as error:  # Runs under way are paid for: see them in first.
                problem = problem or error
            if not running:
                break
            # Windows cannot interrupt a wait that has no timeout.
            while not any(future.done() for future in running):
                wait(running, 1.0, FIRST_COMPLETED)
        if problem is not None:
            raise problem

    @contextmanager
    def _losing_nothing(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self._unsaved:
                try:
                    self.ledger.commit(self._unsaved)
                except Exception:
                    error.add_note(f"These results could not be saved: {self._unsaved}")
            raise

    def _batch(self, runs: list[Run]) -> None:
        reply = self._task(runs).perform()
        # One bad point must not condemn the others, unless a second try would spend the budget.
        if reply.error and len(runs) > 1 and runs[0].time is None:
            self._convention.check_reply(reply, len(runs))
            for run in runs:
                self._batch([run])
        else:
            self._record(runs, reply)
            self._check_failures()

    def _collect(self, run: Run, future: Future[Reply]) -> None:
        try:
            reply = future.result()
        except Exception as error:
            # Any other error is the executor's own, and says nothing about the point.
            if not _killed(future):
                frozen = self.timeout and "BrokenProcessPool" in repr(error)
                raise RuntimeError(
                    f"The executor gave no result for run {run.id}: {error!r}. Unfinished runs "
                    "stay pending, and run() takes them up again. If one of them kills its "
                    f"worker{', or freezes it past the timeout' if frozen else ''}, tell NaN "
                    "for it."
                ) from error
            reply = Reply(error=f"KilledWorker: {error}")
        self._record([run], reply)
        self._check_failures()

    def _task(self, runs: list[Run], pooled: bool = False) -> Task:
        domain, convention, X = self.ledger.domain, self._convention, self.ledger.points(runs)
        times = None if runs[0].time is None else [run.time for run in runs]
        convention.check_signature(timed=times is not None)
        return Task(
            self.simulator,
            convention.call,
            rows=domain.values(X) if convention.call == "keywords" else X.tolist(),
            times=times,
            names=domain.names,
            dtype=str(X.dtype).removeprefix("torch."),
            device=str(X.device),
            timeout=self.timeout,
            pooled=pooled,
            probe=convention.wants_probe,
        )

    def _record(self, runs: list[Run], reply: Reply) -> None:
        self._convention.check_reply(reply, len(runs))
        try:
            results = self._results(runs, reply)
        except (TypeError, ValueError) as error:
            cause = reply.unusable or unusable(reply.value, error)
            if not self._convention.has_worked:  # So the point is not at fault.
                raise ValueError(cause + self._convention.advice(reply, len(runs))) from None
            results = self._results(runs, reply._replace(error=cause))
        try:
            self.ledger.commit(results)
        except Exception:
            self._unsaved += results
            raise
        for run in results:
            self.failures_in_a_row = self.failures_in_a_row + 1 if run.error else 0
            self._convention.proven |= not run.error
        self.report()
        # Only now, so that a filter that makes errors of warnings loses no result.
        while self._convention.warnings:
            warnings.warn(self._convention.warnings.pop(0), stacklevel=2)

    def _results(self, runs: list[Run], reply: Reply) -> list[Run]:
        if reply.error:
            outcomes = [failure(reply.error)] * len(runs)
        elif reply.unusable:
            raise ValueError(reply.unusable)
        elif reply.value is None:
            outcomes = [failure("The simulator returned None.")] * len(runs)
        else:
            keywords = self._convention.keywords(reply.value, len(runs), runs[0].time is not None)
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


def _killed(future: Future[Reply]) -> bool:
    """Whether Dask gave up on the task because its workers kept dying."""
    return not future.cancelled() and type(future.exception()).__name__ == "KilledWorker"
