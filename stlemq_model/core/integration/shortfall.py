"""The one double integral of the model: how far a repair outlasts the stock.

A run fails at a time when the stock covers u, and its repair takes L, both in repair units. The
cycle needs E[(L - u)+^2], E[(L - u)+] and, for published accounting, E[u; L > u], each over the
runs that fail. They depend on the policy through two numbers only:

    w = log(run length / failure unit)        b = log(S / (D * repair unit))

so a rule that is checked over the (w, b) plane holds for any policy and any linked parameter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, trim

from .approximation import LogOdds
from .curves import FailureCurves, RepairCurves
from .layout import Part
from .lives import Density, Life
from .quadrature import choose_rule


class Shortfall(NamedTuple):
    square: Expr  # E[(L - u)+^2]
    mean: Expr  # E[(L - u)+]
    cover: Expr  # E[u; L > u]; 0 unless accounting is published


@dataclass(frozen=True, eq=False)
class ShortfallRule(Part):
    """A way to write the shortfall."""

    def __call__(self, ops: Algebra, life: Life, w: Expr, b: Expr, service: bool) -> Shortfall:
        """Without `service`, `mean` may be left at 0 where the cost does not need it."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class BothExponential(ShortfallRule):
    """The closed form."""

    def __call__(self, ops: Algebra, life: Life, w: Expr, b: Expr, service: bool) -> Shortfall:
        run, cover = ops.share(ops.exp(w)), ops.share(ops.exp(b))
        both = ops.share(run + cover)
        first = ops.phi(1, both)
        mean = ops.share(run * first)
        # The integral of s exp(-both * s) over (0, 1): one form holds near 0, the other far out.
        near, far = first - ops.phi(2, both), both * (first - ops.exp(-both))
        return Shortfall(2 * mean, mean, run * cover * (near + far) / (1 + both**2))


@dataclass(frozen=True, eq=False)
class Quadrature(ShortfallRule):
    """A sum over nodes at fixed distances below the log of the last failure time that matters."""

    density: Density
    curves: tuple[LogOdds, ...]  # of orders 2, 1 and 0; none for an exponential repair
    moments: tuple[float, float]
    failure_cut: float
    repair_cut: float
    offsets: Array
    log_weights: Array
    shrinks: Array
    published: bool

    def __call__(self, ops: Algebra, life: Life, w: Expr, b: Expr, service: bool) -> Shortfall:
        # Stop where either time has died out. The integrand is nil there, which hides the corner.
        past_repair = ops.larger(ops.share(b - self.repair_cut), 0.0)
        past = ops.larger(past_repair, ops.share(w - self.failure_cut))
        return self._sum(ops, ops.share(w - past), ops.share(b - past), service)

    def _sum(self, ops: Algebra, w: Expr, b: Expr, service: bool) -> Shortfall:
        (common, density), cover = self.density(ops, w), ops.share(ops.exp(b))

        def exponential(d: Expr, log_weight: Expr, shrink: Expr) -> Sequence[Expr]:
            term = ops.exp(common + density(d, log_weight) + (-shrink) * cover)
            return (term := ops.share(term), shrink * term) if self.published else (term,)

        def general(d: Expr, log_weight: Expr, shrink: Expr) -> Sequence[Expr]:
            mass, x = ops.share(ops.exp(common + density(d, log_weight))), ops.share(b - d)
            terms = [mass / (1 + ops.exp(curve(ops, x))) for curve in self.curves[:orders]]
            if self.published:
                terms.append(shrink * mass / (1 + ops.exp(self.curves[2](ops, x))))
            return terms

        memoryless = not self.curves  # then every order has the same curve
        orders = 2 if (service or self.published) and not memoryless else 1
        columns = self.offsets, self.log_weights, self.shrinks
        sums = ops.sums(exponential if memoryless else general, w, *columns)
        return Shortfall(
            self.moments[0] * sums[0],
            self.moments[1] * sums[orders - 1] if memoryless or orders == 2 else 0.0,
            cover * sums[-1] if self.published else 0.0,
        )


def quadrature_rule(
    failure: FailureCurves, repair: RepairCurves, published: bool
) -> tuple[Quadrature, float]:
    """The rule for two smooth times, and its worst relative error."""
    rule = choose_rule(failure, repair, published)
    orders = () if repair.time.memoryless else (2, 1, 0)[: 2 + published]
    built = Quadrature(
        density=failure.density(),
        curves=tuple(map(repair.outlast, orders)),
        moments=(repair.time.moment(2), repair.time.moment(1)),
        failure_cut=failure.cut,
        repair_cut=repair.cut,
        offsets=rule.offsets,
        log_weights=np.log(rule.weights),
        shrinks=np.array([trim(math.exp(-d)) for d in rule.offsets]),
        published=published,
    )
    # The rule was chosen on exact curves. Measure what is really built, fits and all.
    w, b = np.meshgrid(rule.w[::3], rule.b[::3], indexing="ij")
    found = built._sum(NUMPY, w, b, service=True)
    got = [found.square / built.moments[0], found.mean / built.moments[1], found.cover]
    errors = (
        np.abs(value - exact[::3, ::3]) / size[::3, ::3]
        for value, exact, size in zip(got, rule.exact, rule.size, strict=False)
    )
    return built, max(rule.error, *(float(e.max()) for e in errors))
