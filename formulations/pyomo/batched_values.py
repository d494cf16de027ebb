"""Evaluating many like expressions abreast, node by node, as arrays.

The cost rates of a thousand machines have one shape, so Python need take each step only once.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_numeric_types

from stlemq_model.core.algebra import Array

Column = Sequence[Any]  # the nodes at one place in each expression

_ARGS = operator.attrgetter("args")
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}


def _product(left: Array, right: Array) -> Array:
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _sum(*terms: Array) -> Array:
    return reduce(np.add, terms)


_OPERATIONS: dict[type, Callable[..., Array]] = {
    ex.SumExpression: _sum,
    ex.LinearExpression: _sum,
    ex.ProductExpression: _product,
    ex.MonomialTermExpression: _product,
    ex.DivisionExpression: lambda top, bottom: np.where(top == 0, 0.0, top / bottom),
    ex.PowExpression: np.power,
    ex.NegationExpression: np.negative,
}


class BatchEvaluator:
    """Where the expressions differ, or hold a rare operation, `singly` evaluates each node.

    `named` holds the values of named expressions by id, and is shared with `singly`.
    """

    def __init__(self, singly: Callable[[Any], float], named: dict[int, Any]) -> None:
        self._singly, self._named = singly, named
        self._seen: dict[int, tuple[Column, Array]] = {}  # by the id of the first node

    def values(self, column: Column) -> Array:
        first = column[0]
        seen = self._seen.get(id(first))
        if seen and all(map(operator.is_, column, seen[0])):
            return seen[1]
        classes = set(map(type, column))
        if classes <= native_numeric_types:
            return np.array(column, dtype=float)
        # A column that only begins like an earlier one shares its nodes in another way.
        values = self._together(column) if len(classes) == 1 and not seen else None
        if values is None:
            values = np.array([self._singly(node) for node in column])
        self._seen[id(first)] = column, values
        return values

    def _together(self, column: Column) -> Array | None:
        first = column[0]
        operation = _OPERATIONS.get(type(first))
        if isinstance(first, ex.UnaryFunctionExpression):
            names = {node.getname() for node in column}
            operation = _FUNCTIONS.get(names.pop()) if len(names) == 1 else None
        elif operation is None and getattr(first, "is_named_expression_type", bool)():
            return self._of_named(column)
        if operation is None:
            return None
        try:
            inner = list(zip(*map(_ARGS, column), strict=True))
        except ValueError:  # sums of different lengths
            return None
        return operation(*map(self.values, inner)) if inner else None

    def _of_named(self, column: Column) -> Array | None:
        keys = list(map(id, column))
        if len(set(keys)) < len(keys) or not self._named.keys().isdisjoint(keys):
            return None  # one that is shared must not be walked again
        (contents,) = zip(*map(_ARGS, column), strict=True)
        values = self.values(contents)
        self._named.update(zip(keys, values.tolist(), strict=True))
        return values
