"""A measure in the terms of the domain that it is for."""

from collections.abc import Mapping
from typing import Any

from gp_acq.domains.base import Domain
from gp_acq.domains.box import as_domain
from gp_acq.domains.last_level import AtLastLevel
from gp_acq.domains.pool import Pool
from gp_acq.reading.containers import as_table, is_series, listed
from gp_acq.reading.names import may_go_in_order, numbered
from gp_acq.reading.points import expected_of_inputs, leaves_out, read_points
from gp_acq.reading.table import Table


def as_measure(given: Any, domain: Domain, known: tuple[str, ...] | None = None) -> Domain:
    """What `given` stands for, with its inputs matched by name and its categories by label.

    `None` is the domain's own measure. `known` are the names that tables gave to its inputs. A
    measure that leaves out a fidelity lies on its last level.
    """
    measure = domain if given is None else given_measure(given, domain)
    if measure is domain:
        return domain
    if domain.fidelity is not None and measure.dim == domain.dim - 1:
        return AtLastLevel(as_measure(measure, domain.fidelity.others), domain)
    if measure.dim != domain.dim:
        raise ValueError(
            f"measure has {measure.dim} inputs, but domain has {domain.dim}. It must describe them "
            "all. To change some of a dict of inputs, pass inputs | {name: value}."
        )
    names = domain.names or known or domain.columns
    order = input_order(measure, names, "measure")
    if order != sorted(order):
        measure = measure.reordered(order)
    measure = measure.labelled_as(domain, named=names is not None)
    _check_one_level(measure, domain)
    return measure


def _check_one_level(measure: Domain, domain: Domain) -> None:
    """An average over the versions of a simulator means nothing."""
    if (levels := domain.fidelity) is None:
        return
    points = measure.sample(64, seed=0) if measure.points is None else measure.points
    if len(points[:, levels.column].unique()) > 1:
        raise ValueError(
            "The measure mixes levels of the Fidelity. Leave that input out of it, and it then "
            "lies on the last level."
        )


def given_measure(given: Any, domain: Domain) -> Domain:
    """The `Pool` that a table of samples stands for, or else what `as_domain` makes of it."""
    if isinstance(given, Domain) or (table := _samples(given, domain)) is None:
        return as_domain(given)
    if not domain.names:  # Its names are matched once the domain's are known.
        return Pool(table)
    levels = domain.fidelity
    if levels is not None and leaves_out(table, domain, levels.column):
        domain = levels.others
    return Pool(read_points(table, domain, None, domain.bounds))


def _samples(given: Any, domain: Domain) -> Table | None:
    """The table, if it is one of more than two rows. Two are bounds.

    A dict describes the inputs instead, unless all its values are lists or arrays of one length,
    and not all of those are for categories.
    """
    if isinstance(given, Mapping):
        are_columns = all(_is_column(values) for values in given.values())
        categories = [domain.names[j] for j in domain.categories] if domain.names else []
        if not are_columns or len(set(map(len, given.values()))) != 1 or {*given} <= {*categories}:
            return None
    table = as_table(listed(given), "measure", expected_of_inputs(domain, None))
    return table if table is not None and table.names and len(table) > 2 else None


def _is_column(values: object) -> bool:
    return isinstance(values, list) or getattr(values, "ndim", 0) == 1 or is_series(values)


def input_order(other: Domain, names: tuple[str, ...] | None, what: str) -> list[int]:
    """Where in `other` the inputs with these `names` are. Without names they keep their order."""
    header = Table(what, other.names or other.columns or (), ())
    wanted = names or numbered("x", other.dim)
    if all(map(header.has, wanted)):
        return header.places(wanted)
    if not names or not header.names or may_go_in_order(header.names, names, what):
        return list(range(other.dim))
    return header.places(wanted)  # Raises, and names the input that is missing.
