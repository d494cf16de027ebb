"""A change of variables that lets IPOPT see each machine's P - D and S - r by their logs.

A machine that never rests has P - D and S - r at a millionth of their usual size. In the user's
variables the slope of its cost is then mostly rounding error, and IPOPT, though at the optimum,
never passes its own test. So a decision is read as `origin + exp(u)`, and IPOPT moves u.

That changes no problem, on two conditions, which are tested before every solve. The decision is
replaced wherever it stands, and the only other node replaced is `decision - origin` itself. And the
model as it stands keeps the decision above the origin, so that no feasible point is lost.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo

from stlemq_model.core.algebra import Expr
from stlemq_model.formulations.pyomo.gaps import Gap
from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import Evaluator, free_variables


class Logged(NamedTuple):
    """A decision that IPOPT will see by the log of its gap."""

    gap: Gap
    moving: bool  # the origin holds free variables, so the decision's bounds become a constraint

    def substitutes(self) -> tuple[Any, dict[int, Expr]]:
        """A new variable u, and what to read for the decision and for its gap, by their ids."""
        variable = pyo.Var()
        variable.construct()
        size = pyo.exp(variable)
        return variable, {id(self.gap.decision): self.gap.origin + size, id(self.gap.node): size}


def choose_logs(machines: Sequence[Machine]) -> list[Logged]:
    """At most one log for each variable, however many machines share it."""
    chosen: dict[int, Logged] = {}
    in_origins: set[int] = set()
    evaluate = Evaluator()
    for gap in (gap for machine in machines for gap in machine.gaps()):
        decision, key = gap.decision, id(gap.decision)
        if key in chosen or decision.fixed or not decision.is_continuous():
            continue
        movers = {id(variable) for variable in free_variables(gap.origin)}
        bounded = not movers and decision.lb is not None and decision.lb > evaluate(gap.origin)
        # One machine's rate may be another's demand, but such a chain must not close.
        may_loop = key in movers or (key in in_origins and any(k in chosen for k in movers))
        if (bounded or gap.guarded) and not may_loop:
            chosen[key] = Logged(gap, bool(movers))
            in_origins |= movers
    return list(chosen.values())
