"""Reading Pyomo expressions: what each node is, and how a sum splits into weighted terms.

Each term is then recorded as a *tape*, which holds its structure apart from its variables and
numbers. Terms with equal tapes, such as the cost rates of ten thousand like machines, are
differentiated once between them. Nothing here recurses, and a shared node is visited once, so depth
and sharing cost nothing extra.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, Numeric_NPV_Mixin

from stlemq_model.core.algebra import Expr
from stlemq_model.core.errors import InputError
from stlemq_model.formulations.pyomo.values import Evaluator, bottom_up

Code = tuple[Hashable, ...]

# In a tape these stand alone. Any other operation stands as (its name, its number of arguments).
LEAVES = ("variable", "constant", "parameter")
BINARY = ("product", "divide", "power")
_OPERATIONS = {
    ex.SumExpression: "sum",
    ex.ProductExpression: "product",
    ex.DivisionExpression: "divide",
    ex.PowExpression: "power",
    ex.NegationExpression: "negate",
    ex.UnaryFunctionExpression: "function",
    ex.Expr_ifExpression: "if",
    ex.EqualityExpression: "equal",
    ex.NotEqualExpression: "unequal",
    ex.InequalityExpression: "order",
    ex.RangedExpression: "order",
    ex.AndExpression: "and",
    ex.OrExpression: "or",
    ex.NotExpression: "not",
    MaxExpression: "max",
    MinExpression: "min",
}
_kinds: dict[type, str] = dict.fromkeys(native_types, "constant")


def kind_of(node: Any) -> str:
    """What a node is. Only its class may decide that, as the answer is kept for the class.

    `is_potentially_variable` will not do: a comparison answers it for each instance.
    """
    kind = _kinds.get(node.__class__)
    if kind is None:
        kind = _kinds[node.__class__] = _classify(node)
    return kind


def _classify(node: Any) -> str:
    if node.__class__ in native_types:
        return "constant"
    if not node.is_expression_type():
        return "variable" if node.is_variable_type() else "parameter"
    if node.is_named_expression_type():
        return "named"
    if isinstance(node, Numeric_NPV_Mixin):  # the classes that can hold no variable
        return "parameter"
    for base, kind in _OPERATIONS.items():
        if isinstance(node, base):
            return kind
    raise InputError(f"this solver cannot take the {type(node).__name__} {node.getname()!r}")


def _is_steady(node: Any) -> bool:
    return kind_of(node) in ("constant", "parameter")


class Tape(NamedTuple):
    """One term in prefix order, last argument first. An int refers back to that position."""

    code: Code
    variables: Sequence[Any]
    constants: Sequence[float]
    parameters: Sequence[Any]  # Params, fixed variables and their expressions: read at every solve


class Summand(NamedTuple):
    """A node, and the factor with which it stands in a sum."""

    node: Any
    weight: Expr


class Sum(NamedTuple):
    """The outer, linear part of an expression."""

    terms: list[Summand]  # they add up to the expression, and none of them is a sum
    named: list[Summand]  # the named expressions that were opened on the way to them


class Reader:
    """Reads expressions, and remembers what would make its reading out of date."""

    def __init__(self, substitutes: dict[int, Any]) -> None:
        self.substitutes = substitutes  # what to read in place of a variable or a sum, by id
        self.fixed: dict[int, Any] = {}
        self._named: list[Any] = []
        self._contents: list[Any] = []
        self._factors: dict[int, Expr] = {}  # Params and their expressions that became weights
        self._evaluate = Evaluator()

    def is_current(self) -> bool:
        pairs, evaluate = zip(self._named, self._contents, strict=True), Evaluator()
        return (
            all(named.args[0] is content for named, content in pairs)
            and all(variable.fixed for variable in self.fixed.values())
            and all(math.isfinite(evaluate(factor)) for factor in self._factors.values())
        )

    def open_all(self, named: Sequence[Any]) -> list[Any]:
        """The contents of named expressions."""
        contents = [expression.args[0] for expression in named]
        for expression, content in zip(named, contents, strict=True):
            if content is None:
                raise InputError(f"the expression {expression.name} has no value")
        self._named += named
        self._contents += contents
        return contents

    def split(self, root: Any) -> Sum:
        """An expression as a weighted sum. A node that it holds several times is one term."""
        if kind_of(root) == "constant":
            return Sum([Summand(root, 1)], [])
        parts: dict[int, list[Summand] | None] = {}

        def arguments(node: Any) -> list[Any]:
            own = parts[id(node)] = self._parts(node)
            return [part.node for part in own] if own else []

        found, weights = Sum([], []), {id(root): 1}
        # From the top down, so that a node's weight is complete before it is passed on.
        for node in reversed(list(bottom_up(root, arguments))):
            weight, own = weights[id(node)], parts[id(node)]
            if own is None:
                found.terms.append(Summand(node, weight))
            elif kind_of(node) == "named":
                found.named.append(Summand(node, weight))
            for child, factor in own or ():
                if child.__class__ in native_types:
                    found.terms.append(Summand(child, weight * factor))
                else:
                    weights[id(child)] = weights.get(id(child), 0) + weight * factor
        return found

    def _parts(self, node: Any) -> list[Summand] | None:
        """The node as a weighted sum of its children, if it is one."""
        kind = kind_of(node)
        if kind == "named":
            return [Summand(self.open_all([node])[0], 1)]
        if kind in ("sum", "negate") and id(node) not in self.substitutes:
            return [Summand(child, 1 if kind == "sum" else -1) for child in node.args]
        if kind in ("product", "divide"):
            left, right = node.args
            if _is_steady(right):
                return self._multiple(left, right if kind == "product" else 1 / right)
            if kind == "product" and _is_steady(left):
                return self._multiple(right, left)
        return None

    def _multiple(self, node: Any, factor: Expr) -> list[Summand] | None:
        """None if the factor is undefined and the node may be 0: that product must stay whole."""
        if math.isfinite(self._evaluate(factor)):
            if factor.__class__ not in native_types:
                self._factors[id(factor)] = factor
        elif any(map(_is_given, bottom_up(node))):
            return None
        return [Summand(node, factor)]


def _is_given(node: Any) -> bool:
    return kind_of(node) == "parameter" or (kind_of(node) == "variable" and node.fixed)
