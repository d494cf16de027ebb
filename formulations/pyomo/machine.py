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
from stlemq_model.core.errors import InputError
from stlemq_model.core.parameters import structure_of
from stlemq_model.core.plant import Plant, paths
from stlemq_model.core.search import Minimum, best_policies

from .links import Links, starting_plant
from .values import Evaluator, free_variables


class Gap(NamedTuple):
    """A node of the model that is `decision - origin`, by its very form: P - D, or S - 0."""

    node: Expr
    decision: Any  # a variable
    origin: Expr
    guarded: bool  # an active constraint keeps the decision above the origin
    size: float  # of the decision, in round terms


class Machine:
    """One member of an `EmqBlock`.

    Solvers may use `gaps`, `decisions`, `demand`, `has_computed_demand`, `capacity`, `input_sizes`,
    `in_own_units` and `unit`, and solve inside `following_inputs`.
    """

    def __init__(self, block: Any, plant: Plant, surplus: Expr, stock: Expr) -> None:
        self.plant = plant
        self._surplus, self._stock = surplus, stock  # the named expressions for P - D and S
        self._inputs = dict(block.component("inputs") or {})
        self._limits = dict(block.component("limits") or {})
        self._floor = self._limits["min_rate"].expr if "min_rate" in self._limits else None
        self._cost_rate, self._factors = block.cost_rate, block.scaling_factor
        self._sizes: dict[str, float] = {}
        self._started_for: list[float | None] = []
        self._left_at: list[float | None] = []

    def links(self) -> Links:
        """What each linked parameter is tied to."""
        return {path: named.arg(0) for path, named in self._inputs.items()}

    def demand(self) -> Expr:
        return self._inputs.get("demand_rate", self.plant.demand_rate)

    def has_computed_demand(self) -> bool:
        """Whether demand is linked to an expression, and not to one Var or Param."""
        named = self._inputs.get("demand_rate")
        return named is not None and getattr(named.arg(0), "is_expression_type", bool)()

    def capacity(self) -> tuple[Expr, Expr]:
        """The greatest rate and threshold."""
        rate = self._inputs.get("max_rate", self.plant.max_rate)
        return rate, self._inputs.get("max_threshold", self.plant.max_threshold)

    def decisions(self) -> tuple[Any, Any]:
        """The variables that are the rate and the threshold. None for one that is no variable."""
        difference = self._difference()
        rate = None if difference is None else difference.arg(0)
        return rate, _only_variable(self._stock)

    def gaps(self) -> list[Gap]:
        rate, threshold = self.decisions()
        gaps = []
        if rate is not None:
            size = min(self.plant.demand_rate, self._sizes.get("demand_rate", np.inf))
            gaps.append(Gap(self._difference(), rate, self.demand(), self._is_guarded(rate), size))
        if threshold is not None:
            gaps.append(Gap(threshold, threshold, 0.0, False, self.plant.max_threshold))
        return gaps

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

    def policy(self, evaluate: Evaluator) -> tuple[float, float]:
        """The rate and threshold that the expressions see."""
        rate, threshold = self.decisions()
        return (
            evaluate(self.demand() + self._surplus if rate is None else rate),
            evaluate(self._stock if threshold is None else threshold),
        )

    def _difference(self) -> Any:
        """The sum `rate + (-demand)` inside the surplus, if the rate is a variable."""
        for node in _unnamed_nodes(self._surplus):
            if isinstance(node, ex.SumExpression) and node.nargs() == 2:
                rate, less = node.args
                if _is_variable(rate) and self._is_minus_demand(less):
                    return node
        return None

    def _is_minus_demand(self, node: Any) -> bool:
        if "demand_rate" in self._inputs:
            return isinstance(node, ex.NegationExpression) and node.arg(0) is self.demand()
        return node.__class__ in native_types and bool(node == -self.demand())

    def _is_guarded(self, rate: Any) -> bool:
        """Whether `limits["min_rate"]` is in force as it was built, and on this very variable."""
        limit = self._limits.get("min_rate")
        if limit is None or not limit.active or limit.parent_block() is None:
            return False
        return bool(limit.expr.arg(1) is rate and limit.expr is self._floor)

    def start_at(self, current: Plant, start: Minimum) -> None:
        """Put the decisions at `start`, and scale by it. `current` is the plant that it is for."""
        values = paths(current) if self._inputs else {}
        self._sizes = {path: values[path] for path in self._inputs}
        policy = {"rate": start.rate, "threshold": start.threshold}
        for (name, value), variable in zip(policy.items(), self.decisions(), strict=True):
            if variable is None:
                continue
            if not variable.fixed:
                variable.set_value(value / self.unit(variable), skip_validation=True)
            self._factors[variable] = 1 / value
            for key, limit in self._limits.items():
                if key.endswith(f"_{name}"):
                    self._factors[limit] = 1 / value
        self._factors[self._cost_rate] = 1 / (abs(start.cost_rate) or 1)
        if self._inputs:
            self._started_for = self._settings()
            self.note_policy()

    def box(self) -> list[float | None]:
        """The bounds of the rate, then of the threshold. A fixed decision is both of its own."""
        edges: list[float | None] = []
        for variable in self.decisions():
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
        return [getattr(variable, "value", None) for variable in self.decisions()]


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
    boxes = np.array([machine.box() for machine in machines], dtype=float).reshape(-1, 4)
    for machine, plant, start in zip(machines, plants, best_policies(plants, boxes), strict=True):
        machine.start_at(plant, start)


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
