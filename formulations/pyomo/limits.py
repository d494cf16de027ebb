"""A block's box of allowed policies, as bounds where it can be and as constraints elsewhere."""

from typing import Any

from pyomo.core.expr.numvalue import is_potentially_variable

from stlemq_model.core.algebra import Expr
from stlemq_model.core.box import default_floors
from stlemq_model.core.parameters import (
    LOADING,
    POSITIVE,
    Parameters,
    guarded,
    parameters_of,
    sustainable_rate,
)
from stlemq_model.core.plant import Plant

from .algebra import PyomoAlgebra
from .links import Links

STABILITY_MARGIN = 1e-6  # the cost of repeated breakdowns has a pole at the sustainable rate


class _Unnamed(PyomoAlgebra):
    """Names nothing: a bound cannot hold a named expression, and a short row needs none."""

    def share(self, x: Expr) -> Expr:
        return x


_UNNAMED = _Unnamed(None)


def set_limits(block: Any, plant: Plant, p: Parameters, linked: Links) -> dict[str, Expr]:
    """Set the bounds that need no variable, and return the rest of the box as constraints.

    `linked` maps fields of `Parameters` to the host's components. `p` has them under their names
    in `block.inputs`.
    """
    free = {name for name, link in linked.items() if is_potentially_variable(link)}
    steady = parameters_of(plant)._replace(**{k: linked[k] for k in linked.keys() - free})
    if "demand_rate" in linked.keys() - free:  # a Param of 0 closes the machine
        steady = steady._replace(demand_rate=guarded(_UNNAMED, steady).demand_rate)
    least_rate, least_threshold = default_floors(steady)
    block.threshold.setlb(plant.min_threshold or least_threshold)

    limits = {}
    for name, variable in (("max_rate", block.rate), ("max_threshold", block.threshold)):
        if name in free:
            limits[name] = variable <= getattr(p, name)
        else:
            variable.setub(getattr(steady, name))

    moving = free & {"demand_rate", "max_rate"}
    block.rate.setlb(plant.min_rate or (0 if moving else least_rate))
    if not linked:
        return limits
    safe = guarded(_UNNAMED, p)
    if moving or (plant.min_rate and "demand_rate" in linked):
        limits["min_rate"] = default_floors(safe)[0] <= block.rate
    for name in POSITIVE:
        bound = getattr(linked.get(name), "lb", None)
        if name in free and (bound is None or bound < 0):
            limits[f"positive_{name}"] = getattr(p, name) >= 0
    if plant.breakdowns == "repeated" and linked.keys() & LOADING:
        most = (1 - STABILITY_MARGIN) * sustainable_rate(plant, safe)
        limits["sustainable_rate"] = p.demand_rate <= most
    return limits
