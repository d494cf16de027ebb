"""Reading Pyomo expressions: split into weighted terms, and record each term as a tape.

A tape holds a term's structure without its variables and numbers. Terms with equal tapes, such as
the cost rates of ten thousand like machines, are differentiated once between them. Nothing here
recurses, and a shared node is visited once, so depth and sharing cost nothing extra.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, Numeric_NPV_Mixin

from stlemq_model.core.algebra import Expr
from stlemq_model.core.errors import InputError

Code = tuple[Hashable, ...]

# In a tape these stand alone. Any other operation stands as (its name, its number of arguments).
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


class Reader:
    """Reads expressions, and remembers what would make its reading out of date."""

    def __init__(self, substitutes: dict[int, Any]) -> None:
        self.substitutes = substitutes  # what to read in place of a variable or a sum, by id
        self._named: list[Any] = []
        self._contents: list[Any] = []
        self.fixed: dict[int, Any] = {}

    def is_current(self) -> bool:
        pairs = zip(self._named, self._contents, strict=True)
        same_contents = all(named.args[0] is content for named, content in pairs)
        return same_contents and all(variable.fixed for variable in self.fixed.values())

    def _open(self, named: Any) -> Any:
        (content,) = named.args
        if content is None:
            raise InputError(f"the expression {named.name} has no value")
        self._named.append(named)
        self._contents.append(content)
        return content

    def open_all(self, named: Sequence[Any]) -> list[Any]:
        """The contents of named expressions."""
        return [self._open(expression) for expression in named]

    def _parts(self, node: Any) -> list[tuple[Any, Expr]] | None:
        """The node as a weighted sum of its children, if it is one."""
        kind = kind_of(node)
        if kind == "named":
            return [(self._open(node), 1)]
        if kind in ("sum", "negate"):
            if id(node) in self.substitutes:
                return None
            return [(child, 1 if kind == "sum" else -1) for child in node.args]
        if kind in ("product", "divide"):
            left, right = node.args
            if _is_steady(right):
                return [(left, right if kind == "product" else 1 / right)]
            if kind == "product" and _is_steady(left):
                return [(right, left)]
        return None

    def walk_sum(self, root: Any) -> Iterator[tuple[Any, Expr, bool]]:
        """(node, weight, is it a term) for each node in the outer linear part of an expression."""
        parts, parents, stack = {}, {id(root): 0}, [root]
        while stack:
            node = stack.pop()
            parts[id(node)] = children = self._parts(node)
            for child, _ in children or ():
                if id(child) not in parents:
                    stack.append(child)
                parents[id(child)] = parents.get(id(child), 0) + 1
        weights: dict[int, Expr] = {id(root): 1}
        stack = [root]
        while stack:  # a node's weight is complete once all its parents have passed theirs on
            node = stack.pop()
            weight, children = weights[id(node)], parts[id(node)]
            yield node, weight, children is None
            for child, factor in reversed(children or ()):
                key = id(child)
                weights[key] = weights.get(key, 0) + weight * factor
                parents[key] -= 1
                if not parents[key]:
                    stack.append(child)

    def record(self, root: Any) -> Tape:
        """The tape of one term. This loop is where a large model's time goes."""
        code: list[Hashable] = []
        variables, constants, parameters = [], [], []
        positions: dict[int, int] = {}
        stack, kinds, substitutes = [root], _kinds, self.substitutes
        while stack:
            node = stack.pop()
            kind = kinds.get(node.__class__) or kind_of(node)
            if kind == "constant":
                constants.append(node)
                code.append(kind)
                continue
            key = id(node)
            if key in positions:
                code.append(positions[key])
                continue
            positions[key] = len(code)
            if kind in BINARY:
                stack += node.args
                code.append(kind)
            elif kind == "named":  # it takes the position of its content
                stack.append(self._open(node))
            elif key in substitutes:
                stack.append(substitutes[key])
            elif kind == "variable" and not node.fixed:
                variables.append(node)
                code.append(kind)
            elif kind == "variable" or kind == "parameter":
                if kind == "variable":
                    self.fixed[key] = node
                parameters.append(node)
                code.append("parameter")
            else:
                args = node.args
                stack += args
                if kind == "function":
                    kind = node.getname()
                code.append((node.strict if kind == "order" else kind, len(args)))
        return Tape(tuple(code), variables, constants, parameters)
