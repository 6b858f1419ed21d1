"""Starting a campaign, or resuming it from its file with the same settings or with others."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from gp_acq._checks import warn_user
from gp_acq._files import Record
from gp_acq.campaign.keeping.file import CampaignFile
from gp_acq.campaign.keeping.ledger import Contents, Ledger
from gp_acq.campaign.keeping.moving import Move
from gp_acq.campaign.keeping.notes import Memory
from gp_acq.campaign.keeping.stored import Stored, read
from gp_acq.campaign.steering.encoding import decode, encode, is_external, is_same
from gp_acq.campaign.steering.pilot import Pilot
from gp_acq.campaign.steering.settings import Settings
from gp_acq.domains import Domain, Region

S = TypeVar("S", bound=Settings)
P = TypeVar("P", bound=Pilot[Any])


def open_campaign(
    kind: type[S],
    steer: Callable[[S, Ledger], P],
    keywords: Mapping[str, Any],
    path: str | os.PathLike[str] | Stored | None,
) -> P:
    """The pilot of the campaign at `path`, which is made if there is none.

    A path that is already `Stored` comes from `load`, which takes no lock and may change settings.
    """

    def pilot_of(settings: S, file: CampaignFile | None, contents: Contents) -> P:
        ledger = Ledger(settings.domain, settings.rules, settings.stored(), file, contents)
        return steer(settings, ledger)

    if isinstance(path, Stored):
        settings = kind.of(_with_open_ones(keywords, path))
        changed = _differing(path, settings)
        pilot = pilot_of(settings, path.file, _carried_over(path, settings, changed))
        if changed:
            pilot.try_out()
        return pilot

    file = None if path is None else CampaignFile(path)
    if file is None or not file.path.exists():
        pilot = pilot_of(kind.of(keywords), file, Contents())
        pilot.try_out()
        pilot.ledger.commit()
        return pilot

    stored = read(file.path, kind.kind)
    settings = kind.of(_with_open_ones(keywords, stored))
    if changed := _differing(stored, settings):
        raise _conflict(stored, settings.stored(), settings.domain, changed)
    stored.file.claim()
    return pilot_of(settings, stored.file, stored.contents)


def stored_keywords(stored: Stored, given: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's keywords for a stored campaign, with those `given` in their place."""
    given = dict(given)
    if "inside" in given:
        given["domain"] = _same_region(stored, given.pop("inside"))
    kept = {name: value for name, value in stored.settings.items() if name not in (*given, "kind")}
    if missing := [name for name, value in kept.items() if is_external(value)]:
        again = ", ".join(f"{name}=..." for name in missing)
        raise ValueError(
            f"A file cannot hold code, so {stored.file.path} lacks the campaign's "
            f"{' and '.join(missing)}. Pass the same again: load(path, {again})."
        )
    with stored.file.parsing():
        return {name: decode(value) for name, value in kept.items()} | given


def _same_region(stored: Stored, inside: Callable[..., Any]) -> Region:
    if stored.settings["domain"]["type"] != "Region":
        raise ValueError(
            f"inside is for a Region, but the domain in {stored.file.path} is not one."
        )
    region = Region(stored.domain.bounds, inside)
    if not is_same(stored.settings["domain"], region.stored()):
        raise _conflict(stored, {"domain": region.stored()}, region, ["domain"])
    return region


def _with_open_ones(keywords: Mapping[str, Any], stored: Stored) -> dict[str, Any]:
    """A seed or a size of the start that is left open is the file's."""
    left_open = [name for name in ("seed", "n_init") if keywords[name] is None]
    return dict(keywords) | {name: stored.settings[name] for name in left_open}


def _differing(stored: Stored, settings: Settings) -> list[str]:
    theirs, ours = settings.completed(stored.settings), settings.stored()
    return [name for name in theirs | ours if not is_same(theirs.get(name), ours.get(name))]


def _carried_over(stored: Stored, settings: Settings, changed: list[str]) -> Contents:
    """What still holds under settings of which some have `changed`."""
    contents = stored.contents
    if not changed:
        return contents
    if "domain" in changed:
        contents = _move(stored, settings, changed).of(contents)
    # Whether the error is below a target depends on more than the fit, and is soon seen again.
    memory = (
        Memory(contents.memory.fit) if _has_same_recipe(stored, settings, changed) else Memory()
    )
    return contents._replace(memory=memory)


def _has_same_recipe(stored: Stored, settings: Settings, changed: list[str]) -> bool:
    old = {name: stored.settings[name] for name in changed if name in stored.settings}
    if any(map(is_external, old.values())):  # That code is gone, and may have meant anything.
        return False
    kept = {name: value for name, value in settings.keywords().items() if name not in changed}
    try:
        before = settings.of(kept | {name: decode(value) for name, value in old.items()})
    except (LookupError, TypeError, ValueError):  # The change mends a damaged setting.
        return False
    return is_same(encode(before.recipe), encode(settings.recipe))


def _move(stored: Stored, settings: Settings, changed: list[str]) -> Move:
    move, measure = (
        Move(stored.domain, settings.domain, stored.contents.names.inputs),
        settings.measure,
    )
    is_by_position = measure is not None and not measure.names
    if is_by_position and "measure" not in changed and not move.keeps_coordinates:
        raise ValueError(
            "The new domain has its inputs or labels in another order, which the stored measure "
            "does not follow. Keep the order, with new labels last, or pass a new measure."
        )
    if is_external(stored.settings["domain"]):
        warn_user(
            f"This domain has another shape than the one in {stored.file.path}. The campaign goes "
            "on in the new one. If you meant the same, check its function."
        )
    return move


def _conflict(stored: Stored, ours: Record, domain: Domain, names: list[str]) -> ValueError:
    differences = []
    for name in names:
        if name == "domain":
            differences.append(_domain_difference(stored, domain))
        else:
            theirs = stored.settings.get(name)
            differences.append(
                f"{name} is {_shown(theirs)} in the file, but {_shown(ours.get(name))} here"
            )
    return ValueError(
        f"The settings conflict with those of the campaign in {stored.file.path}, which was left "
        f"as it is: {'; '.join(differences)}. Pass the same settings, or choose another path. To "
        "change one on purpose, use load(path, name=value)."
    )


def _shown(setting: object) -> str:
    if isinstance(setting, dict) and "type" in setting and not is_external(setting):
        return repr(decode(setting))
    return repr(setting)


def _domain_difference(stored: Stored, ours: Domain) -> str:
    theirs, kind = stored.domain, stored.settings["domain"]["type"]
    if kind != type(ours).__name__:
        return f"domain is a {kind} in the file, but a {type(ours).__name__} here"
    old, new = (each.names or each.columns or each.dim for each in (theirs, ours))
    if old != new:
        return f"domain is of the inputs {old} in the file, but of {new} here"
    names = stored.contents.names.of_inputs(ours)
    inputs = zip(names, theirs.described(), ours.described(), strict=True)
    changes = [f"{name} is {a} in the file, but {b} here" for name, a, b in inputs if a != b]
    if changes:
        return f"domain is another: {', and '.join(changes)}"
    return "domain is another, with the same ranges but other constraints, points or shape"
