"""The formulas' operations on Pyomo expressions."""

from functools import partial

import pyomo.environ as pyo
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr import NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from stlemq_model.core.algebra import Algebra, Expr, Vector

from .collect import Collector

_MULTIPLES = (ProductExpression, NegationExpression)


class PyomoAlgebra(Algebra):
    """Pyomo's trees share nothing unless it has a name, so shared values become Expressions."""

    exp, log, sqrt = staticmethod(pyo.exp), staticmethod(pyo.log), staticmethod(pyo.sqrt)

    def __init__(self, names: pyo.Expression) -> None:
        self.names = names
        self.gaps: list[tuple[Expr, Expr, Expr]] = []
        self._collector = Collector(partial(_named, names))

    def gap(self, decision: Expr, origin: Expr, tiny: Expr) -> Expr:
        self.gaps.append((super().gap(decision, origin, tiny), decision, origin))
        return self.gaps[-1][0]

    def share(self, x: Expr) -> Expr:
        shared = _named(self.names, x)
        if shared is not x:
            self._collector.may_open(shared)
        return shared

    def dot(self, weights: Vector, values: Vector) -> Expr:
        """Builds the nodes itself where it can, which is several times as fast.

        Pyomo's operators would also drop a weight of 1, and give that machine a shape of its own.
        """
        if weights.dtype != float or len(values) < 2:
            return super().dot(weights, values)
        terms = [
            ProductExpression((weight, value)) if type(value) is ExpressionData else weight * value
            for weight, value in zip(weights.tolist(), values, strict=True)
        ]
        if terms[-1].__class__ is not ProductExpression:
            return self.share(sum(terms))
        return self.share(SumExpression(terms))

    def geometric(self, start: Expr, ratio: Expr, count: int) -> list[Expr]:
        """With powers, as a tree would repeat every earlier product in each later one."""
        start, ratio = self.share(start), self.share(ratio)
        return [start * ratio**n for n in range(count)]

    def large(self, x: Expr) -> Expr:
        shared = self.share(x)
        if is_potentially_variable(shared):
            self._collector.gather(_without_multiples(shared))
        return shared

    def collect(self, x: Expr) -> Expr:
        return self.share(self._collector.collected(x))


def _named(names: pyo.Expression, x: Expr) -> Expr:
    # A constant multiple of a named value stays unnamed: the NL writer would copy the value.
    core = _without_multiples(x)
    if not is_potentially_variable(core) or core.is_named_expression_type():
        return x
    return names.add(len(names), x)


def _without_multiples(x: Expr) -> Expr:
    while x.__class__ in _MULTIPLES:
        variable = [arg for arg in x.args if is_potentially_variable(arg)]
        if len(variable) != 1:
            break
        x = variable[0]
    return x
