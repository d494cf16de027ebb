"""One test of the KKT conditions (Eqs. 5-6) for every solver.

Arrays have the variables along their first axis, and may have many plants along a last one.
"""

from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.box import BOUNDS
from stlemq_model.core.search import floor_excess_slope
from stlemq_model.core.search.objective import Index
from stlemq_model.core.search.quadratic import solve_small
from stlemq_model.core.variables import Derivatives, Region

KKT_TOLERANCE = 1e-6
ACTIVE = 1e-5  # a floor binds where its excess is within this of 0


class Lagrangian(NamedTuple):
    """The cost plus `multiplier` times the floor's excess, at a point."""

    point: Array
    region: Region
    cost: Expr
    gradient: Array
    hessian: Array
    multiplier: Expr = 0.0
    excess: Expr = 0.0
    normal: Expr = 0.0  # the gradient of the excess where the floor binds, and else 0

    @classmethod
    def at(
        cls, point: Array, region: Region, cost: Derivatives, excess: Derivatives | None = None
    ) -> "Lagrangian":
        """With the multiplier that best cancels the slopes of the variables off their bounds."""
        if excess is None:
            return cls(point, region, *cost)
        room = np.minimum(point - region.lower, region.upper - point)
        weighted = excess.gradient * room**2
        pull = -(weighted * cost.gradient).sum(axis=0)
        multiplier = pull / ((weighted * excess.gradient).sum(axis=0) + 1e-300)
        multiplier = np.where(np.abs(excess.value) <= ACTIVE, np.maximum(multiplier, 0), 0.0)
        gradient = cost.gradient + multiplier * excess.gradient
        hessian = cost.hessian + multiplier * excess.hessian
        normal = np.where(multiplier > 0, excess.gradient, 0.0)
        return cls(point, region, cost.value, gradient, hessian, multiplier, excess.value, normal)

    @property
    def value(self) -> Expr:
        return self.cost + self.multiplier * self.excess

    @property
    def downhill_bound(self) -> Array:
        """The bound that each variable would run into if it kept lowering the cost."""
        return np.where(self.gradient > 0, self.region.lower, self.region.upper)

    @property
    def inside(self) -> Index:
        """Which variables are off their bounds."""
        return np.asarray((self.region.lower < self.point) & (self.point < self.region.upper))

    @property
    def movable(self) -> Index:
        """Which variables are off their bounds, and held in place by curvature or by the floor."""
        return np.asarray(self.inside & ((self._curvature > 0) | (self.normal != 0)))

    @property
    def _curvature(self) -> Array:
        return np.asarray(np.einsum("ii...->i...", self.hessian))

    def residual(self) -> Array:
        """The share of the cost that one variable's slope promises over a natural step.

        The step is the variable's distance from its origin, and ends at the downhill bound. A
        Newton step counts where it is longer, up to the distance of a typical policy: near a lower
        bound, a slope that looks small against P - D may hold for a long way. Where the floor is
        missed by more, the residual is that excess.
        """
        origin, slope = self.region.origin, np.abs(self.gradient)
        least_curvature = slope / (self.region.typical - origin) + 1e-300
        newton = slope / np.maximum(self._curvature, least_curvature)
        room = np.abs(self.downhill_bound - self.point)
        step = np.minimum(room, np.maximum(self.point - origin, newton))
        gain = np.maximum(np.max(slope * step, axis=0), -self.multiplier * self.excess)
        return np.asarray(np.maximum(gain / (np.abs(self.cost) + 1e-300), self.excess))

    def response(self, free: Index, push: Array, miss: Expr = 0.0) -> tuple[Array, Expr]:
        """How the `free` variables and the multiplier move to undo a `push` on the gradient.

        Where the floor binds, they also undo a `miss` in its excess. The move is not finite where
        the cost is flat.
        """
        identity = np.eye(len(free)).reshape(free.shape[:1] * 2 + (1,) * (free.ndim - 1))
        system = np.where(free[:, None] & free, self.hessian, identity)
        with np.errstate(all="ignore"):
            move = solve_small(system, np.where(free, -push, 0.0))
            if not np.any(self.normal):
                return move, 0.0
            per_unit = solve_small(system, np.where(free, -self.normal, 0.0))
            effect = (self.normal * per_unit).sum(axis=0)
            change = np.where(effect != 0, -(miss + (self.normal * move).sum(axis=0)) / effect, 0.0)
            return move + change * per_unit, change

    def multipliers(self, min_fill_rate: Expr = None) -> dict[str, Array]:
        """By name, the cost rate saved per unit that each limit gives way."""
        # Near P = D the slope in P magnifies what little error is left in S, so take that out.
        found = self.response(self.movable, self.gradient, self.excess)
        move, change = (np.where(np.isfinite(part), part, 0.0) for part in found)
        gradient = self.gradient + (self.hessian * move).sum(axis=1) + change * self.normal
        low = np.where(self.point <= self.region.lower, np.maximum(gradient, 0), 0.0)
        high = np.where(self.point >= self.region.upper, np.maximum(-gradient, 0), 0.0)
        named = dict(zip(BOUNDS, (low[0], high[0], low[1], high[1]), strict=True))
        if len(self.point) > 2:
            threshold = self.point[1]
            named |= {"min_safety_stock": high[2] / threshold, "min_lot": low[2] / threshold}
        if min_fill_rate is not None:
            multiplier = np.maximum(self.multiplier + change, 0)
            named["min_fill_rate"] = multiplier * floor_excess_slope(min_fill_rate)
        return named
