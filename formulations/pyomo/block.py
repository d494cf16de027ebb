"""The model as a Pyomo block."""

import gc
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from stlemq_model.core.assumptions import Check, check
from stlemq_model.core.box import Policy, checked, checked_policy
from stlemq_model.core.cycle import COST_TERMS, Figures, cycle
from stlemq_model.core.errors import AccuracyWarning, InputError, brief
from stlemq_model.core.evaluation import Evaluation, accuracy_warning
from stlemq_model.core.garbage import collector_paused
from stlemq_model.core.integration.rules import linked_rule
from stlemq_model.core.parameters import linked_fields, parameters_of
from stlemq_model.core.plant import FREE, Plant, require_plant
from stlemq_model.core.search import Minimum

from .algebra import PyomoAlgebra
from .compat import declare_block
from .limits import set_limits
from .links import Links, StartingPlants, member, resolve, solved_plant
from .machine import Machine, best_starts, restart
from .quick_value import QuickExpression, QuickExpressions
from .values import Evaluator

IDLE = 1e-6  # of the plant's own demand: a machine with less makes nothing worth a check
_OVERSTEP = 1e-6  # of a decision: as far past a limit as a solver's tolerances may leave it


class _Recipe(NamedTuple):
    """What one member is built from."""

    plant: Plant
    links: Links
    current: Plant  # the plant with its links at their present values
    start: Minimum


