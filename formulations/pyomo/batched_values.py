"""Evaluating many like expressions together, node by node, as arrays.

The cost rates of a thousand machines have one shape, so Python need take each step only once.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_numeric_types, native_types

from stlemq_model.core.algebra import Array

Column = Sequence[Any]  # the nodes at one place in each expression

_FEWEST = 12  # nodes in a column: fewer are quicker one by one
_ARGS, _NAME = operator.attrgetter("args"), operator.methodcaller("getname")
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}


def _sum(*terms: Array) -> Array:
    return reduce(np.add, terms)


_OPERATIONS: dict[type, Callable[..., Array]] = {
    ex.SumExpression: _sum,
    ex.LinearExpression: _sum,
    ex.ProductExpression: np.multiply,
    ex.MonomialTermExpression: np.multiply,
    ex.DivisionExpression: np.divide,
    ex.PowExpression: np.power,
    ex.NegationExpression: np.negative,
}


class BatchEvaluator:
    """Does plain arithmetic on arrays, and leaves every special case to `singly`.

    That evaluates one node: where few are alike, the operation is rare, or the result is NaN.
    `named` holds the values of named expressions by id, and is shared with `singly`.
    """

    def __init__(self, singly: Callable[[Any], float], named: dict[int, Any]) -> None:
        self._singly, self._named = singly, named
        self._seen: dict[int, tuple[Column, Array]] = {}  # by the id of the first node

    def values(self, column: Column) -> Array:
        seen = self._seen.get(id(column[0]))
        if seen and len(column) == len(seen[0]) and all(map(operator.is_, column, seen[0])):
            return seen[1]
        classes = set(map(type, column))
        if classes <= native_numeric_types:
            return np.array(column, dtype=float)
        # A column that only begins like an earlier one shares its nodes in another way.
        if len(column) < _FEWEST or (seen and not _is_named(column[0])):
            return self._one_by_one(column)
        values = self._of_one_class(column) if len(classes) == 1 else self._split(column, type)
        self._seen[id(column[0])] = column, values
        return values

    def _one_by_one(self, column: Column) -> Array:
        return np.array([self._singly(node) for node in column])

    def _split(self, column: Column, mark: Callable[[Any], Hashable]) -> Array:
        """The nodes with equal marks are evaluated together."""
        places = defaultdict(list)
        for place, node in enumerate(column):
            places[mark(node)].append(place)
        values = np.empty(len(column))
        for own in places.values():
            values[own] = self.values([column[place] for place in own])
        return values

    def _of_one_class(self, column: Column) -> Array:
        first = column[0]
        if _is_named(first):
            return self._of_named(column)
        operation = _OPERATIONS.get(type(first))
        if isinstance(first, ex.UnaryFunctionExpression):
            if len(set(map(_NAME, column))) > 1:
                return self._split(column, _NAME)
            operation = _FUNCTIONS.get(first.getname())
        if operation is None or not first.args:
            return self._one_by_one(column)
        try:
            arguments = list(zip(*map(_ARGS, column), strict=True))
        except ValueError:  # sums of different lengths
            return self._split(column, lambda node: node.nargs())
        values = operation(*map(self.values, arguments))
        if math.isnan(values.sum()):  # as from 0 times infinity
            pairs = zip(column, values.tolist(), strict=True)
            return np.array([self._singly(node) if math.isnan(v) else v for node, v in pairs])
        return values

    def _of_named(self, column: Column) -> Array:
        """Each is walked once, however many expressions share it."""
        fresh = {id(node): node.args[0] for node in column if id(node) not in self._named}
        if fresh:
            values = self.values(list(fresh.values()))
            self._named.update(zip(fresh, values.tolist(), strict=True))
        return np.array([self._named[id(node)] for node in column], dtype=float)


def _is_named(node: Any) -> bool:
    return node.__class__ not in native_types and bool(node.is_named_expression_type())
