"""The one double integral of the model: how far a repair outlasts the stock.

A run fails at a time when the stock covers u, and its repair takes L, both in repair units. The
cycle needs E[(L - u)+^2], E[(L - u)+] and, for published accounting, E[u; L > u], each over the
runs that fail. They depend on the policy through two numbers only:

    w = log(run length / failure unit)        b = log(S / (D * repair unit))

so a rule that is checked over the (w, b) plane holds for any policy and any linked parameter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, trim

from .curves import FLOOR, FailureCurves, RepairCurves
from .quadrature import choose_rule

MOST_KNOTS = 96


class Shortfall(NamedTuple):
    square: Expr  # E[(L - u)+^2]
    mean: Expr  # E[(L - u)+]
    cover: Expr  # E[u; L > u]; 0 unless accounting is published


class Rule(Protocol):
    """A way to write the shortfall, and the worst relative error that it was measured to have."""

    error: float

    def __call__(self, ops: Algebra, w: Expr, b: Expr, service: bool) -> Shortfall:
        """Without `service`, `mean` may be left at 0 where the cost does not need it."""
        ...


class BothExponential:
    """The closed form."""

    error = 0.0

    def __call__(self, ops: Algebra, w: Expr, b: Expr, service: bool) -> Shortfall:
        run, cover = ops.share(ops.exp(w)), ops.share(ops.exp(b))
        both = ops.share(run + cover)
        first = ops.phi(1, both)
        mean = ops.share(run * first)
        # The integral of s exp(-both * s) over (0, 1): one form holds near 0, the other far out.
        near, far = first - ops.phi(2, both), both * (first - ops.exp(-both))
        return Shortfall(2 * mean, mean, run * cover * (near + far) / (1 + both**2))


class Quadrature:
    """A sum over nodes at fixed distances below the log of the last failure time that matters."""

    def __init__(self, failure: FailureCurves, repair: RepairCurves, published: bool) -> None:
        self.failure, self.repair, self.published = failure, repair, published
        self.moments = repair.time.moment(2), repair.time.moment(1)
        rule = choose_rule(failure, repair, published)
        self.offsets, self.log_weights = rule.offsets, np.log(rule.weights)
        self.shrinks = np.array([trim(math.exp(-d)) for d in rule.offsets])
        # The rule was chosen on exact curves. Measure what is really built, fits and all.
        w, b = np.meshgrid(rule.w[::3], rule.b[::3], indexing="ij")
        built = self._sum(NUMPY, w, b, service=True)
        got = [built.square / self.moments[0], built.mean / self.moments[1], built.cover]
        errors = (
            np.abs(value - exact[::3, ::3]) / size[::3, ::3]
            for value, exact, size in zip(got, rule.exact, rule.size, strict=False)
        )
        self.error = max(rule.error, *(float(e.max()) for e in errors))

    def __call__(self, ops: Algebra, w: Expr, b: Expr, service: bool) -> Shortfall:
        # Stop where either time has died out. The integrand is nil there, which hides the corner.
        past_repair = ops.larger(ops.share(b - self.repair.cut), 0.0)
        past = ops.larger(past_repair, ops.share(w - self.failure.cut))
        return self._sum(ops, ops.share(w - past), ops.share(b - past), service)

    def _sum(self, ops: Algebra, w: Expr, b: Expr, service: bool) -> Shortfall:
        density, cover = self.failure.log_density(ops, w), ops.share(ops.exp(b))

        def exponential(d: Expr, log_weight: Expr, shrink: Expr) -> Sequence[Expr]:
            term = ops.exp(density(d, log_weight) + (-shrink) * cover)
            return (term := ops.share(term), shrink * term) if self.published else (term,)

        def general(d: Expr, log_weight: Expr, shrink: Expr) -> Sequence[Expr]:
            mass, x = ops.share(ops.exp(density(d, log_weight))), ops.share(b - d)
            terms = [mass * self.repair.outlast(ops, n, x) for n in (2, 1)[:orders]]
            if self.published:
                terms.append(shrink * mass * self.repair.outlast(ops, 0, x))
            return terms

        memoryless = self.repair.time.memoryless  # then every order has the same curve
        orders = 2 if (service or self.published) and not memoryless else 1
        columns = self.offsets, self.log_weights, self.shrinks
        sums = ops.sums(exponential if memoryless else general, w, *columns)
        return Shortfall(
            self.moments[0] * sums[0],
            self.moments[1] * sums[orders - 1] if memoryless or orders == 2 else 0.0,
            cover * sums[-1] if self.published else 0.0,
        )


class Steps:
    """Exact for a repair time made of steps, given the failure curves.

    Each knot k adds E[(k - u)+^n] over the runs that fail, which is a polynomial in the stock cover
    v at the last failure that the knot outlasts.
    """

    WIDTH = 2e-6  # of the rounded corner at v = k, where the model itself is not smooth

    def __init__(
        self, failure: FailureCurves, steps: tuple[int, Array, Array], published: bool
    ) -> None:
        self.failure, self.published = failure, published
        self.order, knots, weights = steps
        knots, where = np.unique(knots, return_inverse=True)
        merged = np.asarray(np.bincount(where, weights), dtype=float)
        self.knots, self.weights = knots[knots > 0], merged[knots > 0]
        self.error = 0.0
        if len(self.knots) > MOST_KNOTS:
            exact = self.knots, self.weights
            self.knots, self.weights = _thin(*exact)
            self.error = self._change_from(*_thin(*exact, groups=4 * MOST_KNOTS))

    def __call__(self, ops: Algebra, w: Expr, b: Expr, service: bool) -> Shortfall:
        return self._sum(ops, w, b, service, self.knots, self.weights)

    def _sum(
        self, ops: Algebra, w: Expr, b: Expr, service: bool, knots: Array, weights: Array
    ) -> Shortfall:
        p, lost = self.order, self.failure.lost
        whole_run = [lost(ops, n, w)[0] for n in range(p + 2)]

        def terms(knot: Expr, log_knot: Expr, weight: Expr) -> Sequence[Expr]:
            past = ops.larger(ops.share(b - log_knot), 0.0, self.WIDTH)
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

        sums = ops.sums(terms, w, knots, np.log(knots), weights)
        return Shortfall(*(*sums, 0.0, 0.0)[:3])

    def _change_from(self, knots: Array, weights: Array) -> float:
        """The worst relative change in the shortfall from using our knots in place of these."""
        failure = self.failure
        w, b = np.meshgrid(
            failure.grid(failure.centre - 6, failure.cut + 1, 24),
            np.linspace(math.log(np.median(knots)) - 4, 2, 48),
        )
        ours, finer = self(NUMPY, w, b, True), self._sum(NUMPY, w, b, True, knots, weights)
        # Against a breakdown at empty stock: few samples stand behind the far tail in any case.
        failed, mean = failure.lost(NUMPY, 0, w)[0] + FLOOR, weights @ knots
        sizes = (weights @ knots**2, np.inf, mean)
        changes = zip(ours, finer, sizes, strict=True)
        return max(float(np.max(np.abs(x - y) / (failed * size))) for x, y, size in changes)


def _thin(knots: Array, weights: Array, groups: int = MOST_KNOTS // 2) -> tuple[Array, Array]:
    """Fewer knots: each group of neighbours becomes two with the same first three moments."""
    # Equal steps in this measure give narrow groups both where mass is dense and in the tail.
    spacing = np.cumsum(np.diff(knots, prepend=knots[0]) ** (2 / 3) * weights ** (1 / 3))
    group = np.minimum(spacing / spacing[-1] * groups, groups - 1).astype(int)
    kept: list[tuple[float, float]] = []
    for x, mass in ((knots[group == g], weights[group == g]) for g in np.unique(group)):
        if len(x) <= 2:
            kept += zip(x, mass, strict=True)
            continue
        mean = np.average(x, weights=mass)
        variance, third = (np.average((x - mean) ** n, weights=mass) for n in (2, 3))
        shift = third / (2 * variance)
        half = math.sqrt(variance + shift**2)
        share = (half + shift) / (2 * half)
        kept.append((mean + shift - half, mass.sum() * share))
        kept.append((mean + shift + half, mass.sum() * (1 - share)))
    return np.array([k for k, _ in kept]), np.array([m for _, m in kept])
