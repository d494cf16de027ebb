"""The function that a table models: the cost of a machine's best policy, given its inputs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.errors import InputError
from stlemq_model.core.evaluation import Evaluation, evaluate
from stlemq_model.core.parameters import LOADING, linkable, parameters_of, sustainable_rate
from stlemq_model.core.plant import FREE, Plant, paths
from stlemq_model.core.search import OutOfReach, best_policies
from stlemq_model.formulations.pyomo.links import ALL_BUT_ZERO

Point = Mapping[str, float]  # a value for each input, by its path

LEAST_STORE = 1e-5  # of a typical lot: a solver cannot tell a smaller store from none
HEAVIEST_DEMAND = 0.999  # of the sustainable rate, at which repeated breakdowns cost without bound


class Axis(NamedTuple):
    """One input, and the range over which it is tabulated."""

    path: str
    low: float
    high: float


class BestCost(NamedTuple):
    """A machine's best cost over its `axes`, and how closely a table has to follow it."""

    plant: Plant
    axes: tuple[Axis, ...]
    tolerance: float
    own_cost: float  # the controllable cost of the plant as it stands

    def base_cost(self, inputs: Mapping[str, Expr]) -> Expr:
        """The part of the cost that no policy changes."""
        demand = inputs.get("demand_rate", self.plant.demand_rate)
        return demand * inputs.get("unit_cost.base", self.plant.unit_cost.base)

    def allowance(self, inputs: Mapping[str, Expr], cost: Array) -> Array:
        """How far the table may lie below these costs. It is never quite 0."""
        controllable = np.abs(cost - self.base_cost(inputs))
        scale = np.maximum(controllable, self.own_cost / 10) + 1e-9 * np.abs(cost) + 1e-100
        return np.asarray(self.tolerance * scale)

    def may_have_pole(self, axis: Axis) -> bool:
        """Whether the cost can rise without bound towards an edge, as this input moves."""
        moves_load = (
            self.plant.breakdowns == "repeated" and linkable(self.plant)[axis.path] in LOADING
        )
        return moves_load or self.plant.min_fill_rate is not None

    def usual_cost(self, inputs: Mapping[str, Expr]) -> Expr:
        """The plant's own controllable cost, scaled up for a higher demand."""
        return self.own_cost * np.maximum(inputs.get("demand_rate", 0) / self.plant.demand_rate, 1)

    def size(self, axis: Axis) -> float:
        """A typical value of the input, however loose its bounds are."""
        own = typical_lot(self.plant) if axis.path == "max_threshold" else self.own_value(axis)
        return min(abs(own) or np.inf, max(abs(axis.low), abs(axis.high)))

    def own_value(self, axis: Axis) -> float:
        return float(paths(self.plant)[axis.path])

    def start(self, axis: Axis) -> float:
        """The least value that is tabulated. A store needs some room above the safety stock."""
        if axis.path != "max_threshold":
            return axis.low
        linked = any(other.path == "safety_stock" for other in self.axes)
        reserve = 0.0 if linked or self.plant.safety_stock == FREE else self.plant.safety_stock
        return min(max(axis.low, reserve + LEAST_STORE * self.size(axis)), axis.high)


def typical_lot(plant: Plant) -> float:
    """The classical lot size, or the stock lost in a repair if that is more."""
    demand, costs = plant.demand_rate, plant.costs
    lot = np.sqrt(2 * costs.setup * demand / costs.holding) if costs.holding else np.inf
    return float(max(lot, demand * plant.repair.unit))


def plant_at(plant: Plant, point: Point) -> Plant:
    """The plant with these inputs. Raises `InputError` if there is no such plant."""
    if point.get("demand_rate") == 0:
        point = {**point, "demand_rate": ALL_BUT_ZERO * plant.demand_rate}
    return plant.replace(point)


def best_costs(cases: Sequence[tuple[Plant, Point]]) -> Array:
    """The best cost rate of each plant at its point, or NaN where the machine cannot run."""
    runnable = {}
    for i, (plant, point) in enumerate(cases):
        with suppress(InputError):
            if _keeps_up(changed := plant_at(plant, point)):
                runnable[i] = changed
    costs = np.full(len(cases), np.nan)
    for i, best in zip(runnable, best_policies(list(runnable.values())), strict=True):
        costs[i] = np.nan if isinstance(best, OutOfReach) else best.cost_rate
    return costs


def best_evaluation(plant: Plant, point: Point) -> Evaluation:
    """The best policy at a point, with its figures. Raises `InputError` if there is none."""
    changed = plant_at(plant, point)
    (best,) = best_policies([changed])
    if isinstance(best, OutOfReach):
        raise InputError(
            f"min_fill_rate = {changed.min_fill_rate!r}: out of reach at these inputs, "
            f"where the best fill rate is {best.fill_rate:.6g}"
        )
    return evaluate(changed, best.rate, best.threshold, safety_stock=best.safety_stock)


def _keeps_up(plant: Plant) -> bool:
    if plant.breakdowns == "single":
        return True
    most = HEAVIEST_DEMAND * sustainable_rate(plant, parameters_of(plant))
    return bool(plant.demand_rate <= most)
