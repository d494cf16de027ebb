"""The formulas' operations on Pyomo expressions."""

import pyomo.environ as pyo
from pyomo.core.expr import NegationExpression, ProductExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from stlemq_model.core.algebra import Algebra, Expr

_MULTIPLES = (ProductExpression, NegationExpression)


class PyomoAlgebra(Algebra):
    """Pyomo's trees share nothing unless it has a name, so shared values become Expressions."""

    exp, log, sqrt = staticmethod(pyo.exp), staticmethod(pyo.log), staticmethod(pyo.sqrt)

    def __init__(self, names: pyo.Expression) -> None:
        self.names = names
        self.gaps: list[tuple[Expr, Expr, Expr]] = []

    def gap(self, decision: Expr, origin: Expr, tiny: Expr) -> Expr:
        self.gaps.append((super().gap(decision, origin, tiny), decision, origin))
        return self.gaps[-1][0]

    def share(self, x: Expr) -> Expr:
        # A constant multiple of a named value stays unnamed: the NL writer would copy the value.
        core = x
        while core.__class__ in _MULTIPLES and sum(map(is_potentially_variable, core.args)) == 1:
            core = next(filter(is_potentially_variable, core.args))
        if not is_potentially_variable(core) or core.is_named_expression_type():
            return x
        return self.names.add(len(self.names), x)
