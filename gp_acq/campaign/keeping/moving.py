"""Taking a campaign's runs along to a domain with the same inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch

from gp_acq._checks import warn_user
from gp_acq.campaign.keeping.ledger import Contents
from gp_acq.campaign.keeping.runs import Run, Vector
from gp_acq.domains import Domain
from gp_acq.domains.measure import input_order

T = TypeVar("T")


class Move:
    """From the `old` domain to the `new`. Inputs are matched by name, and categories by label."""

    def __init__(self, old: Domain, new: Domain, known: tuple[str, ...] | None) -> None:
        if old.dim != new.dim:
            raise ValueError(
                f"The campaign has {old.dim} inputs, but this domain has {new.dim}. It can go on "
                "with other ranges or more labels. For other inputs, start a new campaign, and "
                "tell it this one's to_frame() with their columns."
            )
        self._old, self._new, self._names = old, new, old.names or known or old.columns
        places = input_order(new, self._names, "domain")
        self._sources = [places.index(j) for j in range(new.dim)]

    @property
    def keeps_coordinates(self) -> bool:
        """Whether every point of the old domain is the same tensor in the new."""
        old, new = self._old.categories, self._new.categories
        same_indices = old.keys() == new.keys() and all(
            list(new[j])[: len(labels)] == list(labels) for j, labels in old.items()
        )
        return same_indices and self._sources == sorted(self._sources)

    def of(self, contents: Contents) -> Contents:
        """With every run in the new domain's terms."""
        runs = list(map(self._moved, contents.runs))
        pending = [run.x for run in runs if run.status == "pending"]
        X = self._new.bounds.new_tensor(pending).view(-1, self._new.dim)
        if outside := int((~self._new.contains(X)).sum()):
            warn_user(
                f"{outside} pending runs lie outside the new domain. They stay pending, and run() "
                "would take them up. Cancel any that should not be made."
            )
        inputs = self._in_order(self._names) if self._names and not self._new.names else None
        return contents._replace(runs=runs, names=contents.names._replace(inputs=inputs))

    def _moved(self, run: Run) -> Run:
        try:
            x, asked = self._point(run.x), run.asked and self._point(run.asked)
        except ValueError as error:
            cause = str(error).removeprefix("In row 0 (counting from 0), column ")
            raise ValueError(
                f"Run {run.id} has no place in the new domain. For the input {cause} Every run is "
                "kept, so keep its value in the domain."
            ) from None
        dy = run.dy and tuple(row and self._in_order(row) for row in run.dy)
        return replace(run, x=x, asked=asked, dy=dy)

    def _point(self, x: Vector) -> Vector:
        values = self._old.values(torch.tensor([x], dtype=torch.float64, device="cpu"))[0]
        columns = [[value] for value in self._in_order(values)]
        return tuple(map(float, self._new.numbers(columns, rows=[0])[0]))

    def _in_order(self, by_input: Sequence[T]) -> tuple[T, ...]:
        return tuple(by_input[j] for j in self._sources)
