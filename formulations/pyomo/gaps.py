"""Finding P - D and S - r in a block's expressions, for a solver that wants to see their logs."""

from typing import Any, NamedTuple

import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_types

from stlemq_model.core.algebra import Expr

from .values import Evaluator, bottom_up, unnamed_arguments


class Gap(NamedTuple):
    """A node of the model that is `decision - origin`, by its very form: P - D, or S - r."""

    node: Expr
    decision: Any  # a variable
    origin: Expr
    guarded: bool  # an active constraint keeps the decision above the origin
    size: float  # a usual size of the gap


class GapFinder:
    """Finds a gap inside `named`, the named expression that keeps it positive.

    `origin` is a number or a named expression, and `limit` is the constraint that keeps the
    decision above it, if the block has one.
    """

    def __init__(self, named: Expr, origin: Expr, limit: Any) -> None:
        self._named, self.origin = named, origin
        self._limit, self._limit_as_built = limit, getattr(limit, "expr", None)
        self._searched: Expr = None  # the content of `named` in which `_node` was found
        self._node: Expr = None

    def decision(self) -> Any:
        """The rate or the threshold, or None if a tool has replaced it by what is no variable."""
        if self._named.arg(0) is not self._searched:  # Pyomo's nodes never change, only names do
            self._searched = self._named.arg(0)
            self._node = self._find_node()
        return self._node if self._node is None or is_variable(self._node) else self._node.arg(0)

    def gap(self, size: float) -> Gap | None:
        if (decision := self.decision()) is None:
            return None
        return Gap(self._node, decision, self.origin, self._is_guarded(decision), size)

    def value(self, evaluate: Evaluator) -> float:
        """The value of the decision, as the expressions see it."""
        decision = self.decision()
        return evaluate(self.origin + self._named if decision is None else decision)

    def _find_node(self) -> Expr:
        nodes = list(bottom_up(self._named.arg(0), unnamed_arguments))
        if self.origin.__class__ in native_types and self.origin == 0:
            return _only_variable(self._named, nodes)
        for node in nodes:
            if isinstance(node, ex.SumExpression) and node.nargs() == 2:
                decision, less = node.args
                if is_variable(decision) and self._is_minus_origin(less):
                    return node
        return None

    def _is_minus_origin(self, node: Any) -> bool:
        if self.origin.__class__ in native_types:
            return node.__class__ in native_types and bool(node == -self.origin)
        return isinstance(node, ex.NegationExpression) and node.arg(0) is self.origin

    def _is_guarded(self, decision: Any) -> bool:
        """Whether the limit is in force as it was built, and on this very variable."""
        limit = self._limit
        if limit is None or not limit.active or limit.parent_block() is None:
            return False
        return bool(limit.expr.arg(1) is decision and limit.expr is self._limit_as_built)


def is_variable(node: Any) -> bool:
    return node.__class__ not in native_types and bool(node.is_variable_type())


def _only_variable(named: Any, nodes: list[Any]) -> Any:
    """The one variable in `named`, if the two are equal while it is positive; or else None."""
    variables = [node for node in nodes if node.is_variable_type()]
    if len(variables) != 1:
        return None
    probe = 2.0**40 + 1  # far above the rounding of the corner at 0
    return variables[0] if abs(Evaluator(lambda _: probe)(named) - probe) < 1e-3 else None
