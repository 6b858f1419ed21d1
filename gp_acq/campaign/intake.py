"""From what a user or a simulator gives, through the reader, to the outcomes of runs."""

from typing import Any, NamedTuple

from torch import Tensor

from gp_acq._checks import warn_user
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.matching import NEAR
from gp_acq.campaign.keeping.runs import Outcome, outcomes_of
from gp_acq.reading import Results, read_results, read_runs
from gp_acq.reading.results import Context


class Intake(NamedTuple):
    """Reads results for a ledger, and warns of those that may be mistakes."""

    ledger: Ledger

    def tell(self, X: Any, Y: Any, replicate: bool, **more: Any) -> None:
        """Record what a user gave to a campaign's `tell`."""
        ledger = self.ledger
        batch = read_runs(X, Y, ledger.domain, ledger.names, ledger.num_outputs, **more)
        if len(batch.X) == 0:
            return
        outcomes = self._outcomes(batch.results)
        self._warn_if_outside(batch.X)
        blank = sum(outcome.y is None for outcome in outcomes)
        if batch.from_sheet and blank:
            warn_user(
                f"{blank} of these rows have no result, and are recorded as failed. Leave out "
                "those that are not yet run. A result that is told later replaces the failure."
            )
        ledger.tell(batch.X, outcomes, batch.names, replicate)

    def returned(self, k: int, **keywords: Any) -> list[Outcome]:
        """The outcomes of `k` runs from what the simulator gave."""
        ledger, names = self.ledger, self.ledger.names
        context = Context(k, names.of_inputs(ledger.domain), names.outputs, ledger.num_outputs)
        results = read_results(context, **keywords)
        outcomes = self._outcomes(results)
        ledger.names = names._replace(outputs=results.names)
        return outcomes

    def _outcomes(self, results: Results) -> list[Outcome]:
        rules = self.ledger.rules
        if results.Yvar is not None and rules.noise_is_set:
            raise ValueError(
                "The campaign has a fixed noise or a varying one. Leave out either that or Yvar."
            )
        outcomes = outcomes_of(results)
        if not rules.partial and any(None in (outcome.y or ()) for outcome in outcomes):
            warn_user(
                "Some runs lack one output and have another. They count as failed, and what they "
                "have is kept in `runs`. To use it, give a Campaign or its load() partial=True."
            )
        return outcomes

    def _warn_if_outside(self, X: Tensor) -> None:
        domain, X = self.ledger.domain, self.ledger.tensor(X.tolist())
        nearest_valid = domain.to_unit(domain.on_levels(X)).clamp(0, 1)
        is_outside = ((domain.to_unit(X) - nearest_valid).abs() > NEAR).any(1)
        if count := int(is_outside.sum()):
            warn_user(
                f"{count} of these points lie outside the domain's bounds or constraints. They are "
                "used, but check their units and the order of their inputs."
            )
