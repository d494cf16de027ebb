"""Reading Pyomo expressions: split into weighted terms, record each as a tape, replay in CasADi.

A tape holds a term's structure without its variables and numbers. Terms with equal tapes, such as
the cost rates of ten thousand like machines, are differentiated once between them. Nothing here
recurses, and a shared node is visited once, so depth and sharing cost nothing extra.
"""

import operator
from collections.abc import Callable, Hashable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import is_potentially_variable

from stlemq_model.core.algebra import Expr
from stlemq_model.core.errors import InputError

_KINDS = {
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
    MaxExpression: "max",
    MinExpression: "min",
}
_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "sum": lambda *args: sum(args),
    "product": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negate": operator.neg,
    "named": lambda arg: arg,
    "if": ca.if_else,
    "equal": ca.eq,
    "unequal": ca.ne,
    "max": lambda *args: reduce(ca.fmax, args),
    "min": lambda *args: reduce(ca.fmin, args),
    "abs": ca.fabs,
}
_kind_of: dict[type, str] = dict.fromkeys(native_types, "constant")


def _kind(node: Any) -> str:
    if node.__class__ not in _kind_of:
        if not is_potentially_variable(node):
            kind = "parameter"
        elif node.is_variable_type():
            kind = "variable"
        elif node.is_named_expression_type():
            kind = "named"
        elif not (kind := next((k for c, k in _KINDS.items() if isinstance(node, c)), "")):
            raise InputError(f"{node.getname()}: this solver cannot take a {type(node).__name__}")
        _kind_of[node.__class__] = kind
    return _kind_of[node.__class__]


class Tape(NamedTuple):
    """One term in prefix order. An int in `code` refers back to the node at that position."""

    code: tuple[Hashable, ...]
    variables: list[Any]
    constants: list[float]
    parameters: list[Any]  # Params, fixed variables and their expressions: read at every solve


class Reader:
    """Reads expressions, and remembers what would make its reading out of date."""

    def __init__(self, substitutes: dict[int, Any]) -> None:
        self._substitutes = substitutes  # what to read for a variable or named expression, by id
        self._named: list[Any] = []
        self._contents: list[Any] = []
        self.fixed: dict[int, Any] = {}

    def is_current(self) -> bool:
        contents = map(operator.attrgetter("expr"), self._named)
        return all(map(operator.is_, contents, self._contents)) and all(
            variable.fixed for variable in self.fixed.values()
        )

    def _open(self, named: Any) -> Any:
        if (content := named.expr) is None:
            raise InputError(f"{named.name}: the expression has no value")
        self._named.append(named)
        self._contents.append(content)
        return self._substitutes.get(id(named), content)

    def _parts(self, node: Any) -> list[tuple[Any, Expr]] | None:
        """The node as a weighted sum of its children, if it is one."""
        kind = _kind(node)
        if kind == "named":
            return [(self._open(node), 1)]
        if kind in ("sum", "negate"):
            return [(child, 1 if kind == "sum" else -1) for child in node.args]
        if kind in ("product", "divide"):
            left, right = node.args
            if not is_potentially_variable(right):
                return [(left, right if kind == "product" else 1 / right)]
            if kind == "product" and not is_potentially_variable(left):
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
        seen: dict[int, int] = {}
        stack, kinds = [root], _kind_of
        while stack:
            node = stack.pop()
            kind = kinds.get(node.__class__) or _kind(node)
            if kind == "constant":
                constants.append(node)
                code.append(kind)
            elif (position := seen.setdefault(id(node), len(code))) < len(code):
                code.append(position)
            elif kind == "named":
                stack.append(self._open(node))
                code.append((kind, 1))
            elif kind == "variable" and id(node) in self._substitutes:
                stack.append(self._substitutes[id(node)])
                code.append(("named", 1))
            elif kind == "variable" and not node.fixed:
                variables.append(node)
                code.append(kind)
            elif kind == "variable" or kind == "parameter":
                if kind == "variable":
                    self.fixed[id(node)] = node
                parameters.append(node)
                code.append("parameter")
            else:
                args = node.args
                stack += args
                if kind == "function":
                    code.append((node.getname(), 1))
                else:
                    code.append((node.strict if kind == "order" else kind, len(args)))
        return Tape(tuple(code), variables, constants, parameters)


def replay(code: tuple[Any, ...], leaves: dict[str, list[Expr]], variables: Expr) -> Expr:
    """The CasADi expression of a tape, given its "variable", "constant" and "parameter" leaves."""
    supply = {kind: iter(items) for kind, items in leaves.items()}
    values: dict[int, Expr] = {}
    waiting: list[tuple[int, list[Expr]]] = []  # operations, each with the arguments found so far
    for position, entry in enumerate(code):
        if isinstance(entry, tuple):
            waiting.append((position, []))
        else:
            value = values[entry] if isinstance(entry, int) else ca.SX(next(supply[entry]))
            values[position] = value
            if waiting:
                waiting[-1][1].append(value)
        while waiting and len(waiting[-1][1]) == code[waiting[-1][0]][1]:
            done, args = waiting.pop()
            values[done] = _apply(code[done][0], args[::-1], variables)
            if waiting:
                waiting[-1][1].append(values[done])
    return ca.SX(values[0])


def _apply(operation: Any, args: list[Expr], variables: Expr) -> Expr:
    if operation == "power" and not (args[1].is_constant() or ca.depends_on(args[1], variables)):
        # The general derivative of x^p is 0 * inf at x = 0 when p turns out to be 0 or 1.
        (base, exponent), zero, one = args, args[1] == 0, args[1] == 1
        plain = 1 - zero - one
        return plain * (plain * base + zero + one) ** exponent + zero + one * base
    if isinstance(operation, str):
        return (_OPERATIONS.get(operation) or getattr(ca, operation))(*args)
    strict = operation if isinstance(operation, tuple) else (operation,)
    tests = (args[i] < args[i + 1] if s else args[i] <= args[i + 1] for i, s in enumerate(strict))
    return reduce(ca.logic_and, tests)
