"""The one double integral of the model: how far a repair outlasts the stock.

A run fails at a time when the stock covers u, and its repair takes L, both in repair units. The
cycle needs E[(L - u)+^2], E[(L - u)+] and, for published accounting, E[u; L > u], each over the
runs that fail. They depend on the policy through two numbers only:

    w = log(run length / failure unit)        b = log(S / (D * repair unit))

so a rule that is checked over the (w, b) plane holds for any policy and any linked parameter.

A safety stock adds `reserve` to u, also in repair units, and S is then the threshold less the
safety stock. Without one, `reserve` is None. It only smooths the integrand, so one rule serves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from stlemq_model.core.algebra import Algebra, Array, Expr, trim

from .layout import Part
from .lives import Density, Life
from .rational import Rational

_NORM = 3.0  # a soft limit combines the two cuts in this norm


class Shortfall(NamedTuple):
    square: Expr  # E[(L - u)+^2]
    mean: Expr  # E[(L - u)+]
    cover: Expr  # E[u; L > u]; 0 unless accounting is published


@dataclass(frozen=True, eq=False)
class ShortfallRule(Part):
    """A way to write the shortfall."""

    def __call__(
        self, ops: Algebra, life: Life, w: Expr, b: Expr, reserve: Expr, service: bool
    ) -> Shortfall:
        """Without `service`, `mean` may be left at 0 where the cost does not need it."""
        raise NotImplementedError

    def coarser(self) -> Self:
        """A quicker rule that is good to about three digits, or else this one."""
        return self


@dataclass(frozen=True, eq=False)
class InRefill(ShortfallRule):
    """Adds nothing. It stands in where the fit for repeated breakdowns covers the first repair."""

    def __call__(
        self, ops: Algebra, life: Life, w: Expr, b: Expr, reserve: Expr, service: bool
    ) -> Shortfall:
        return Shortfall(0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class BothExponential(ShortfallRule):
    """The closed form."""

    def __call__(
        self, ops: Algebra, life: Life, w: Expr, b: Expr, reserve: Expr, service: bool
    ) -> Shortfall:
        run, cover = ops.share(ops.exp(w)), ops.share(ops.exp(b))
        both = ops.share(run + cover)
        first = ops.phi(1, both)
        mean = ops.share(run * first if reserve is None else run * first * ops.exp(-reserve))
        # The integral of s exp(-both * s) over (0, 1): one form holds near 0, the other far out.
        near, far = first - ops.phi(2, both), both * (first - ops.exp(-both))
        return Shortfall(2 * mean, mean, run * cover * (near + far) / (1 + both**2))


@dataclass(frozen=True, eq=False)
class UpperLimit(Part):
    """The shift in log time that cuts a run short where either time has died out.

    The integrand is nil there, which hides the corner. Every node uses the result, so the soft
    form, which names w and b once, keeps Pyomo's expressions far shorter than the sharp one.
    """

    failure_cut: float
    repair_cut: float
    soft: bool

    def __call__(self, ops: Algebra, w: Expr, b: Expr) -> Expr:
        if self.soft:
            powers = ops.exp(_NORM * (w - self.failure_cut)) + ops.exp(
                _NORM * (b - self.repair_cut)
            )
            return ops.share(-1 / _NORM * ops.log_beyond_one(powers))
        past_repair = ops.larger(ops.share(b - self.repair_cut), 0.0)
        return -ops.larger(past_repair, ops.share(w - self.failure_cut))


@dataclass(frozen=True, eq=False)
class Nodes(Part):
    """Distances below a limit in log time, and their weights."""

    limit: UpperLimit
    offsets: Array
    log_weights: Array
    shrinks: Array  # exp(-offsets)


@dataclass(frozen=True, eq=False)
class Quadrature(ShortfallRule):
    """A sum over nodes at fixed distances below the log of the last failure time that matters."""

    nodes: Nodes
    coarse_nodes: Nodes | None
    density: Density
    wide: bool  # the density's common factor can stand outside the sums without overflowing
    curves: tuple[Rational, ...]  # `RepairCurves.outlast` of orders 2, 1 and 0; none if exponential
    power: float  # of the stock's cover, in which the curves are written
    moments: tuple[float, float]  # E[L^2] and E[L]
    published: bool

    def coarser(self) -> Self:
        return replace(self, nodes=self.coarse_nodes or self.nodes)

    def __call__(
        self, ops: Algebra, life: Life, w: Expr, b: Expr, reserve: Expr, service: bool
    ) -> Shortfall:
        limit = self.nodes.limit
        memoryless = not self.curves  # the repair time is, so every order has the same curve
        if reserve is None or memoryless:
            shift = limit(ops, w, b)
        else:  # the repair dies out that much sooner, and the curves hold only up to there
            cut = ops.share(math.e**limit.repair_cut)
            beyond = ops.larger(ops.share(reserve - (1 - 1e-6) * cut), 0.0, 1e-8)
            reserve = ops.share(reserve - beyond)
            shift = limit(ops, w, b - ops.log(1 - reserve / cut))
        w, b = ops.share(w + shift), b + shift
        cover, (common, density) = ops.share(ops.exp(b)), self.density(ops, w)
        factor = ops.share(ops.exp(common)) if self.wide else 1.0
        if reserve is not None and memoryless:
            factor = ops.share(factor * ops.exp(-reserve))

        orders = 2 if (service or self.published) and not memoryless else 1
        scaled = None if memoryless else ops.share(self.power * b)

        def log_mass(d: Expr, log_weight: Expr) -> Expr:
            return density(d, log_weight) if self.wide else common + density(d, log_weight)

        def exponential(d: Expr, log_weight: Expr, shrink: Expr) -> Sequence[Expr]:
            term = ops.exp(log_mass(d, log_weight) + (-shrink) * cover)
            if not self.published:
                return (term,)
            term = ops.share(term)
            return term, shrink * term

        def general(d: Expr, log_weight: Expr, shrink: Expr) -> Sequence[Expr]:
            mass = ops.share(log_mass(d, log_weight))
            if reserve is None:
                v = ops.share(ops.exp(scaled + trim(-self.power * d)))
            else:  # a solver may take the reserve a little below 0
                v = ops.share(((shrink * cover + reserve) ** 2 + 1e-18) ** (self.power / 2))
            terms = [ops.exp(curve(ops, v) + mass) for curve in self.curves[:orders]]
            if self.published:
                terms.append(shrink * ops.exp(self.curves[2](ops, v) + mass))
            return terms

        columns = self.nodes.offsets, self.nodes.log_weights, self.nodes.shrinks
        totals = ops.sums(exponential if memoryless else general, w, *columns)
        sums = [ops.large(factor * total) for total in totals]
        return Shortfall(
            self.moments[0] * sums[0],
            self.moments[1] * sums[orders - 1] if memoryless or orders == 2 else 0.0,
            cover * sums[-1] if self.published else 0.0,
        )
