"""The cost over x = log(P - D) and y = log S, for each of many plants."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import Box
from stlemq_model.core.evaluation import cost_rate
from stlemq_model.core.integration.rules import FixedRule
from stlemq_model.core.parameters import Parameters

Index = NDArray[Any]  # of positions, or a mask
_BATCH = 16_000  # points costed at once: enough to hide Python, few enough to stay in cache


class Point(NamedTuple):
    """Many policies, in logs."""

    x: Array
    y: Array

    def select(self, which: Index) -> "Point":
        return Point(self.x[which], self.y[which])

    def distance(self, other: "Point") -> Array:
        """The longer of the two moves."""
        return np.maximum(np.abs(self.x - other.x), np.abs(self.y - other.y))


class Surface:
    """The plants' costs, and the corners `low` and `high` of their boxes."""

    def __init__(self, rule: FixedRule, p: Parameters, box: Box) -> None:
        self.rule, self.p, self.box = rule, p, box
        self.low = Point(np.log(box.min_rate - p.demand_rate), np.log(box.min_threshold))
        self.high = Point(np.log(box.max_rate - p.demand_rate), np.log(box.max_threshold))
        # A parameter that all plants share stays a scalar, which spares most array operations.
        self._columns = [c[0] if c.min() == c.max() else c for c in p]

    def cost(self, plant: Index, x: Array, y: Array, coarse: bool = False) -> Array:
        """The cost rate, or a huge one where it overflows. The last axis runs along `plant`."""
        cost = np.empty(np.broadcast_shapes(x.shape, y.shape))
        for part in _slices(len(plant), cost.size):
            cost[..., part] = self._cost(plant[part], x[..., part], y[..., part], coarse)
        return cost

    def coarse_grid(self, x: Array, y: Array) -> Array:
        """As `cost`, for the same grid of every plant: y has the axes column, row and plant."""
        # With the plants first, each plant's own numbers are constants of NumPy's inner loops.
        plant = np.arange(y.shape[2])[:, None, None]
        x, y = x.T[:, None, :].copy(), y.transpose(2, 0, 1).copy()
        parts = [self._cost(plant[i], x[i], y[i], True) for i in _slices(len(plant), y.size)]
        return np.concatenate(parts).transpose(1, 2, 0)

    def _cost(self, plant: Index, x: Array, y: Array, coarse: bool) -> Array:
        p = Parameters(*(c[plant] if c.ndim else c for c in self._columns))
        rule, rate = self.rule.select(plant), p.demand_rate + np.exp(x)
        cost = cost_rate(rule.coarser() if coarse else rule, p, rate, np.exp(y))
        return np.where(np.isfinite(cost), cost, 1e300)

    def policy(self, plant: Index, point: Point) -> tuple[Array, Array]:
        """The rates and thresholds. One on a bound is that bound, not the exp of its log."""
        low, high, box = self.low.select(plant), self.high.select(plant), self.box
        rate, threshold = self.p.demand_rate[plant] + np.exp(point.x), np.exp(point.y)
        rate = np.where(point.x == low.x, box.min_rate[plant], rate)
        rate = np.where(point.x == high.x, box.max_rate[plant], rate)
        threshold = np.where(point.y == low.y, box.min_threshold[plant], threshold)
        return rate, np.where(point.y == high.y, box.max_threshold[plant], threshold)


def _slices(plants: int, points: int) -> list[slice]:
    step = math.ceil(plants / math.ceil(points / _BATCH))
    return [slice(i, i + step) for i in range(0, plants, step)]


def clip(value: Array, low: Array, high: Array) -> Array:
    """Clip, and close any gap to a bound that is only rounding."""
    return np.where(value < low + 1e-12, low, np.where(value > high - 1e-12, high, value))
