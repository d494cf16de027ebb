"""A variable of the solver's own for a machine that makes the rest of an order.

With the demand `total - share`, rounding is all that is left of it when the machine idles. The cost
is infinitely steep there, so IPOPT stalls, and the search has no share to move. So that sum is read
as a new variable, and a new constraint makes the two equal. That changes no problem.
"""

from collections import Counter
from collections.abc import Sequence
from textwrap import shorten
from typing import Any

import pyomo.core.expr as ex
import pyomo.environ as pyo

from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import Evaluator, bottom_up, free_variables


class Remainder:
    """`variable` stands for the sum `node`, and `row` ties the two. Neither is in the model."""

    def __init__(self, node: Any) -> None:
        self.node = node
        name = f"the demand {shorten(str(node), 60)}"
        self.variable = pyo.Var(name=name)
        self.variable.construct()
        terms = ex.SumExpression(list(node.args))  # a copy, which is read as it is
        self.row = pyo.Constraint(expr=self.variable - terms == 0, name=name)
        self.row.construct()

    def start(self) -> None:
        """Give the variable the sum's present value."""
        self.variable.set_value(_at_start(self.node), skip_validation=True)

    def size(self) -> float:
        """The sum of the sizes of its terms, by which the variable and its row are scaled."""
        return sum(abs(_at_start(term)) for term in self.node.args) or 1.0


def _at_start(expression: Any) -> float:
    return Evaluator(lambda variable: variable.value or 0.0)(expression)


def choose_remainders(machines: Sequence[Machine]) -> list[Any]:
    """The linear sums in a machine's demand that hold a variable of just one other machine's."""
    if not any(machine.has_computed_demand() for machine in machines):
        return []
    uses = Counter(id(v) for machine in machines for v in free_variables(machine.demand()))
    chosen = {}
    for machine in machines:
        sums = [node for node in bottom_up(machine.demand()) if isinstance(node, ex.SumExpression)]
        if not sums or not machine.in_own_units():
            continue
        outermost = sums[-1]
        is_shared = any(uses[id(variable)] == 2 for variable in free_variables(outermost))
        if is_shared and outermost.polynomial_degree() == 1:
            chosen[id(outermost)] = outermost
    return list(chosen.values())
