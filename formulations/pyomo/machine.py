"""A block as it stands now, for solvers and for the block's own methods.

Tools clone models, share variables between blocks and replace components inside expressions. So a
`Machine` remembers only where to look, and every answer is read from the present expressions.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.box import BOUNDS, Policy
from stlemq_model.core.errors import InputError
from stlemq_model.core.integration.rules import cached_rule
from stlemq_model.core.parameters import linked_fields, structure_of
from stlemq_model.core.plant import Plant, paths
from stlemq_model.core.search import Minimum, best_policies

from .gaps import Gap, GapFinder, is_variable
from .links import Links, StartingPlants
from .values import Evaluator, free_variables


class Decisions(NamedTuple):
    """The variables of a machine's policy. None stands for one that is no variable."""

    rate: Any
    threshold: Any
    safety_stock: Any


class Machine:
    """One member of an `EmqBlock`.

    `surplus` and `lot` are the named expressions for P - D and S - r, each with its D or r.
    """

    def __init__(
        self, block: Any, plant: Plant, surplus: tuple[Expr, Expr], lot: tuple[Expr, Expr]
    ) -> None:
        self.plant = plant
        self._inputs = dict(block.component("inputs") or {})
        self._limits = dict(block.component("limits") or {})
        self._surplus = GapFinder(*surplus, self._limits.get("min_rate"))
        self._lot = GapFinder(*lot, self._limits.get("min_threshold"))
        self._cost_rate, self._factors = block.cost_rate, block.scaling_factor
        # `start_at` sets these four.
        self._sizes: dict[str, float] = {}  # of the inputs, by path
        self._usual_lot = 0.0
        self._started_for: list[float | None] = []  # the values of `_held_inputs`
        self._started_at: list[float | None] = []  # the values of the decisions

    def links(self) -> Links:
        """What each linked parameter is tied to."""
        return {path: named.arg(0) for path, named in self._inputs.items()}

    def demand(self) -> Expr:
        return self._surplus.origin

    def safety_stock(self) -> Expr:
        return self._lot.origin

    def has_computed_demand(self) -> bool:
        """Whether demand is linked to an expression, and not to one Var or Param."""
        named = self._inputs.get("demand_rate")
        if named is None or named.arg(0).__class__ in native_types:
            return False
        return bool(named.arg(0).is_expression_type())

    def capacity(self) -> tuple[Expr, Expr]:
        """The greatest rate and threshold."""
        rate = self._inputs.get("max_rate", self.plant.max_rate)
        return rate, self._inputs.get("max_threshold", self.plant.max_threshold)

    def policy_limits(self) -> list[Any]:
        """The block's constraints that bound its rate or its threshold."""
        return [limit for key, limit in self._limits.items() if key in BOUNDS]

    def decisions(self) -> Decisions:
        """A safety stock is among them if it is a variable, the block's own or the host's."""
        stock = self.safety_stock()
        stock = None if stock.__class__ in native_types else stock.arg(0)
        rate, threshold = self._surplus.decision(), self._lot.decision()
        return Decisions(rate, threshold, stock if is_variable(stock) else None)

    def gaps(self) -> list[Gap]:
        """P - D and S - r, as far as the expressions still hold them in that form."""
        demand = min(self.plant.demand_rate, self._sizes.get("demand_rate", np.inf))
        gaps = self._surplus.gap(demand), self._lot.gap(self._usual_lot)
        return [gap for gap in gaps if gap is not None]

    def input_sizes(self) -> Iterator[tuple[Any, float]]:
        """Each variable that is an input, with the size that the machine started from."""
        for path, link in self.links().items():
            if is_variable(link) and self._sizes[path]:
                yield link, abs(self._sizes[path]) / self.unit(link)

    def in_own_units(self) -> bool:
        """False once core.scale_model has changed the variables' units, or the suffix is off."""
        if self._factors.parent_block() is None:  # the suffix was deleted, and cannot tell
            return not self._scaling_maps()
        return bool(self._factors.active)

    def unit(self, variable: Any) -> float:
        """What 1 of the variable is in the plant's units."""
        for factors in () if self.in_own_units() else self._scaling_maps():
            if variable in factors:
                return 1 / float(factors[variable])
        return 1.0

    def _scaling_maps(self) -> list[Any]:
        """The factors that core.scale_model has left on the blocks around this one."""
        maps, block = [], self._cost_rate.parent_block()
        while block is not None:
            if hasattr(block, "component_scaling_factor_map"):
                maps.append(block.component_scaling_factor_map)
            block = block.parent_block()
        return maps

    def evaluator(self) -> Evaluator:
        """For the block's own expressions, which core.scale_model leaves in the plant's units."""
        if self.in_own_units():
            return Evaluator()
        return Evaluator(lambda v: None if v.value is None else v.value * self.unit(v))

    def policy(self, evaluate: Evaluator) -> Policy:
        """The policy that the expressions see."""
        rate, threshold = self._surplus.value(evaluate), self._lot.value(evaluate)
        return Policy(rate, threshold, evaluate(self.safety_stock()))

    def start_at(self, current: Plant, start: Minimum) -> None:
        """Put the decisions at `start`, and scale by it. `current` is the plant that it is for."""
        values = paths(current) if self._inputs else {}
        self._sizes = {path: values[path] for path in self._inputs}
        shortest = min(current.repair.unit, current.failure.unit)
        self._usual_lot = min(current.max_threshold, current.demand_rate * shortest)
        stock_size = start.threshold
        if self.safety_stock().__class__ not in native_types:  # both may start near 0, and rise
            stock_size = self._sizes["safety_stock"] = max(stock_size, self._usual_lot)

        policy = Policy(start.rate, start.threshold, start.safety_stock)
        sizes = Policy(start.rate, stock_size, stock_size)
        for variable, value, size in zip(self._own_decisions(), policy, sizes, strict=True):
            if variable is not None:
                self._factors[variable] = 1 / size
                if not variable.fixed:
                    variable.set_value(value / self.unit(variable), skip_validation=True)
        self._scale_limits(sizes, current.min_fill_rate or 0.0)
        self._factors[self._cost_rate] = 1 / (abs(start.cost_rate) or 1)
        self._started_for, self._started_at = self._held_inputs(), self._values()

    def _scale_limits(self, sizes: Policy, min_fill_rate: float) -> None:
        for key, limit in self._limits.items():
            if key == "min_fill_rate":
                self._factors[limit] = 1 / (1 - min_fill_rate)
            elif key.endswith("_rate"):
                self._factors[limit] = 1 / sizes.rate
            elif key.endswith(("_threshold", "_stock")):
                self._factors[limit] = 1 / sizes.threshold

    def own_variables(self) -> list[Any]:
        """The variables that `start_at` sets."""
        return [variable for variable in self._own_decisions() if variable is not None]

    def _own_decisions(self) -> Decisions:
        """The decisions, less a safety stock that is an input: the host model starts that one."""
        decisions = self.decisions()
        if "safety_stock" in self._inputs:
            return decisions._replace(safety_stock=None)
        return decisions

    def box(self) -> list[float | None]:
        """The lower and upper bound of each decision in turn. A fixed one is both of its own."""
        edges: list[float | None] = []
        for variable in self._own_decisions():
            if variable is None:
                edges += [None, None]
            else:
                pair = (variable.value,) * 2 if variable.fixed else variable.bounds
                edges += [None if edge is None else edge * self.unit(variable) for edge in pair]
        return edges

    def is_at_start(self) -> bool:
        """Whether the decisions are where `start_at` put them."""
        return self._values() == self._started_at

    def has_new_inputs(self) -> bool:
        """Whether an input that no solver can move has changed since `start_at`.

        Raises:
            InputError: It has a value that no plant can have.
        """
        settings = self._held_inputs()
        if settings == self._started_for:
            return False
        for path, value in zip(self._inputs, settings, strict=True):
            closed = path == "demand_rate" and value == 0
            if value is not None and not value > 0 and not closed:
                self.plant.replace({path: value})  # raises unless 0 is allowed
        return True

    def _held_inputs(self) -> list[float | None]:
        """The values of the inputs that a solver cannot move."""
        if not self._inputs:
            return []
        evaluate = self.evaluator()
        return [None if free_variables(link) else evaluate(link) for link in self._inputs.values()]

    def _values(self) -> list[float | None]:
        return [variable.value for variable in self.own_variables()]


