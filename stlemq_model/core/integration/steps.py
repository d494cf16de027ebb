"""The shortfall for a repair time made of steps: uniform, fixed or empirical."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr
from stlemq_model.core.thinning import thin

from .curves import FLOOR, FailureCurves
from .lives import Life
from .shortfall import Shortfall, ShortfallRule

MOST_KNOTS = 96
WIDTH = 2e-6  # of the rounded corner at v = k, where the model itself is not smooth


@dataclass(frozen=True, eq=False)
class Steps(ShortfallRule):
    """Exact for a repair time made of steps, given the failure curves.

    Each knot k adds E[(k - u)+^n] over the runs that fail, which is a polynomial in the stock cover
    v at the last failure that the knot outlasts.
    """

    order: int
    knots: Array
    log_knots: Array
    weights: Array
    published: bool

    def __call__(
        self, ops: Algebra, life: Life, w: Expr, b: Expr, reserve: Expr, service: bool
    ) -> Shortfall:
        p, lost = self.order, life.lost
        whole_run = [lost(ops, n, w)[0] for n in range(p + 2)]

        def terms(knot: Expr, log_knot: Expr, weight: Expr) -> Sequence[Expr]:
            if reserve is not None:
                knot = ops.share(ops.larger(ops.share(knot - reserve), 0.0, WIDTH * knot) + 1e-12)
                log_knot = ops.log(knot)
            past = ops.larger(ops.share(b - log_knot), 0.0, WIDTH)
            v, end = ops.share(ops.exp(b - past)), ops.share(w - past)
            gap = ops.share(knot - v)

            def power(n: int, lower: Sequence[Expr], top: Expr) -> Expr:
                # The gap is 0 unless the run is whole, so `lower` may be the whole run's.
                parts = (math.comb(n, j) * gap ** (n - j) * v**j * lower[j] for j in range(n))
                return sum(parts) + v**n * top

            square = power(p + 2, whole_run, lost(ops, p + 2, end)[0])
            found = [weight / math.comb(p + 2, 2) * square]
            if service or self.published:
                top = lost(ops, p + 1, end)[0]
                found.append(weight / (p + 1) * power(p + 1, whole_run, top))
            if self.published:
                cut = [lost(ops, n, end)[0] for n in range(p + 1)] + [top]
                early = [cut[n] - cut[n + 1] for n in range(p + 1)]  # the same, weighted by u / v
                found.append(weight * v * power(p, early, early[p]))
            return found

        sums = ops.sums(terms, w, self.knots, self.log_knots, self.weights)
        return Shortfall(*(*map(ops.large, sums), 0.0, 0.0)[:3])


def steps_rule(
    failure: FailureCurves, steps: tuple[int, Array, Array], published: bool
) -> tuple[Steps, float]:
    """The rule for `Stepped.steps`, and the worst relative error that thinning them brings."""
    order, knots, weights = steps
    knots, where = np.unique(knots, return_inverse=True)
    merged = np.asarray(np.bincount(where, weights), dtype=float)
    knots, weights = knots[knots > 0], merged[knots > 0]

    def rule(knots: Array, weights: Array) -> Steps:
        return Steps(order, knots, np.log(knots), weights, published)

    if len(knots) <= MOST_KNOTS:
        return rule(knots, weights), 0.0
    thinned, finer = (
        rule(*thin(knots, weights, MOST_KNOTS // 2)),
        rule(*thin(knots, weights, 4 * MOST_KNOTS)),
    )
    return thinned, _change(failure, thinned, finer)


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
