"""A measure in the terms of the domain that it is for."""

from typing import Any

from gp_acq.domains.base import Domain
from gp_acq.domains.box import as_domain
from gp_acq.domains.last_level import AtLastLevel
from gp_acq.reading.names import may_go_in_order, numbered
from gp_acq.reading.table import Table


def as_measure(given: Any, domain: Domain, known: tuple[str, ...] | None = None) -> Domain:
    """What `given` stands for, with its inputs matched by name and its categories by label.

    `None` is the domain's own measure. `known` are the names that tables gave to its inputs. A
    measure that leaves out a fidelity lies on its last level.
    """
    measure = domain if given is None else as_domain(given)
    if measure is domain:
        return domain
    if domain.fidelity is not None and measure.dim == domain.dim - 1:
        return AtLastLevel(as_measure(measure, domain.fidelity.others), domain)
    if measure.dim != domain.dim:
        raise ValueError(f"measure has {measure.dim} inputs, but domain has {domain.dim}.")
    names = domain.names or known or domain.columns
    order = input_order(measure, names, "measure")
    if order != sorted(order):
        measure = measure.reordered(order)
    return measure.labelled_as(domain, named=names is not None)


def input_order(other: Domain, names: tuple[str, ...] | None, what: str) -> list[int]:
    """Where in `other` the inputs with these `names` are. Without names they keep their order."""
    header = Table(what, other.names or other.columns or (), ())
    wanted = names or numbered("x", other.dim)
    if all(map(header.has, wanted)):
        return header.places(wanted)
    if not names or not header.names or may_go_in_order(header.names, names, what):
        return list(range(other.dim))
    return header.places(wanted)  # Raises, and names the input that is missing.
