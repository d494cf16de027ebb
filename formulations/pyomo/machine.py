"""A block as it stands: the interface that it offers to solvers, and reads itself by.

Tools clone models, share variables between blocks and replace components inside expressions. So a
`Machine` remembers only where to look, and every answer is read from the present expressions.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_types

from stlemq_model.core.algebra import Expr
from stlemq_model.core.box import Policy
from stlemq_model.core.errors import InputError
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.plant import Plant, paths
from stlemq_model.core.search import best_policies

from .links import Links, starting_plant
from .values import Evaluator, free_variables


class Gap(NamedTuple):
    """A node of the model that is `decision - origin`, by its very form: P - D, or S - r."""

    node: Expr
    decision: Any  # a variable
    origin: Expr
    guarded: bool  # an active constraint keeps the decision above the origin
    size: float  # of the decision, in round terms


class Decisions(NamedTuple):
    """The variables of a machine's policy. None stands for one that is no variable."""

    rate: Any
    threshold: Any
    safety_stock: Any


class _Margin:
    """Where to look for a gap: P - D or S - r, inside the named expression that keeps it positive.

    `origin` is a number or a named expression, and `limit` the constraint that keeps the decision
    above it, if the block has one.
    """

    def __init__(self, named: Expr, origin: Expr, limit: Any) -> None:
        self.named, self.origin = named, origin
        self._limit, self._as_built = limit, getattr(limit, "expr", None)

    def find(self) -> tuple[Any, Any]:
        """The node `decision - origin` and the decision, or None twice if that is no variable."""
        if self.origin.__class__ in native_types and self.origin == 0:
            variable = _only_variable(self.named)
            return variable, variable
        for node in _unnamed_nodes(self.named):
            if isinstance(node, ex.SumExpression) and node.nargs() == 2:
                decision, less = node.args
                if _is_variable(decision) and self._is_minus_origin(less):
                    return node, decision
        return None, None

    def gap(self, size: float) -> Gap | None:
        node, decision = self.find()
        if decision is None:
            return None
        return Gap(node, decision, self.origin, self._is_guarded(decision), size)

    def value(self, evaluate: Evaluator) -> float:
        """Of the decision, as the expressions see it."""
        decision = self.find()[1]
        return evaluate(self.origin + self.named if decision is None else decision)

    def _is_minus_origin(self, node: Any) -> bool:
        if self.origin.__class__ in native_types:
            return node.__class__ in native_types and bool(node == -self.origin)
        return isinstance(node, ex.NegationExpression) and node.arg(0) is self.origin

    def _is_guarded(self, decision: Any) -> bool:
        """Whether the limit is in force as it was built, and on this very variable."""
        limit = self._limit
        if limit is None or not limit.active or limit.parent_block() is None:
            return False
        return bool(limit.expr.arg(1) is decision and limit.expr is self._as_built)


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
        self._surplus = _Margin(*surplus, self._limits.get("min_rate"))
        self._lot = _Margin(*lot, self._limits.get("min_threshold"))
        self._cost_rate, self._factors = block.cost_rate, block.scaling_factor
        self._sizes: dict[str, float] = {}
        self._least_lot_size = 0.0
        self._started_for: list[float | None] = []
        self._left_at: list[float | None] = []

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
        return named is not None and getattr(named.arg(0), "is_expression_type", bool)()

    def capacity(self) -> tuple[Expr, Expr]:
        """The greatest rate and threshold."""
        rate = self._inputs.get("max_rate", self.plant.max_rate)
        return rate, self._inputs.get("max_threshold", self.plant.max_threshold)

    def decisions(self) -> Decisions:
        """A safety stock is among them if it is a variable, the block's own or the host's."""
        stock = self.safety_stock()
        stock = None if stock.__class__ in native_types else stock.arg(0)
        rate, threshold = self._surplus.find()[1], self._lot.find()[1]
        return Decisions(rate, threshold, stock if _is_variable(stock) else None)

    def gaps(self) -> list[Gap]:
        demand = min(self.plant.demand_rate, self._sizes.get("demand_rate", np.inf))
        gaps = self._surplus.gap(demand), self._lot.gap(self._least_lot_size)
        return [gap for gap in gaps if gap is not None]

    def input_sizes(self) -> Iterator[tuple[Any, float]]:
        """Each variable that is an input, with the size that the machine started from."""
        for path, link in self.links().items():
            if _is_variable(link) and self._sizes[path]:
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

    def start_at(self, current: Plant, start: Policy, cost_rate: float) -> None:
        """Put the decisions at `start`, and scale by it. `current` is the plant that it is for."""
        values = paths(current) if self._inputs else {}
        self._sizes = {path: values[path] for path in self._inputs}
        shortest = min(current.repair.unit, current.failure.unit)
        self._least_lot_size = min(current.max_threshold, current.demand_rate * shortest)
        stock_size = start.threshold
        if self.safety_stock().__class__ not in native_types:  # both may start near 0, and rise
            stock_size = self._sizes["safety_stock"] = max(stock_size, self._least_lot_size)

        sizes = Policy(start.rate, stock_size, stock_size)
        for variable, value, size in zip(self._own_decisions(), start, sizes, strict=True):
            if variable is not None:
                self._factors[variable] = 1 / size
                if not variable.fixed:
                    variable.set_value(value / self.unit(variable), skip_validation=True)
        for key, limit in self._limits.items():
            if key == "min_fill_rate":
                self._factors[limit] = 1 / (1 - (current.min_fill_rate or 0.0))
            elif key.endswith("_rate"):
                self._factors[limit] = 1 / start.rate
            elif key.endswith(("_threshold", "_stock")):
                self._factors[limit] = 1 / stock_size
        self._factors[self._cost_rate] = 1 / (abs(cost_rate) or 1)
        if self._inputs:
            self._started_for = self._settings()
            self.note_policy()

    def _own_decisions(self) -> Decisions:
        """Without a safety stock that is an input, and so the host's to start."""
        decisions = self.decisions()
        return (
            decisions._replace(safety_stock=None) if "safety_stock" in self._inputs else decisions
        )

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

    def note_policy(self) -> None:
        """Remember the policy as ours, to tell later whether the user has set another."""
        self._left_at = self._values()

    def needs_new_start(self, warm: bool) -> bool:
        """Whether its fixed inputs have changed, with no start from the user. Refuses bad ones."""
        settings = self._settings()
        if settings == self._started_for:
            return False
        for path, value in zip(self._inputs, settings, strict=True):
            closed = path == "demand_rate" and value == 0
            if value is not None and not value > 0 and not closed:
                self.plant.replace({path: value})  # raises unless 0 is allowed
        if warm or self._values() != self._left_at:
            self._started_for = settings  # the user's start stands for these inputs
            return False
        with suppress(InputError):
            structure_of(starting_plant(self.plant, self.links(), self.evaluator()))
            return True
        return False  # the limits cannot be met, as the solve will report

    def _settings(self) -> list[float | None]:
        """The values of the inputs that a solver cannot move."""
        evaluate = self.evaluator()
        return [None if free_variables(link) else evaluate(link) for link in self._inputs.values()]

    def _values(self) -> list[float | None]:
        return [getattr(variable, "value", None) for variable in self._own_decisions()]