class EmqBlockData(BlockData):
    """One machine: a member of an `EmqBlock`."""

    _machine: Machine

    def evaluation(self) -> Evaluation:
        """The values of the block's own expressions, at the present policy and inputs.

        This is far faster than `pyo.value`. After `core.scale_model` it is in the plant's units.

        Returns:
            The policy, its cost rate and its other figures.

        Raises:
            InputError: The policy or an input is outside the plant's limits.

        Example:
            >>> import pyomo.environ as pyo
            >>> import stlemq_model as emq
            >>> from stlemq_model.pyomo import EmqBlock
            >>> m = pyo.ConcreteModel()
            >>> m.press = EmqBlock(plant=emq.paper.plant(gamma=2, holding=0.01))
            >>> round(m.press.evaluation().cost_rate, 1)
            4277.6
        """
        evaluate = self._machine.evaluator()
        plant, (rate, threshold, safety_stock) = self._state(evaluate)
        figures = {name: evaluate(self.component(name)) for name in Figures._fields}
        # Rounding may leave these a hair outside their ranges.
        for name in ("mean_stock", "mean_backlog"):
            figures[name] = max(figures[name], 0.0)
        figures["fill_rate"] = min(max(figures["fill_rate"], 0.0), 1.0)
        costs = {name: evaluate(cost) for name, cost in self.costs.items()}
        result = Evaluation(rate, threshold, **figures, costs=costs, safety_stock=safety_stock)
        if not math.isfinite(result.cost_rate):
            raise InputError(
                f"{self.name}: the cost rate is {result.cost_rate} at rate = {rate!r}, "
                f"threshold = {threshold!r}; check the plant's scales and stress_exponent"
            )
        linked = linked_fields(plant, self._machine.links())
        if not self._is_idle(plant) and (message := accuracy_warning(plant, result, linked)):
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return result

    def check(self) -> Check:
        """Test the model's assumptions at the present policy and inputs, as `emq.check` does.

        Returns:
            What `emq.check` returns: the chance of a second failure in a cycle, the rate that the
            machine can sustain (units per time), and `warnings`. An idle machine has no warnings.

        Raises:
            InputError: The policy or an input is outside the plant's limits.

        Example:
            >>> import pyomo.environ as pyo
            >>> import stlemq_model as emq
            >>> from stlemq_model.pyomo import EmqBlock
            >>> m = pyo.ConcreteModel()
            >>> m.press = EmqBlock(plant=emq.paper.plant(gamma=2, holding=0.01))
            >>> round(m.press.check().sustainable_rate)  # against a demand of 300
            106
        """
        plant, policy = self._state(self._machine.evaluator())
        found = check(plant, policy.rate, policy.threshold, safety_stock=policy.safety_stock)
        return replace(found, warnings=[]) if self._is_idle(plant) else found

    def initialize(self) -> None:
        """Start afresh from the best policy for the present inputs, bounds and fixed values.

        Raises:
            InputError: A Param among the inputs has a value that no plant can have.

        Example:
            >>> import pyomo.environ as pyo
            >>> import stlemq_model as emq
            >>> from stlemq_model.pyomo import EmqBlock
            >>> m = pyo.ConcreteModel()
            >>> m.press = EmqBlock(plant=emq.paper.plant(gamma=2, holding=0.01))
            >>> m.press.threshold.setub(5000)
            >>> m.press.initialize()
            >>> round(m.press.threshold.value)
            5000
        """
        restart([self._machine])

    def _state(self, evaluate: Evaluator) -> tuple[Plant, Policy]:
        """The present plant and policy, once they are known to be allowed."""
        machine = self._machine
        plant = solved_plant(machine.plant, machine.links(), evaluate)
        rate, threshold, safety_stock = machine.policy(evaluate)
        if self._is_idle(plant):  # its rate may have followed its demand to 0
            rate = max(rate, 2 * plant.demand_rate)
        if -_OVERSTEP * max(threshold, 1.0) <= safety_stock < 0:
            safety_stock = 0.0
        rate = _within_limits(plant, "rate", rate, plant.demand_rate)
        threshold = _within_limits(plant, "threshold", threshold, safety_stock)
        return plant, checked_policy(plant, rate, threshold, safety_stock)

    def _is_idle(self, plant: Plant) -> bool:
        return bool(plant.demand_rate <= IDLE * self._machine.plant.demand_rate)

    def _build(self, recipe: _Recipe) -> None:
        plant, links, current, start = recipe
        self.rate = pyo.Var(doc="Production rate P")
        self.threshold = pyo.Var(doc="Stock threshold S")
        fields = dict(zip(linked_fields(plant, links), links, strict=True))
        if links:
            # Each link enters by one name, so a tool that replaces it does so everywhere at once.
            self.inputs = pyo.Expression(list(links), initialize=links, doc="Linked parameters")
        p = parameters_of(current)._replace(**{k: self.inputs[path] for k, path in fields.items()})

        self.shared = pyo.Expression(pyo.Any, doc="Sub-expressions that are used more than once")
        ops = PyomoAlgebra(self.shared)
        if plant.safety_stock == FREE:
            self.safety_stock = pyo.Var(bounds=(0, None), doc="Safety stock r")
            p = p._replace(safety_stock=ops.share(self.safety_stock))
        else:
            self.safety_stock = pyo.Expression(expr=p.safety_stock, doc="Safety stock r")
        rule = linked_rule(current, fields)
        figures, costs = cycle(ops, rule, p, self.rate, self.threshold)
        scalar = QuickExpression if rule.refill else pyo.Expression
        indexed = QuickExpressions if rule.refill else pyo.Expression
        for name, figure in figures._asdict().items():
            self.add_component(name, scalar(expr=figure))
        self.costs = indexed(COST_TERMS, initialize=costs)

        linked = {field: links[path] for field, path in fields.items()}
        if limits := set_limits(self, current, p, linked):
            self.limits = pyo.Constraint(list(limits), rule=limits)
        # LOCAL, because several writers and readers refuse an exported suffix.
        self.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        gaps = {id(decision): (gap, origin) for gap, decision, origin in ops.gaps}
        self._machine = Machine(self, plant, gaps[id(self.rate)], gaps[id(self.threshold)])
        self._machine.start_at(current, start)


def _within_limits(plant: Plant, name: str, value: float, least: float) -> float:
    """A decision, less any small step past a limit that a solver's tolerances allow."""
    low = max(getattr(plant, f"min_{name}") or 0.0, least)
    inside = min(max(value, low * (1 + 1e-12)), getattr(plant, f"max_{name}"))
    return checked(plant, name, inside if abs(inside - value) <= _OVERSTEP * value else value)


def machines_in(model: Any) -> list[Machine]:
    """The machine of each active `EmqBlock` member in a model."""
    blocks = model.block_data_objects(active=True)
    return [block._machine for block in blocks if isinstance(block, EmqBlockData)]


