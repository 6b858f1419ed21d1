"""When a call of `run` is complete, and how far it has come."""

import math
from typing import NamedTuple

from tqdm import tqdm

from gp_acq.campaign.keeping.costs import Costs
from gp_acq.campaign.keeping.runs import Run


class Goal(NamedTuple):
    """To have `n` results or to have spent the `budget`, whichever comes first."""

    costs: Costs
    n: float = math.inf
    budget: float = math.inf

    @property
    def has_budget(self) -> bool:
        """Whether it matters what runs cost."""
        return self.budget < math.inf

    def room(self, running: list[Run]) -> float:
        """How many more runs may start by their number, given those under way."""
        return self.n - len(self.costs.ledger.having("done")) - len(running)

    def left(self) -> float:
        """What new runs may cost. Those that are pending have been paid for."""
        return self.costs.left(self.budget)

    def bar(self, shown: bool) -> tqdm:
        """A progress bar towards the budget, or without one towards `n`."""
        layout = "{l_bar}{bar}| {n:.6g}/{total:.6g} {unit} [{elapsed}<{remaining}{postfix}]"
        return tqdm(
            total=self.budget if self.has_budget else self.n,
            initial=self._reached(),
            unit="spent" if self.has_budget else "runs",
            bar_format=layout,
            miniters=0,
            disable=not shown,
        )

    def show(self, bar: tqdm, **notes: float | None) -> None:
        """Bring the bar up to date, with those of the `notes` that have something to say."""
        bar.set_postfix({name: value for name, value in notes.items() if value}, refresh=False)
        bar.update(self._reached() - bar.n)

    def _reached(self) -> float:
        if self.has_budget:
            return min(self.costs.total("done", "failed"), self.budget)
        return min(len(self.costs.ledger.having("done")), self.n)
