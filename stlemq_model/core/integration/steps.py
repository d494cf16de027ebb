"""The shortfall for a repair time made of steps: uniform, fixed or empirical."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, trim
from stlemq_model.core.thinning import thin

from .curves import FLOOR, FailureCurves
from .lives import Life
from .shortfall import Shortfall, ShortfallRule

MOST_KNOTS = 96
WIDTH = 2e-6  # of the rounded corner where stock just reaches a knot, as in the model itself


class Approach:
    """The part of the run in which stock is below a knot.

    A knot is a repair time at which the distribution has a step, and stock is measured by how long
    it lasts. Stock starts at `reserve`, and rises by exp(b).

    With u for the stock at a failure, E[(knot - u)+^n] over the runs that fail is a polynomial in
    `rise` and `gap`, whose coefficients are curves of the life.
    """

    def __init__(
        self, ops: Algebra, life: Life, w: Expr, b: Expr, reserve: Expr, knot: Expr
    ) -> None:
        room = knot
        if reserve is not None:
            room = ops.share(knot * (ops.larger(ops.share(1 - reserve / knot), 0.0, WIDTH) + 1e-12))
        log_room = trim(math.log(room)) if isinstance(room, float) else ops.log(room)
        past = ops.larger(ops.share(b - log_room), 0.0, WIDTH)
        self.rise = ops.share(ops.exp(b - past))  # up to the knot or the threshold
        self.gap = ops.share(room - self.rise)  # from the threshold up to the knot, or 0
        end = ops.share(w - past)
        self._power, self._lost = ops.power, cache(lambda n: life.lost(ops, n, end)[0])

    def expected_power(self, n: int, whole_run: Sequence[Expr], least: int = 0) -> Expr:
        """E[(knot - u)+^n]; with `least` = 1, less the gap's own power.

        The gap is 0 unless the run is whole, so `whole_run` may give the lower orders of `lost`.
        """
        power, rise = self._power, self.rise
        total = rise * self._lost(n) if n else self._lost(0)
        for j in range(n - 1, least - 1, -1):
            total = total + math.comb(n, j) * power(self.gap, n - j) * whole_run[j]
            total = rise * total if j else total
        return total

    def expected_level(self, n: int) -> Expr:
        """E[u (knot - u)+^n], without a reserve."""
        weighted = [self._lost(j) - self._lost(j + 1) for j in range(n + 1)]
        terms = (
            math.comb(n, j) * self.gap ** (n - j) * self.rise ** (j + 1) * weighted[j]
            for j in range(n + 1)
        )
        return sum(terms)


@dataclass(frozen=True, eq=False)
class Steps(ShortfallRule):
    """Exact for a repair time made of steps, given the failure curves."""

    order: int
    knots: Array
    weights: Array
    published: bool
    coarse: Any = None  # fewer steps, for the search

    def __call__(
        self, ops: Algebra, life: Life, w: Expr, b: Expr, reserve: Expr, service: bool
    ) -> Shortfall:
        p = self.order
        whole_run = [ops.share(life.lost(ops, n, w)[0]) for n in range(p + 2)]

        def terms(knot: Expr, weight: Expr) -> Sequence[Expr]:
            to_knot = Approach(ops, life, w, b, reserve, knot)
            found = [weight / math.comb(p + 2, 2) * to_knot.expected_power(p + 2, whole_run)]
            if service or self.published:
                found.append(weight / (p + 1) * to_knot.expected_power(p + 1, whole_run))
            if self.published:
                found.append(weight * to_knot.expected_level(p))
            return found

        sums = [ops.large(total) for total in ops.sums(terms, w, self.knots, self.weights)]
        not_needed = [0.0] * (len(Shortfall._fields) - len(sums))
        return Shortfall(*sums, *not_needed)

    def coarser(self) -> Self:
        return self.coarse or self

    def exact(self, order: int, stock: Array) -> Array:
        """E[(L - stock)+^order] for the part of the repair time that these steps stand for."""
        power, above = self.order + order, np.maximum(self.knots - stock[:, None], 0)
        return np.asarray(NUMPY.power(above, power) @ self.weights / math.comb(power, order))


def steps_rule(
    failure: FailureCurves, steps: tuple[int, Array, Array], published: bool
) -> tuple[Steps, float]:
    """The rule for `Stepped.steps`, and the worst relative error that thinning them brings."""
    order, (knots, weights) = steps[0], distinct(*steps[1:])

    def rule(knots: Array, weights: Array) -> Steps:
        return Steps(order, knots, weights, published)

    if len(knots) <= MOST_KNOTS:
        return rule(knots, weights), 0.0
    thinned, finer = (
        rule(*thin(knots, weights, MOST_KNOTS // 2)),
        rule(*thin(knots, weights, 4 * MOST_KNOTS)),
    )
    return thinned, _change(failure, thinned, finer)


def distinct(knots: Array, weights: Array) -> tuple[Array, Array]:
    """The knots above 0, rising, with the weights of equal ones added up."""
    knots, where = np.unique(knots, return_inverse=True)
    merged = np.asarray(np.bincount(where, weights), dtype=float)
    return knots[knots > 0], merged[knots > 0]


def _change(failure: FailureCurves, thinned: Steps, finer: Steps) -> float:
    """The worst relative change in the shortfall from using fewer knots."""
    knots, weights, life = finer.knots, finer.weights, failure.life(3 + finer.order)[0]
    w, b = np.meshgrid(
        failure.grid(failure.centre - 6, failure.cut + 1, 24),
        np.linspace(math.log(np.median(knots)) - 4, 2, 48),
    )
    # Against a breakdown at empty stock: few samples stand behind the far tail in any case.
    failed, mean = life.lost(NUMPY, 0, w)[0] + FLOOR, weights @ knots
    sizes = (weights @ knots**2, np.inf, mean)
    ours, theirs = (rule(NUMPY, life, w, b, None, True) for rule in (thinned, finer))
    changes = zip(ours, theirs, sizes, strict=True)
    return max(float(np.max(np.abs(x - y) / (failed * size))) for x, y, size in changes)
