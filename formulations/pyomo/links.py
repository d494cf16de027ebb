"""Parameters of a block that are parts of the host model."""

import math
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable

from stlemq_model.core.algebra import Expr
from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.parameters import linked_fields, structure_of
from stlemq_model.core.plant import Plant, paths

from .values import Evaluator

Links = dict[str, Expr]
ALL_BUT_ZERO = 1e-12  # of the plant's own value: it stands in for a 0, which no plant can have


def member(source: Any, index: Any, what: str) -> Any:
    """A member's own entry of an indexed or mapped source; any other source serves every member."""
    is_indexed = hasattr(source, "is_indexed") and source.is_indexed()
    if not (is_indexed or isinstance(source, Mapping)):
        return source
    try:
        return source[index]
    except (KeyError, ValueError):
        if index is None:
            raise InputError(f"{what} is indexed, but the block is not") from None
        raise InputError(f"{what} has no entry for index {index!r}") from None


def resolve(plant: Plant, inputs: Mapping[str, Any], index: Any) -> tuple[Plant, Links]:
    """One member's inputs: constants go into its plant, and the rest are its links."""
    linked_fields(plant, inputs)  # refuses a path that cannot be linked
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
                _start_within_bounds(entry, paths(plant)[path])
    return plant.replace(constants) if constants else plant, links


def _start_within_bounds(variable: Any, value: float) -> None:
    low, high = variable.bounds
    if low is not None:
        value = max(value, low)
    if high is not None:
        value = min(value, high)
    variable.set_value(value, skip_validation=True)


def _without_units(entry: Expr) -> Expr:
    """The plant's numbers carry no units, so the block works with an input's magnitude."""
    if "pint" not in sys.modules:  # then no model has units, and asking would load it
        return entry
    unit = pyo.units.get_units(entry)
    return entry if unit is None or str(unit) == "dimensionless" else entry / unit


class StartingPlants:
    """Finds the plant to start each machine from. Equal machines get the very same one."""

    def __init__(self) -> None:
        self._found: dict[Hashable, Plant] = {}

    def __call__(self, plant: Plant, links: Links, evaluate: Evaluator) -> Plant:
        """The plant with its links at their present values.

        If no plant can have those, the variables among them are left out, since a solver may yet
        move them. A Param with such a value raises `InputError`.
        """
        if not links:
            return plant
        values = {path: evaluate(link) for path, link in links.items()}
        if values.get("demand_rate") == 0:  # a closed machine has no best policy
            del values["demand_rate"]
        key = id(plant), *values.items()
        if key not in self._found:
            try:
                structure_of(current := plant.replace(values))
            except InputError:
                return plant.replace(_of_params(values, links))
            self._found[key] = current
        return self._found[key]


def _of_params(values: dict[str, float], links: Links) -> dict[str, float]:
    return {
        path: value
        for path, value in values.items()
        if not is_potentially_variable(links[path]) and not math.isnan(value)
    }


def solved_plant(plant: Plant, links: Links, evaluate: Evaluator) -> Plant:
    """The plant with each link at its present value. A tiny value stands in for one of 0."""
    values = {path: evaluate(link) for path, link in links.items()}
    values.pop("min_fill_rate", None)  # no figure depends on it
    for path, value in values.items():
        nominal = paths(plant)[path]
        least = ALL_BUT_ZERO * nominal
        may_vanish = path == "demand_rate" or is_potentially_variable(links[path])
        if may_vanish and -1e-7 * max(nominal, 1) <= value <= least:
            values[path] = least
    return plant.replace(values) if values else plant
