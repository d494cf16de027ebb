"""Rewriting a Pyomo sum so that each of a few large values in it is named once.

Pyomo's walkers, `pyo.value` among them, visit a named expression again at each use. The cost is
linear in a handful of large expectations, so gathering their multiples shortens it severalfold.
"""

from collections.abc import Callable

from pyomo.core.expr import (
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)

from stlemq_model.core.algebra import Expr

Multiples = dict[int, tuple[Expr, Expr]]  # (value, factor) by the value's id
_PLAIN = 0  # the key of what multiplies no large value; its value is 1
_DEEPEST = 60  # the cycle's formulas are shallower; anything below is the host model's


class Collector:
    """Gathers the multiples of the large values in one machine's expressions."""

    def __init__(self, share: Callable[[Expr], Expr]) -> None:
        self._share = share  # names a factor that is used more than once
        self._large: dict[int, Expr] = {}
        self._names: set[int] = set()
        self._known: dict[int, Multiples | None] = {}

    def gather(self, value: Expr) -> None:
        """Note a large value."""
        self._large[id(value)] = value

    def may_open(self, named: Expr) -> None:
        """Note a named expression of the machine's own. The host's are never looked into."""
        if self._large:  # an earlier one can hold none
            self._names.add(id(named))

    def collected(self, root: Expr) -> Expr:
        """An expression equal to `root`."""
        multiples = self._multiples(root, 0)
        return sum(factor * value for value, factor in multiples.values()) if multiples else root

    def _multiples(self, node: Expr, depth: int) -> Multiples | None:
        """The node as a sum of multiples; None if it is best left as it is."""
        key, kind = id(node), node.__class__
        if key in self._large:
            return {key: (node, 1)}
        if kind is float or depth > _DEEPEST:
            return None
        if key in self._names:
            if key not in self._known:
                self._known[key] = self._multiples(node.expr, depth + 1)
            return self._known[key]
        if kind is SumExpression:
            return self._sum(node.args, depth + 1)
        if kind is NegationExpression:
            return self._scaled(self._multiples(node.args[0], depth + 1), -1)
        if kind is DivisionExpression:
            top, bottom = node.args
            multiples = self._multiples(top, depth + 1)
            return multiples and {k: (v, f / bottom) for k, (v, f) in multiples.items()}
        if kind is ProductExpression:
            left, right = node.args
            if multiples := self._multiples(right, depth + 1):
                return self._scaled(multiples, left)
            return self._scaled(self._multiples(left, depth + 1), right)
        return None

    def _sum(self, terms: list[Expr], depth: int) -> Multiples | None:
        parts = [self._multiples(term, depth) for term in terms]
        if not any(parts):
            return None
        total: Multiples = {}
        for term, part in zip(terms, parts, strict=True):
            for key, (value, factor) in (part or {_PLAIN: (1, term)}).items():
                total[key] = value, (total[key][1] + factor if key in total else factor)
        return total

    def _scaled(self, multiples: Multiples | None, by: Expr) -> Multiples | None:
        if multiples and len(multiples) > 1:
            by = self._share(by)
        return multiples and {k: (value, by * factor) for k, (value, factor) in multiples.items()}
