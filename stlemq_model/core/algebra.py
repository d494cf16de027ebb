"""The few operations that formulas may use, so that one formula serves every framework.

Formulas use + - * / ** and an `Algebra`. They never branch on a value, so whatever they build is
smooth and fits in an NL file.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

Expr = Any  # a float, an array, or a Pyomo or CasADi expression
Array = NDArray[np.float64]
Vector = NDArray[Any]  # several values, along the first axis
Terms = Callable[..., Sequence[Expr]]


class Algebra:
    """Elementary functions for symbols. A framework subclasses this."""

    exp: Callable[[Expr], Expr]
    log: Callable[[Expr], Expr]
    sqrt: Callable[[Expr], Expr]

    def share(self, x: Expr) -> Expr:
        """Mark a value that is used more than once. Only Pyomo needs to be told."""
        return x

    def large(self, x: Expr) -> Expr:
        """`share` for a value whose expression is long, so that `collect` can name it once."""
        return self.share(x)

    def collect(self, x: Expr) -> Expr:
        """`share` for a sum of multiples of `large` values. Only Pyomo needs them gathered."""
        return self.share(x)

    def sums(self, terms: Terms, like: Expr, *columns: Array) -> list[Expr]:
        """Add up each of `terms(*row)` over the rows of `columns`. `like` has the sums' shape."""
        rows = [terms(*row) for row in zip(*(c.tolist() for c in columns), strict=True)]
        return [self.share(sum(column)) for column in zip(*rows, strict=True)]

    def vector(self, values: Sequence[Expr]) -> Vector:
        """Several values, in the form that `sums`, `combine` and `dot` take."""
        return np.fromiter(values, dtype=object, count=len(values))

    def dot(self, weights: Vector, values: Vector) -> Expr:
        """The sum of the products."""
        pairs = zip(weights.tolist(), values, strict=True)
        return self.share(sum(weight * value for weight, value in pairs))

    def combine(self, weights: Array, values: Vector) -> Vector:
        """`dot` for each row of weights."""
        return self.vector([self.dot(row, values) for row in weights])

    def power(self, x: Expr, n: int) -> Expr:
        """x^n for a whole n of 1 or more."""
        return x**n

    def geometric(self, start: Expr, ratio: Expr, count: int) -> list[Expr]:
        """start, start * ratio, start * ratio^2 and so on."""
        return list(accumulate([ratio] * (count - 1), operator.mul, initial=start))

    def positive(self, x: Expr, tiny: Expr = 1e-50) -> Expr:
        """Equal to x wherever x >> tiny, and positive everywhere.

        Solvers step outside constraints and relax bounds. This keeps 1/x and log x defined there.
        """
        return self.share(self.sqrt(x**2 + tiny**2))

    def gap(self, decision: Expr, origin: Expr, tiny: Expr) -> Expr:
        """`positive` for P - D and S - r, which a solver may want to treat by their logs."""
        return self.positive(decision - origin, tiny)

    def larger(self, a: Expr, b: Expr, width: float = 1e-6) -> Expr:
        """max(a, b), with the corner rounded over `width`. Pass shared values."""
        return self.share(0.5 * (a + b + self.sqrt((a - b) ** 2 + width**2)))

    def log_beyond_one(self, x: Expr) -> Expr:
        """max(log x, 0) for x >= 0, naming x once, with the corner rounded over about 1/46.

        A 64-norm takes the maximum, on a scale that is so compressed that it cannot overflow.
        """
        compressed = self.log(x + 1)
        larger = (self.power(compressed, 64) + math.log(2) ** 64) ** (1 / 64)
        return self.log(self.exp(larger) - 1)

    def phi(self, k: int, x: Expr) -> Expr:
        """The sum of (-x)^j / (j + k)! over j, for x >= 0: phi(1, x) is (1 - exp(-x)) / x.

        The closed form loses every digit near 0 and there is no expm1 to call, so it is blended
        with the series around the point where both are good to 1e-12. Pass a shared x.
        """
        n, switch = 2 * k + 2, (0.002, 0.025, 0.1, 0.25, 0.45, 0.7)[k - 1]
        series = _horner([(-1) ** j / math.factorial(j + k) for j in range(n)], x)
        head = _horner([(-1) ** j / math.factorial(j) for j in range(k)], x)
        weight = (-1) ** k / switch**n * self.power(x, n - k)
        return self.share(
            (series + weight * (self.exp(-x) - head)) / (1 + self.power(x / switch, n))
        )


def trim(x: Expr, digits: int = 12) -> Expr:
    """A float constant without the digits that only lengthen NL files. Arrays pass through."""
    return float(f"{x:.{digits}g}") if isinstance(x, float) else x


def _horner(coefficients: list[float], x: Expr) -> Expr:
    total: Expr = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total


class _NumPy(Algebra):
    exp, log, sqrt = np.exp, np.log, np.sqrt

    def power(self, x: Expr, n: int) -> Expr:
        # By squaring: NumPy's own power takes as long as forty products.
        if n == 1:
            return x
        half = self.power(x * x, n // 2)
        return half * x if n % 2 else half

    def sums(self, terms: Terms, like: Expr, *columns: Array) -> list[Expr]:
        # Take as many rows at once as keep the temporaries in the processor's cache.
        step = max(1, 16_000 // max(1, np.size(like)))
        # A column of many plants has a second axis, which lines up with the last one of `like`.
        stacked = [
            c.reshape((len(c),) + (1,) * (np.ndim(like) + 1 - c.ndim) + c.shape[1:])
            for c in columns
        ]
        totals: list[Expr] = []
        for i in range(0, len(columns[0]), step):
            block = terms(*(c[i : i + step] for c in stacked))
            parts = [t[0] if len(t) == 1 else t.sum(axis=0) for t in block]
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if i else parts
        return totals

    def vector(self, values: Sequence[Expr]) -> Vector:
        return np.array(np.broadcast_arrays(*values))

    def dot(self, weights: Vector, values: Vector) -> Expr:
        return np.einsum("k...,k...->...", weights, values)

    def combine(self, weights: Array, values: Vector) -> Vector:
        if weights.ndim > 2:  # those of many plants
            return np.asarray(np.einsum("rk...,k...->r...", weights, values))
        flat: Vector = weights @ values.reshape(len(values), -1)
        return flat.reshape((-1, *values.shape[1:]))


NUMPY = _NumPy()
