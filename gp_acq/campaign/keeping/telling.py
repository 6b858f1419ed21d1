"""What each told row is: a repeat, an answer, the end of a failure, or a new run."""

from dataclasses import replace

import numpy as np

from gp_acq._checks import warn_user
from gp_acq.campaign.keeping.matching import NEAR, Matcher, Pairs
from gp_acq.campaign.keeping.runs import Outcome, Run, is_part_of, same

_SAME_FAILURE = 1e-3  # Of each range. A coarser rounding may as well be another run.


class Telling:
    """One call of `tell`.

    Attributes:
        repeats: The recorded results that rows merely repeat.
        owners: The runs that other rows belong to. The rest are new runs.
    """

    def __init__(self, matcher: Matcher, outcomes: list[Outcome], replicate: bool) -> None:
        self._matcher, self._outcomes, self._replicate = matcher, outcomes, replicate
        self._rows = range(len(outcomes))
        self.repeats: Pairs = {} if replicate else self._find_repeats()
        answers = matcher.asked(self._fresh_rows(), beside={})

        # What looks like a repeat is an answer, unless some row shows that old ones are told again.
        with_repeats = matcher.asked(list(self.repeats), beside=answers)
        if with_repeats.keys() >= self.repeats.keys():
            self.repeats, answers = {}, with_repeats
        self.owners = self._find_owners(answers)

    def results(self, next_id: int) -> list[Run]:
        """The runs to record. New ones are numbered from `next_id`."""
        found = []
        for row in self._fresh_rows():
            told, run = self._matcher.points[row], self.owners.get(row)
            if run is None:
                run, next_id = Run(next_id, "pending", told), next_id + 1
            elif not same(x := self._matcher.domain.settled(run.x, told), run.x):
                run = replace(run, x=x, asked=run.asked or run.x)
            found.append(run.updated(self._outcomes[row]))
        return found

    def warn(self) -> None:
        """Say where a row could have been meant otherwise."""
        if self.repeats:
            warn_user(
                f"{len(self.repeats)} of these results were told before, with the same inputs and "
                "outputs, and are not added again, even if they were retracted. If they are new "
                "runs, pass replicate=True."
            )
        new = [row for row in self._fresh_rows() if row not in self.owners]
        if not self._replicate:
            self._warn_of_corrections([row for row in new if self._outcomes[row].y])
        self._warn_of_whole_numbers(new)

    def _fresh_rows(self) -> list[int]:
        return [row for row in self._rows if row not in self.repeats]

    def _find_repeats(self) -> Pairs:
        found = self._matcher.pair(self._rows, "done", self._is_repeat, beside={})
        return self._matcher.pair(self._rows, "retracted", self._is_repeat, beside=found)

    def _find_owners(self, answers: Pairs) -> Pairs:
        matcher, rows, found = self._matcher, self._fresh_rows(), answers
        if not self._replicate:
            found = matcher.pair(rows, "done", self._completes, beside=found)
        found = matcher.pair(rows, "failed", matcher.is_at, beside=found)
        found = matcher.pair(rows, "pending", beside=found)
        results = [row for row in rows if self._outcomes[row].y]
        return matcher.pair(results, "failed", self._shortens, beside=found, within=_SAME_FAILURE)

    def _shortens(self, row: int, run: Run) -> bool:
        """Whether a row is a rounding of a point that has too many digits to have been typed."""
        typed = tuple(float(f"{x:.7g}") for x in run.x)
        return not same(typed, run.x) and self._matcher.is_rounded(row, run)

    def _is_repeat(self, row: int, run: Run) -> bool:
        told = self._outcomes[row]
        alike = is_part_of(
            (told.y, told.yvar, told.dy, told.time), (run.y, run.yvar, run.dy, run.time)
        )
        return told.y is not None and alike and self._matcher.settles_at(row, run)

    def _completes(self, row: int, run: Run) -> bool:
        return self._matcher.is_at(row, run) and run.is_completed_by(self._outcomes[row])

    def _warn_of_corrections(self, rows: list[int]) -> None:
        """A new result at the point of an old one that is not in this sheet may correct that."""
        in_sheet = self.repeats | self.owners
        found = self._matcher.pair(rows, "done", self._matcher.is_at, beside=in_sheet)
        rivals = {row: run for row, run in found.items() if row not in in_sheet}
        if not rivals:
            return
        cases = [
            f"{_shown(self._outcomes[row])} beside {_shown(run)} of run {run.id}"
            for row, run in list(rivals.items())[:5]
        ]
        ids = [run.id for run in rivals.values()]
        warn_user(
            f"{len(rivals)} of these rows are at the points of other results: {'; '.join(cases)}. "
            f"Both are kept, as replicates. If they are corrections, call retract({ids}). If they "
            "are new runs, replicate=True says so."
        )

    def _warn_of_whole_numbers(self, rows: list[int]) -> None:
        """New rows may be pending runs, but for continuous inputs that were made whole numbers."""
        domain, answered = self._matcher.domain, {run.id for run in self.owners.values()}
        pending = [run for run in self._matcher.runs if run.status == "pending"]
        asked = np.array([run.x for run in pending if run.id not in answered])
        if not rows or len(asked) == 0:
            return
        told = np.array([self._matcher.points[row] for row in rows])[:, None]
        gap, width = abs(told - asked), np.ptp(domain.bounds.tolist(), axis=0)
        made_whole = (told.round() == told) & (asked.round() != asked) & (gap < 1)
        made_whole &= domain.continuous
        alike = (made_whole | (gap <= NEAR * width)).all(2) & made_whole.any(2)
        if count := int(alike.any(1).sum()):
            warn_user(
                f"{count} of these points look like pending ones with an input rounded to a whole "
                "number. They are recorded as new runs, and those stay pending. Cancel them, or "
                "make that input a range in a Space."
            )


def _shown(result: Outcome | Run) -> str:
    y = result.y or ()
    return f"{y[0] if len(y) == 1 else list(y)!r:.80}"