def restart(machines: Sequence[Machine], strict: bool = True) -> None:
    """Start each machine from its best policy for the present inputs, bounds and fixed values.

    Unless `strict`, leave a machine alone if it has been rescaled, or if its inputs allow no
    policy, as a solve will then report.
    """
    starting_plant, plants = StartingPlants(), {}
    for machine in machines:
        try:
            if strict or machine.in_own_units():
                plant = starting_plant(machine.plant, machine.links(), machine.evaluator())
                structure_of(plant)  # raises if the machine cannot keep up
                plants[machine] = plant
        except InputError:
            if strict:
                raise
    boxes = np.array([machine.box() for machine in plants], dtype=float).reshape(-1, 6)
    starts = best_starts(list(plants.values()), [machine.links() for machine in plants], boxes)
    for (machine, plant), start in zip(plants.items(), starts, strict=True):
        machine.start_at(plant, start)


def best_starts(
    plants: Sequence[Plant], links: Sequence[Links], boxes: Array | None = None
) -> list[Minimum]:
    """Each machine's best policy within its box. Equal machines share one search.

    The search uses the rule of the block's own expressions, so a machine is fitted only once.
    """
    if boxes is None:
        boxes = np.empty((len(plants), 0))
    keys = [(id(p), *own, box.tobytes()) for p, own, box in zip(plants, links, boxes, strict=True)]
    place = {key: i for i, key in enumerate(keys)}
    chosen = list(place.values())
    structures = [structure_of(plants[i], linked_fields(plants[i], links[i])) for i in chosen]
    limits = boxes[chosen] if boxes.size else None
    found = best_policies([plants[i] for i in chosen], limits, list(map(cached_rule, structures)))
    best = dict(zip(place, found, strict=True))
    return [best[key] for key in keys]
