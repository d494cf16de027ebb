"""Times, areas and costs read off a stock path, for the simulator and the backtest alike."""

from collections.abc import Mapping

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.plant import Plant

from .stock_path import Leg


def amounts(plant: Plant, leg: Leg) -> dict[str, Array]:
    """What a leg adds to a tally. The keys that it leaves out gain nothing.

    `stock` and `backlog` are areas, `short` is the time in backlog, and `production` is a cost.
    """
    low, high = np.minimum(leg.start, leg.end), np.maximum(leg.start, leg.end)
    crossing = -low / np.maximum(high - low, 1e-300)
    below = leg.time * np.where(low >= 0, 0, np.where(high <= 0, 1, crossing))
    found = {
        "time": leg.time,
        "short": below,
        "stock": (leg.time - below) * (np.maximum(low, 0) + np.maximum(high, 0)) / 2,
        "backlog": -below * (np.minimum(low, 0) + np.minimum(high, 0)) / 2,
    }
    if leg.rate:
        unit = plant.unit_cost
        price = unit.base + unit.linear * leg.rate + unit.inverse / leg.rate
        found |= {"running": leg.time, "production": price * leg.rate * leg.time}
    if leg.repair:
        found |= {"repairing": leg.time, "failures": np.ones_like(leg.time)}
    return found


def cost_terms(
    plant: Plant, tally: Mapping[str, Array], cycles: Array, without_failure: Array
) -> dict[str, Array]:
    """The costs of a tally of `amounts` over so many cycles, of which so many saw no failure."""
    costs = plant.costs
    return {
        "setup": costs.setup * cycles,
        "holding": costs.holding * tally["stock"],
        "shortage": costs.shortage * tally["backlog"],
        "repair": costs.repair * tally["repairing"],
        "resumption": costs.resumption * tally["failures"],
        "maintenance": costs.maintenance * without_failure,
        "production": tally["production"],
    }