def _is_variable(node: Any) -> bool:
    return node.__class__ not in native_types and bool(node.is_variable_type())


def _unnamed_nodes(named: Any) -> Iterator[Any]:
    """The nodes in a named expression, outermost first, without entering other named ones."""
    stack = [named.arg(0)]
    while stack:
        node = stack.pop()
        if node.__class__ not in native_types:
            yield node
            if node.is_expression_type() and not node.is_named_expression_type():
                stack += node.args


def _only_variable(stock: Any) -> Any:
    """The variable that `stock` keeps positive. None unless the two are equal where it is so."""
    variables = [node for node in _unnamed_nodes(stock) if node.is_variable_type()]
    if not variables or any(other is not variables[0] for other in variables):
        return None
    probe = 2.0**40 + 1  # far above the rounding of the corner at 0
    return variables[0] if abs(Evaluator(lambda _: probe)(stock) - probe) < 1e-3 else None


def restart(machines: Sequence[Machine]) -> None:
    """Start each machine from its best policy for the present inputs, bounds and fixed values."""
    plants = [starting_plant(m.plant, m.links(), m.evaluator()) for m in machines]
    boxes = np.array([machine.box() for machine in machines], dtype=float).reshape(-1, 6)
    for machine, plant, start in zip(machines, plants, starts_of(plants, boxes), strict=True):
        machine.start_at(plant, *start)


def starts_of(plants: Sequence[Plant], boxes: Any = None) -> list[tuple[Policy, float]]:
    """A policy to start each plant from, and its cost rate."""
    levels = [parameters_of(plant).safety_stock for plant in plants]
    plain = [p.replace({"safety_stock": 0}) if p.safety_stock else p for p in plants]
    found = best_policies(plain, None if boxes is None else boxes[:, :4])
    return [
        (Policy(best.rate, min(best.threshold + r, plant.max_threshold), r), best.cost_rate)
        for plant, best, r in zip(plants, found, levels, strict=True)
    ]


@contextmanager
def following_inputs(machines: Sequence[Machine], warm: bool) -> Iterator[None]:
    """Around a solve: a machine whose Params have changed starts as a fresh one would.

    Its best valley may have moved. A warm start, or one that the user has set, is left alone.
    """
    machines = [machine for machine in machines if machine.in_own_units() and machine.links()]
    restart([machine for machine in machines if machine.needs_new_start(warm)])
    yield
    for machine in machines:
        machine.note_policy()
