"""Keeping runs going, in this process or on an executor, and recording what comes back."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple, Self

from gp_acq._checks import as_count, as_number
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.runs import Outcome, Run
from gp_acq.campaign.running.calling import Reply, Task, unusable
from gp_acq.campaign.running.convention import Convention
from gp_acq.campaign.running.parallel import Dispatcher, NextRuns


class Manner(NamedTuple):
    """How to run. All but the last are keywords of `run`."""

    q: int
    executor: Executor | None
    call: str | None
    timeout: float | None
    max_failures: int
    retries: bool = True
    """Whether the runs of a batch that raises are tried again alone, which costs them twice."""

    @classmethod
    def checked(
        cls, q: int, executor: Any, call: str | None, timeout: float | None, max_failures: int
    ) -> Self:
        """From what a user gave. A Dask `Client` stands for its executor."""
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{executor!r}."
            )
        if timeout is not None:
            timeout = as_number(timeout, "timeout", positive=True)
        return cls(
            as_count(q, "q"), executor, call, timeout, as_count(max_failures, "max_failures")
        )


class Miscalled(ValueError, RuntimeError):
    """Every run failed as one does whose simulator is written for another call."""


class Runner:
    """One call of a campaign's `run`.

    Args:
        simulator: The user's.
        manner: How to run it.
        ledger: Where results go.
        next_runs: Says which to start.
        read: Turns `tell`'s keywords for `k` runs into their outcomes.
        report: Called after each change.
    """

    def __init__(
        self,
        simulator: Callable[..., Any],
        manner: Manner,
        ledger: Ledger,
        next_runs: NextRuns,
        read: Callable[..., list[Outcome]],
        report: Callable[[], None],
    ) -> None:
        if not callable(simulator):
            raise TypeError(f"simulator must be a function of k x d points, not {simulator!r}.")
        self._simulator, self._manner, self._ledger = simulator, manner, ledger
        self._next_runs, self._read, self._report = next_runs, read, report
        self._convention = Convention(simulator, manner.call, ledger)
        self._failures_in_a_row = 0
        self._miscalled: list[Run] = []  # As they were before they failed.
        self._unsaved: list[Run] = []

    def run(self) -> None:
        """Go on until there are no more runs to start. Whatever is raised, no result is lost."""
        executor = self._manner.executor
        try:
            if executor is None:
                self._in_batches()
            else:
                Dispatcher(executor, self._manner.q, self._next_runs, self).keep_busy()
        except _TooManyFailures as failures:
            stop = self._stop(*failures.args)
            self._save_the_rest(stop)
            raise stop from None
        except BaseException as error:
            self._save_the_rest(error)
            raise
        if self._all_miscalled():  # They used up the budget or the pool.
            raise self._stop(len(self._miscalled))

    def task(self, runs: list[Run], pooled: bool = False) -> Task:
        """The call for these runs. `pooled` says that it goes to a process pool."""
        domain, convention, X = self._ledger.domain, self._convention, self._ledger.points(runs)
        convention.check_signature()
        return Task(
            self._simulator,
            convention.call,
            rows=domain.values(X) if convention.call == "keywords" else X.tolist(),
            times=[run.time for run in runs if run.time is not None],
            names=domain.names,
            dtype=str(X.dtype).removeprefix("torch."),
            device=str(X.device),
            timeout=self._manner.timeout,
            pooled=pooled,
            probe=convention.may_take_one_point,
        )

    def record(self, runs: list[Run], reply: Reply) -> None:
        """Save what came of a call. It raises if the campaign should not go on."""
        convention = self._convention
        convention.check_reply(reply, len(runs))
        try:
            results = self._results(runs, reply)
        except (TypeError, ValueError) as error:
            cause = reply.unusable or unusable(reply.value, error)
            if not convention.has_worked:  # So the point is not at fault.
                raise ValueError(cause + convention.advice(reply, len(runs))) from None
            results = self._results(runs, reply._replace(error=cause))
        try:
            self._ledger.commit(results)
        except Exception:
            self._unsaved += results
            raise
        for run in results:
            self._failures_in_a_row = self._failures_in_a_row + 1 if run.error else 0
            convention.proven |= not run.error
        if reply.miscalled:
            self._miscalled += runs
        self._report()
        convention.give_warnings()  # Only now, so that a filter that raises them loses no result.
        if self._failures_in_a_row >= self._manner.max_failures:
            raise _TooManyFailures(self._failures_in_a_row)

    def _in_batches(self) -> None:
        while runs := self._next_runs(self._manner.q, []):
            while runs:
                k = self._convention.batch_size(len(runs))
                self._batch(runs[:k])
                runs = runs[k:]

    def _batch(self, runs: list[Run]) -> None:
        reply = self.task(runs).perform()
        # One bad point must not condemn the others.
        if reply.error and len(runs) > 1 and self._manner.retries:
            self._convention.check_reply(reply, len(runs))
            for run in runs:
                self._batch([run])
        else:
            self.record(runs, reply)

    def _results(self, runs: list[Run], reply: Reply) -> list[Run]:
        if reply.error:
            outcomes = [Outcome(error=reply.error)] * len(runs)
        elif reply.unusable:
            raise ValueError(reply.unusable)
        elif reply.value is None:
            outcomes = [Outcome(error="The simulator returned None.")] * len(runs)
        else:
            outcomes = self._read(len(runs), **self._convention.keywords(reply.value, len(runs)))
        seconds = reply.seconds and round(reply.seconds / len(runs), 6)
        pairs = zip(runs, outcomes, strict=True)
        results = [replace(run, seconds=seconds).updated(outcome) for run, outcome in pairs]
        self._ledger.check(results)
        return results

    def _save_the_rest(self, error: BaseException) -> None:
        if self._unsaved:
            try:
                self._ledger.commit(self._unsaved)
            except Exception:
                error.add_note(f"These results could not be saved: {self._unsaved}")

    def _all_miscalled(self) -> bool:
        return not self._convention.proven and 0 < self._failures_in_a_row == len(self._miscalled)

    def _stop(self, count: int) -> RuntimeError:
        """The error that ends it. Runs that say nothing of their points are pending again."""
        last, hint = self._ledger.having("failed")[-1], self._convention.hint()
        gave = f"The last, at {list(last.x)}, gave:\n{last.error}"
        if self._all_miscalled():
            self._ledger.commit(self._miscalled)
            return Miscalled(
                f"{count} runs in a row failed, and none gave a result. {hint} The runs stay "
                f"pending. If their points are at fault, tell NaN for them. {gave}"
            )
        advice = "" if self._convention.has_worked else f"{hint} "
        return RuntimeError(
            f"{count} runs in a row failed, so the campaign stopped. {advice}Mend the simulator or "
            "raise max_failures, and call run() again; cancel(campaign.failed) frees the failed "
            f"points. {gave}"
        )


class _TooManyFailures(Exception):
    """Ends the runs. What to say of it depends on those that are still under way."""
