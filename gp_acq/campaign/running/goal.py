"""When a call of `run` is complete, and how far it has come."""

from collections.abc import Callable
from typing import NamedTuple

from tqdm import tqdm

from gp_acq.campaign.keeping.runs import Run


class Goal(NamedTuple):
    """A `total` of some `unit`, such as runs or time.

    Attributes:
        reached: How much of it is there.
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

    def show(self, bar: tqdm, **notes: float | None) -> None:
        """Bring the bar up to date, with those of the `notes` that have something to say."""
        bar.set_postfix({name: value for name, value in notes.items() if value}, refresh=False)
        bar.update(min(self.reached(), self.total) - bar.n)
