"""`Refill` as plain algebra, for one pair of shapes over one band of loads.

`tables` says what the functions stand for. Their weights are polynomials in the load, and all are
numbers of the layout, so unlike machines share it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr, Vector
from stlemq_model.core.integration.layout import Part
from stlemq_model.core.integration.lives import Life
from stlemq_model.core.load import LIGHTEST

from .backlog import AtLoad, Backlog
from .gaussians import Gaussians
from .nodes import FailureNodes
from .refill import Levels, Refill
from .spline import DEGREE

_KNEE = 16.5  # not whole: CasADi would expand such a power, and its Hessian would overflow


def polynomials(ops: Algebra, x: Expr, count: int) -> Vector:
    """One of each degree, at a shared x from -1 to 1.

    Powers name x only once, which keeps Pyomo's trees small. But high ones lose digits, so a
    Chebyshev polynomial stands in for each x^16.
    """
    found, chebyshev = [1.0, x, *(ops.share(x**n) for n in range(2, min(count, 16)))], x
    for _ in range(4):
        chebyshev = 2 * chebyshev**2 - 1
    for degree in range(16, count):
        found.append(ops.share(found[degree - 16] * chebyshev))
    return ops.vector(found)


@dataclass(frozen=True, eq=False)
class LoadScale(Part):
    """Functions of the load's odds, in which the tables are simplest."""

    top: float | None  # of a band that is open-ended
    power: float  # at light loads, the tables go with powers of the load that this one divides
    ends: tuple[float, float]  # of the band, as log(1 + odds^power)
    least_gap: float  # dips are about 1 / odds + least_gap outages apart

    def covered(self, odds: Expr) -> Expr:
        """The odds, levelling off smoothly at the top of an open-ended band."""
        return odds if self.top is None else (odds**-_KNEE + self.top**-_KNEE) ** (-1 / _KNEE)

    def position(self, ops: Algebra, odds: Expr) -> Expr:
        """Where these odds stand in the band, from -1 to 1."""
        low, high = self.ends
        return (2 / (high - low)) * ops.log(1 + odds**self.power) - (high + low) / (high - low)

    def odds_at(self, positions: Array) -> Array:
        """The inverse of `position`."""
        low, high = self.ends
        return np.asarray(np.expm1(low + (high - low) * (positions + 1) / 2) ** (1 / self.power))

    def gap(self, odds: Expr) -> Expr:
        """About the stock between two dips. Their waves stand still in this unit."""
        return 1 / odds + self.least_gap


@dataclass(frozen=True, eq=False)
class FittedRefill(Part):
    """The last axis of `dips` and `early` runs over the `polynomials` in the load."""

    mean_life: float  # in failure units
    scale: LoadScale
    nodes: FailureNodes
    coarse_nodes: FailureNodes
    gaussians: Gaussians
    dips: Array  # size and depth, each over 1 + odds, and the slope of `summed` far out
    early: Array  # weights on the Gaussians: a layer for `early`, and one for `summed`
    factors: Array  # a row of weights on the Gaussians for each factor of `capped`
    backlog: Backlog

    def coarser(self) -> Self:
        return replace(self, nodes=self.coarse_nodes)

    def __call__(self, ops: Algebra, life: Life, at: Levels, load: Expr, service: bool) -> Refill:
        # A load that is a plain number is worked out here, and leaves only numbers behind.
        load_ops = NUMPY if isinstance(load, float) else ops
        loaded = LIGHTEST + (1 - LIGHTEST) * load
        odds = load_ops.share(1 / load_ops.positive(1 / loaded - 1, 1e-15))
        covered = load_ops.share(self.scale.covered(odds))
        position = load_ops.share(self.scale.position(load_ops, covered))
        at_load = AtLoad(load_ops, polynomials(load_ops, position, self.dips.shape[1]))
        size, depth, drift = at_load(self.dips)
        gap = load_ops.share(self.scale.gap(odds))

        lost = [ops.share(life.lost(ops, n, at.w)[0]) for n in range(DEGREE)]
        in_gaps = ops.share(at.b - load_ops.log(gap))
        mass, missing, totals = self.nodes.sums(ops, self.gaussians, at.w, in_gaps)
        weight = ops.share(lost[0] / mass)  # makes the nodes' chances add up to the true one
        early, summed = (weight * ops.dot(at_load(layer), totals) for layer in self.early)
        factors = [lost[0], *(weight * total for total in ops.combine(self.factors, totals))]
        area, reach = self.backlog(ops, life, at, at_load, lost, factors, service)

        # Past the top of the band, dips grow as in heavy traffic, and only the backlog deepens.
        growth, spare = load_ops.share(1 + odds), load_ops.share(1 + covered)
        failures = load_ops.share(size * growth)
        return Refill(
            size=failures,
            frequency=load_ops.share(load / size),
            depth=load_ops.share(depth * spare),
            overrun=None if self.scale.top is None else depth * (odds - covered),
            early=early,
            # After a wide life these two nearly cancel, so both must come from the same nodes.
            early_mean=gap * ops.exp(-at.b) * summed + drift * weight * missing,
            area=failures * area,
            reach=failures * reach,
        )
