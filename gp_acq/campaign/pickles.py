"""Campaigns that were pickled before they had a pilot."""

from typing import Any

from gp_acq.campaign.keeping.ledger import Contents, Ledger
from gp_acq.campaign.keeping.notes import Memory, Step
from gp_acq.campaign.steering.pilot import Pilot
from gp_acq.campaign.steering.settings import Settings
from gp_acq.reading import Names


class Remains:
    """Stands in for a class or a function that is gone, and takes on its attributes."""


def pilot_of_release(
    kind: type[Settings], steer: type[Pilot[Any]], state: dict[str, Any]
) -> Pilot[Any]:
    """Take the parts of such a campaign out of its `state`, and make a pilot of them."""
    old = vars(state.pop("_ledger"))
    learner = vars(state.pop("_learner", Remains()))
    keywords = {name: value for name, value in state.pop("_settings").items() if name != "kind"}
    for gone in "_options", "_emulator", "_plan":
        state.pop(gone, None)

    settings = kind.of(keywords)
    contents = Contents(
        runs=list(old["runs"].values()),
        names=old.get("names", Names()),
        history=[Step(**entry) for entry in old["history"]],
        memory=Memory.restored(old.get("fit", {})),
    )
    pilot = steer(
        settings, Ledger(settings.domain, settings.rules, settings.stored(), old["file"], contents)
    )
    pilot.learner.fit, pilot.learner.held = learner.get("fit"), learner.get("held", ())
    return pilot
