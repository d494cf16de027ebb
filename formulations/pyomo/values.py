"""Values of Pyomo expressions, in time linear in their size.

`pyo.value` walks a shared expression again at each use, and a block's are shared many times over.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_types

from .batched_values import BatchEvaluator
from .compat import apply_operation

_LONG = 40  # terms in a sum that is worth trying as a batch
_MOST = 250  # expressions in one batch: more fall out of the processor's cache
_SUMS = frozenset({ex.SumExpression, ex.LinearExpression})
_PRODUCTS = frozenset({ex.ProductExpression, ex.MonomialTermExpression, ex.NPV_ProductExpression})


def present_value(variable: Any) -> float | None:
    value: float | None = variable.value
    return value


class Evaluator:
    """Evaluates expressions at one point. `read` gives each variable's value there.

    Nothing raises: a missing value or a domain error gives NaN, and an overflow infinity. As in
    Pyomo's NL writer, a factor of 0 makes a product 0 whatever the other factor is.
    """

    def __init__(self, read: Callable[[Any], float | None] = present_value) -> None:
        self._read = read
        self._named: dict[int, Any] = {}  # the values of named expressions, by id

    def __call__(self, expression: Any) -> float:
        if expression.__class__ in native_types:
            return math.nan if expression is None else float(expression)
        try:
            return float(self._value(expression, {}))
        except RecursionError:
            known: dict[int, Any] = {}
            for node in bottom_up(expression):
                known[id(node)] = self._value(node, known)
            return float(known[id(expression)])

    def each(self, expressions: Sequence[Any]) -> list[float]:
        """The values of many expressions. It is quicker where many of them are alike."""
        try:
            return self._each(expressions, {})
        except RecursionError:
            return [self(expression) for expression in expressions]

    def _value(self, node: Any, known: dict[int, Any]) -> Any:
        """`known` holds the nodes seen so far within one named expression.

        A large model spends its time here, so products and sums are written out.
        """
        key = id(node)
        if key in known:
            return known[key]
        kind = node.__class__
        if kind in _PRODUCTS:
            left, right = node.args
            left = left if left.__class__ in native_types else self._value(left, known)
            right = right if right.__class__ in native_types else self._value(right, known)
            value = left * right if left and right else 0.0
        elif kind in _SUMS and node.nargs() >= _LONG:
            value = sum(self._each(node.args, known))
        elif kind in _SUMS:
            value = 0.0
            for arg in node.args:
                value += arg if arg.__class__ in native_types else self._value(arg, known)
        elif key in self._named:
            return self._named[key]
        elif not node.is_expression_type():
            value = self._leaf(node)
        elif node.is_named_expression_type():
            value = self._named[key] = self._content(node, known)
        else:
            args = [a if a.__class__ in native_types else self._value(a, known) for a in node.args]
            value = _operate(node, args)
        known[key] = value
        return value

    def _each(self, nodes: Sequence[Any], known: dict[int, Any]) -> list[float]:
        def singly(node: Any) -> float:
            return self(node) if node.__class__ in native_types else float(self._value(node, known))

        values: list[float] = []
        for start in range(0, len(nodes), _MOST):
            with np.errstate(all="ignore"):
                batch = BatchEvaluator(singly, self._named).values(nodes[start : start + _MOST])
            values += batch.tolist()
        return values

    def _leaf(self, node: Any) -> Any:
        value = self._read(node) if node.is_variable_type() else ex.value(node, exception=False)
        return math.nan if value is None else float(value)

    def _content(self, named: Any, known: dict[int, Any]) -> Any:
        (content,) = named.args
        if content.__class__ in native_types:
            return math.nan if content is None else content
        return known[id(content)] if id(content) in known else self._value(content, {})


def _operate(node: Any, values: list[Any]) -> Any:
    try:
        value = apply_operation(node, values)
    except (ArithmeticError, ValueError):
        value = _without_raising(node, values)
    if value.__class__ is complex:
        return math.nan
    if value != value and isinstance(node, ex.DivisionExpression) and values[0] == 0:
        return 0.0
    return value


def _without_raising(node: Any, values: list[Any]) -> float:
    """What floating-point arithmetic gives where Python's raises."""
    numbers = [np.float64(value) for value in values]
    with np.errstate(all="ignore"):
        if isinstance(node, ex.UnaryFunctionExpression):
            function = getattr(np, node.getname(), None)
            return float(function(*numbers)) if function else math.nan
        return float(apply_operation(node, numbers))


def all_arguments(node: Any) -> Sequence[Any]:
    return node.args if node.is_expression_type() else ()


def unnamed_arguments(node: Any) -> Sequence[Any]:
    """Those of `all_arguments`, except that a named expression is not entered."""
    return () if node.is_named_expression_type() else all_arguments(node)


def bottom_up(
    expression: Any, arguments: Callable[[Any], Sequence[Any]] = all_arguments
) -> Iterator[Any]:
    """Each distinct node of an expression, after its `arguments`. Plain numbers are left out."""
    seen: set[int] = set()
    stack = [(expression, False)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node.__class__ not in native_types and id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack += [(arg, False) for arg in arguments(node)]


def free_variables(expression: Any) -> list[Any]:
    """The variables in an expression that are not fixed."""
    return [node for node in bottom_up(expression) if node.is_variable_type() and not node.fixed]