@declare_block(EmqBlockData)
class EmqBlock(pyo.Block):
    """An unreliable machine inside a Pyomo model; with index sets, one for each index.

    Each member has the Vars `rate` (P, units per time) and `threshold` (S, units), which start at
    the machine's own best policy. Its `safety_stock` (r, units) is a Var where the plant's is
    "free", and otherwise an Expression. It also has an Expression for every figure of an
    `Evaluation`, such as `cost_rate`, and the methods `evaluation`, `check` and `initialize`. The
    block keeps the plant's limits, `min_fill_rate` among them, and adds no objective.

    Args:
        *sets: Index sets, as for any Pyomo block.
        plant: A `Plant`, or a mapping from index to `Plant`.
        inputs: Maps parameter paths to the host model's Vars, mutable Params or expressions, in the
            plant's units. An indexed one, or a dict, gives each member its own entry. A linked
            `demand_rate` of 0 closes the machine.
        **keys: Passed on to `pyo.Block`.

    Raises:
        InputError: A path cannot be linked, or a member has no plant or no entry in an input.

    Example:
        >>> import pyomo.environ as pyo
        >>> import stlemq_model as emq
        >>> from stlemq_model.pyomo import EmqBlock
        >>> m = pyo.ConcreteModel()
        >>> m.rent = pyo.Param(initialize=0.01, mutable=True)
        >>> m.press = EmqBlock(plant=emq.paper.plant(gamma=2), inputs={"costs.holding": m.rent})
        >>> m.store = pyo.Constraint(expr=m.press.threshold <= 5000)
        >>> m.cost = pyo.Objective(expr=m.press.cost_rate)
        >>> results = pyo.SolverFactory("stlemq.ipopt").solve(m)
        >>> str(results.solver.termination_condition), round(m.press.threshold.value)
        ('optimal', 5000)
    """

    def __init__(
        self,
        *sets: Any,
        plant: Plant | Mapping[Any, Plant],
        inputs: Mapping[str, Any] | None = None,
        **keys: Any,
    ) -> None:
        if not isinstance(inputs, Mapping | None):
            raise InputError(f"inputs = {brief(inputs)}: must map parameter paths to components")
        super().__init__(*sets, rule=_build_member, **keys)
        self._plants = dict(plant) if isinstance(plant, Mapping) else require_plant(plant)
        self._sources = dict(inputs or {})
        self._recipes: dict[Any, _Recipe] = {}
        self._constructing = False

    def construct(self, data: Any = None) -> None:
        """Build every member. Pyomo calls this."""
        if self.is_constructed():
            return
        self._constructing = True
        try:
            with collector_paused():  # collections over a growing model make the build quadratic
                super().construct(data)
                # Collect once now, or each generation would later scan the new nodes again. A
                # full collection pays only if the block is most of the heap.
                if len(self) >= 100:
                    gc.collect(2 if len(self) >= 2000 else 1)
        finally:
            self._constructing = False

    def update_after_discretization(self) -> None:
        """Build the members for the new points of a `ContinuousSet`. `pyomo.dae` calls this."""
        missing = [index for index in self.index_set() if index not in self]
        self._prepare(missing)
        with collector_paused():
            for index in missing:
                self[index]  # looking a member up builds it

    def _recipe(self, index: Any) -> _Recipe:
        if index not in self._recipes:
            whole = self._constructing and self.index_set().isfinite()
            self._prepare(list(self.index_set()) if whole else [index])
        return self._recipes.pop(index)

    def _prepare(self, indices: Sequence[Any]) -> None:
        """Find the starts of many members in one search."""
        members = [
            resolve(require_plant(member(self._plants, i, "plant")), self._sources, i)
            for i in indices
        ]
        evaluate, starting_plant = Evaluator(), StartingPlants()
        current = [starting_plant(plant, links, evaluate) for plant, links in members]
        starts = best_starts(current, [links for _, links in members])
        for index, (plant, links), now, start in zip(
            indices, members, current, starts, strict=True
        ):
            self._recipes[index] = _Recipe(plant, links, now, start)


def _build_member(block: EmqBlockData, *_: Any) -> None:
    block._build(block.parent_component()._recipe(block.index()))


def p1_model(plant: Plant) -> pyo.ConcreteModel:
    """Problem P1 (Eq. 4) as a Pyomo model: one block, and its cost rate to minimise."""
    model = pyo.ConcreteModel(name="P1")
    model.machine = EmqBlock(plant=plant)
    model.cost_rate = pyo.Objective(expr=model.machine.cost_rate)
    return model
