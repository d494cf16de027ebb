"""Polynomials on (-1, 1) in Newton's nested form.

It names its variable once for each degree, which keeps Pyomo's trees small. Unlike plain powers it
keeps its digits at a high degree, because its roots are spread as Chebyshev's are.
"""

import math

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, Vector, trim

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # any number of its multiples lie evenly on a circle


class Position:
    """A value of the variable, at which to evaluate polynomials of `count` weights."""

    def __init__(self, ops: Algebra, x: Expr, count: int) -> None:
        self.ops = ops
        roots = (round(math.cos(1 + k * _GOLDEN_ANGLE), 2) for k in range(count))
        self.factors = [ops.share(2 * (x - root)) for root in roots]

    def polynomials(self, weights: Array) -> Vector:
        """The value for each row of weights on `basis`."""
        return self.ops.each(self._nested, self.factors[0], *weights.T)

    def _nested(self, *weights: Expr) -> Expr:
        total: Expr = 0.0
        for weight, factor in zip(weights[::-1], self.factors[::-1], strict=True):
            is_zero = isinstance(total, float) and not total  # a row may end in zeros
            total = trim(weight) if is_zero else trim(weight) + factor * total
        return total


def basis(x: Array) -> Array:
    """A column for each degree, at as many points as there are degrees."""
    factors = Position(NUMPY, x, len(x) - 1).factors
    return np.asarray(np.cumprod(np.column_stack([np.ones(len(x)), *factors]), axis=1))
