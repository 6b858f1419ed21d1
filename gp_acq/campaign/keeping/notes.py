"""What a campaign keeps beside its runs, so that it can go on where it stopped."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from gp_acq._files import Record
from gp_acq.emulator.fit import Surprises


@dataclass
class Step:
    """An entry of the history: a fit to `n` results, and the times that went with it."""

    n: int
    loo_error: float | None
    fit_seconds: float
    ask_seconds: float
    run_seconds: float


@dataclass(frozen=True)
class FitState:
    """The last fit.

    Attributes:
        outputs: Each output's or component's values, as `Fitted` stores them. Empty if no fit is.
        basis: The components, which stay as they are between choices of the structure.
        surprises: Those of recent predictions.
        seen: The number of results in the fit,
        tuned: and when its values were last found,
        chosen: and its structure.
    """

    outputs: Sequence[Record] = ()
    basis: Record | None = None
    surprises: Surprises = ()
    seen: int = 0
    tuned: int = 0
    chosen: int = 0


class Streak(NamedTuple):
    """The error has been below the `target` ever since there were so many results."""

    target: float
    since: int


class Memory(NamedTuple):
    """The file's section `fit`. It can be dropped, and then all is learned afresh."""

    fit: FitState = FitState()
    below: Streak | None = None

    def stored(self) -> Record:
        """As JSON data."""
        if not self.fit.outputs:
            return {}
        entries = vars(self.fit) | {"below": self.below}
        return {name: value for name, value in entries.items() if value is not None}

    @classmethod
    def restored(cls, stored: Record) -> Self:
        """From what `stored` gave."""
        fit = FitState(**{name: value for name, value in stored.items() if name != "below"})
        return cls(fit, Streak(*stored["below"]) if stored.get("below") else None)
