"""Parameters of a block that are parts of the host model."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable

from stlemq_model.core.algebra import Expr
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.parameters import linked_fields, structure_of
from stlemq_model.core.plant import Plant, paths

Links = dict[str, Expr]


def member(source: Any, index: Any, what: str) -> Any:
    """A member's own entry of an indexed or mapped source; any other source serves every member."""
    if not (isinstance(source, Mapping) or getattr(source, "is_indexed", bool)()):
        return source
    try:
        return source[index]
    except (KeyError, ValueError):
        if index is None:
            raise InputError(f"{what} is indexed, but the block is not") from None
        raise InputError(f"{what} has no entry for index {index!r}") from None


def resolve(plant: Plant, inputs: Mapping[str, Any], index: Any) -> tuple[Plant, Links]:
    """One member's inputs: constants go into its plant, and the rest are its links."""
    linked_fields(plant, inputs)
    constants, links = {}, {}
    for path, source in inputs.items():
        entry = member(source, index, f"inputs[{path!r}]")
        if not hasattr(entry, "is_numeric_type"):
            constants[path] = entry
        elif not entry.is_numeric_type():
            raise InputError(f"inputs[{path!r}] = {brief(entry)}: must be numeric")
        elif is_constant(entry):
            constants[path] = pyo.value(entry)
        else:
            links[path] = _without_units(entry)
            if entry.is_variable_type() and entry.value is None:
                low, high = entry.bounds
                value = paths(plant)[path]
                value = value if low is None else max(value, low)
                entry.set_value(value if high is None else min(value, high), skip_validation=True)
    return plant.replace(constants) if constants else plant, links


def _without_units(entry: Expr) -> Expr:
    """The plant's numbers carry no units, so the block works with an input's magnitude."""
    if "pint" not in sys.modules:  # then no model has units, and asking would load it
        return entry
    unit = pyo.units.get_units(entry)
    return entry if unit is None or str(unit) == "dimensionless" else entry / unit


def current_plant(plant: Plant, links: Links) -> Plant:
    """The plant with each link at its present value."""
    values = {path: pyo.value(link, exception=False) for path, link in links.items()}
    return plant.replace(values) if values else plant


def solved_plant(plant: Plant, links: Links) -> Plant:
    """As `current_plant`, but a variable that a solver has driven to 0 is read as all but 0."""
    values = dict(links)
    for path, link in links.items():
        nominal = paths(plant)[path]
        least = 1e-12 * nominal
        if is_potentially_variable(link) and -1e-7 * max(nominal, 1) <= pyo.value(link) <= least:
            values[path] = least
    return current_plant(plant, values)


def starting_plant(plant: Plant, links: Links) -> Plant:
    """The plant to start from. A Param must be valid, but a variable may not have settled yet."""
    with suppress(InputError):
        structure_of(current := current_plant(plant, links))
        return current
    known = {
        path: link
        for path, link in links.items()
        if not is_potentially_variable(link) and pyo.value(link, exception=False) is not None
    }
    return current_plant(plant, known)
