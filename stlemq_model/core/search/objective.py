"""What the search minimises, and how finely it looks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.box import LEAST_LOT_SHARE, Box, Policy

Index = NDArray[Any]  # of positions, or a mask
FEASIBLE = 1e-9  # an excess up to this counts as none
_WORST = 1e300  # stands for a cost that is not finite
_INFEASIBLE = 1e200  # above any cost
_GOLDEN = (3 - 5**0.5) / 2


class Grid(NamedTuple):
    """How finely to look."""

    rates: int
    lots: int  # at each rate
    line_steps: int  # to close in on each local minimum in the lot
    safety_steps: int  # to find the best safety stock for each rate and lot
    newton_steps: int


FINE, COARSE = Grid(25, 30, 8, 8, 30), Grid(11, 14, 5, 6, 12)


class Values(NamedTuple):
    """The cost of many policies, and by how much each breaks the constraint."""

    cost: Array
    excess: Expr = 0.0  # smooth, of order 1, and at most 0 where the constraint is met

    def finite(self) -> "Values":
        """The values, with huge ones in place of those that overflow."""
        is_finite, excess = np.isfinite(self.cost), self.excess
        if np.ndim(excess):
            excess = np.where(is_finite & np.isfinite(excess), excess, _WORST / _INFEASIBLE)
        return Values(np.where(is_finite, self.cost, _WORST), excess)

    def merit(self) -> Array:
        """One number that ranks feasible policies by cost, and the others behind them by excess."""
        return np.where(self.excess > FEASIBLE, _INFEASIBLE * self.excess, self.cost)


class Lot(NamedTuple):
    """Many rates and lots S - r, with the range that the box leaves for r at each."""

    rate: Array
    size: Array
    least_safety_stock: Array
    most_safety_stock: Array

    def policy(self, safety_stock: Array) -> Policy:
        return Policy(self.rate, self.size + safety_stock, safety_stock)


class Objective:
    """A cost to minimise in each of many problems. A subclass gives `values`.

    `demand` and `box` hold an entry for each problem. In the methods, `problem` holds the positions
    of some problems, and the last axis of every other array runs along it.
    """

    def __init__(self, demand: Array, box: Box, constrained: bool = False) -> None:
        self.demand, self.box, self.constrained = demand, box, constrained

    def values(self, problem: Index, policy: Policy, coarse: bool) -> Values:
        """The values of policies, which may lie a little outside the box.

        With `coarse`, three digits are enough.
        """
        raise NotImplementedError

    def finite_values(self, problem: Index, policy: Policy, coarse: bool) -> Values:
        return self.values(problem, policy, coarse).finite()

    def log_lots(self, problem: Index, rates: Array, count: int) -> Array:
        """The logs of the lots to try at each rate, in rising order along a new first axis."""
        least = self.box.min_safety_stock[problem]
        high = np.log(self.box.max_threshold[problem] - least)
        low = np.log(self.box.min_threshold[problem] - least)
        free = least < self.box.max_safety_stock[problem]
        low = np.where(free, np.minimum(low, high + np.log(LEAST_LOT_SHARE)), low)
        shares = 1 - np.linspace(1, 0, count) ** 1.3  # most of the range is all but 0
        return np.broadcast_to(low + shares[:, None, None] * (high - low), (count, *rates.shape))

    def best_safety_stock(
        self, problem: Index, lot: Lot, guess: Array, steps: int
    ) -> tuple[Array, Values]:
        """About the best safety stock for each rate and lot, and the coarse values there.

        The cost must have one local minimum in it. This is a golden-section search in its log,
        which has no use for the `guess`.
        """
        least, span = lot.least_safety_stock, lot.most_safety_stock - lot.least_safety_stock
        small = 1e-2 * np.minimum(lot.size, span) + 1e-4 * span + 1e-300

        def stock(position: Array) -> Array:
            return np.asarray(least + small * np.expm1(position))

        def values(position: Array) -> Array:
            found = self.finite_values(problem, lot.policy(stock(position)), coarse=True)
            return np.array(np.broadcast_arrays(*found))

        near, far = np.zeros_like(span), np.log1p(span / small)
        best = _GOLDEN * far
        at_best = values(best)
        for _ in range(steps - 1):
            trial = best + _GOLDEN * (far - best)
            at_trial = values(trial)
            better = Values(*at_trial).merit() < Values(*at_best).merit()
            near, far = np.where(better, best, trial), np.where(better, far, near)
            best, at_best = np.where(better, trial, best), np.where(better, at_trial, at_best)
        return stock(best), Values(*at_best)
