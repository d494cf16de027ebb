"""Named expressions whose value takes time linear in their size, also under `pyo.value`.

`pyo.value` walks a shared expression again at each use. The figures of a machine with repeated
breakdowns have about ten thousand nodes, which that walk would visit as a million. It has no hook
for a cache, but it asks a leaf for its value, so to that one walk these expressions pose as leaves.
To every other they are plain named expressions.
"""

import math
import sys
from typing import Any

from pyomo.common.modeling import NOTSET
from pyomo.core.base.expression import ExpressionData, IndexedExpression, ScalarExpression
from pyomo.core.expr import visitor

from .values import Evaluator

# If Pyomo ever renames its walk, values stay right and only take longer.
_WALK = getattr(getattr(visitor, "_EvaluationVisitor", None), "visiting_potential_leaf", None)
_WALK_CODE = getattr(_WALK, "__code__", None)


class _Quick(ExpressionData):
    __slots__ = ()

    def is_expression_type(self, expression_system: Any = None) -> bool:
        in_walk = sys._getframe(1).f_code is _WALK_CODE
        return not in_walk and bool(super().is_expression_type(expression_system))

    def __call__(self, exception: Any = NOTSET) -> Any:
        value = Evaluator()(self)
        # Where there is no value, Pyomo's own walk raises what its users expect.
        return value if math.isfinite(value) else super().__call__(exception)


class QuickExpression(_Quick, ScalarExpression):
    """In place of a scalar `pyo.Expression`."""


class QuickExpressions(IndexedExpression):
    """In place of an indexed `pyo.Expression`."""

    _ComponentDataClass = _Quick
