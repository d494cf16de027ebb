"""A plant's limits on its block, as bounds where they can be and as constraints elsewhere."""

from typing import Any

from pyomo.core.expr.numvalue import is_potentially_variable, value

from stlemq_model.core.algebra import Expr
from stlemq_model.core.box import default_lower_limits
from stlemq_model.core.parameters import (
    LOADING,
    POSITIVE,
    Parameters,
    guarded,
    parameters_of,
    sustainable_rate,
)
from stlemq_model.core.plant import FREE, Plant

from .algebra import PyomoAlgebra
from .links import Links

STABILITY_MARGIN = 1e-6  # the cost of repeated breakdowns has a pole at the sustainable rate
# A machine that can close may hold this little, so that `threshold <= M * open` is met within
# a solver's tolerance. It cannot be 0: only a stock that outlasts the demand makes a cycle free.
CLOSED_STOCK = 1e-5


class _Unnamed(PyomoAlgebra):
    """Names nothing: a bound cannot hold a named expression, and a short constraint needs none."""

    def share(self, x: Expr) -> Expr:
        return x


_UNNAMED = _Unnamed(None)


def set_limits(block: Any, plant: Plant, p: Parameters, linked: Links) -> dict[str, Expr]:
    """Set the bounds that need no variable, and return the plant's other limits as constraints.

    `linked` maps fields of `Parameters` to the host's components. `p` has them under their names
    in `block.inputs`.
    """
    free = {name for name, link in linked.items() if is_potentially_variable(link)}
    # Bounds may hold Params, but no variable.
    steady = parameters_of(plant)._replace(**{k: linked[k] for k in linked.keys() - free})
    if "demand_rate" in linked.keys() - free:  # a Param of 0 closes the machine
        steady = steady._replace(demand_rate=guarded(_UNNAMED, steady).demand_rate)
    least_rate, least_lot = default_lower_limits(steady)
    if "demand_rate" in free and _may_vanish(linked["demand_rate"]):
        least_lot = least_lot if value(least_lot) <= CLOSED_STOCK else CLOSED_STOCK

    limits = {}
    for name, variable in (("max_rate", block.rate), ("max_threshold", block.threshold)):
        if name in free:
            limits[name] = variable <= getattr(p, name)
        else:
            variable.setub(getattr(steady, name))

    moving = free & {"demand_rate", "max_rate"}
    block.rate.setlb(plant.min_rate or (0 if moving else least_rate))
    if moving or (plant.min_rate and "demand_rate" in linked):
        limits["min_rate"] = default_lower_limits(guarded(_UNNAMED, p))[0] <= block.rate

    if plant.safety_stock == FREE:
        block.safety_stock.setub(block.threshold.upper)
    moving_stock = plant.safety_stock == FREE or "safety_stock" in free
    if moving_stock or (plant.min_threshold and "safety_stock" in linked):
        block.threshold.setlb(plant.min_threshold or least_lot)
        limits["min_threshold"] = p.safety_stock + least_lot <= block.threshold
    elif plant.min_threshold and plant.min_threshold > value(steady.safety_stock):
        block.threshold.setlb(plant.min_threshold)
    else:
        block.threshold.setlb(steady.safety_stock + least_lot)

    limits |= _limits_on_inputs(plant, p, linked, free)
    if plant.min_fill_rate is not None:
        # In this form the dual is the cost of a higher floor, whether or not that is linked.
        limits["min_fill_rate"] = block.fill_rate - p.min_fill_rate >= 0
    return limits


def _may_vanish(link: Expr) -> bool:
    """Whether nothing but constraints keeps a variable or an expression above 0."""
    bound = getattr(link, "lb", None)
    return bound is None or bool(bound <= 0)


def _limits_on_inputs(
    plant: Plant, p: Parameters, linked: Links, free: set[str]
) -> dict[str, Expr]:
    """What keeps the host's variables at values that a plant can have."""
    limits = {}
    for name in (*POSITIVE, "safety_stock"):
        bound = getattr(linked.get(name), "lb", None)
        if name in free and (bound is None or bound < 0):
            limits[f"positive_{name}"] = getattr(p, name) >= 0
    if plant.breakdowns == "repeated" and linked.keys() & LOADING:
        most = (1 - STABILITY_MARGIN) * sustainable_rate(plant, guarded(_UNNAMED, p))
        limits["sustainable_rate"] = p.demand_rate <= most
    return limits
