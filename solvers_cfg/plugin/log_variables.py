"""A change of variables that lets IPOPT see each machine's P - D and S by their logs.

A machine that never rests has P - D and S at a millionth of their usual size. In the user's
variables the slope of its cost is then mostly rounding error, and IPOPT, though at the optimum,
never passes its own test. So each decision is read as `origin + exp(u)`, and IPOPT moves u.
"""

from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from stlemq_model.core.algebra import Expr


class LogVariable(NamedTuple):
    """The log variable u that stands in for a machine's rate or threshold."""

    decision: Any
    origin: Expr  # D, or 0
    moving: bool  # the origin holds free variables, so the decision's bounds become a row
    variable: Any
    substitutes: dict[int, Expr]  # what to read for the decision and for its gap, by their ids


def log_for(gap: Expr, decision: Any, origin: Expr) -> LogVariable:
    variable = pyo.Var()
    variable.construct()
    size = pyo.exp(variable)
    substitutes = {id(gap): size, id(decision): origin + size}
    moving = any(True for _ in identify_variables(origin, include_fixed=False))
    return LogVariable(decision, origin, moving, variable, substitutes)
