"""Coordinates without units, in which the allowed policies form a box.

With r0 the least safety stock, they are x = log(P - D) and y = log(S - r0). A free safety stock
adds z, about the log of (r - r0) / (S - r). So r < S needs no constraint of its own.
"""

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import LEAST_LOT_SHARE, Box, Policy

from .objective import Index, Lot

_NEAR = 2e-7
_SMALL_SHARE = 1e-3  # below this share of the threshold, z is linear in the safety stock


class Coordinates:
    """The corners `low` and `high` of each problem's box, and the way from a point to a policy.

    A point has x, y and any z along its first axis.
    """

    def __init__(self, demand: Array, box: Box, free: bool) -> None:
        self._demand, self._box, self.free = demand, box, free
        least = box.min_safety_stock
        low = [np.log(box.min_rate - demand), np.log(box.min_threshold - least)]
        high = [np.log(box.max_rate - demand), np.log(box.max_threshold - least)]
        self.low_lot, self.high_lot = low[1] + free * np.log(LEAST_LOT_SHARE), high[1]
        if free:
            low.append(_z(np.zeros_like(demand)))
            high.append(_z(np.full_like(demand, 1 - LEAST_LOT_SHARE)))
        self.low, self.high = np.array(low), np.array(high)

    def policy(self, problem: Index, point: Array | tuple[Array, Array]) -> Policy:
        least, above = self._box.min_safety_stock[problem], np.exp(point[1])
        stock = least + above * _share(point[-1]) if self.free else least
        return Policy(self._demand[problem] + np.exp(point[0]), least + above, stock)

    def exact_policy(self, problem: Index, point: Array) -> Policy:
        """As `policy`, but a decision on a bound is that bound, not the exp of its log."""
        box, policy = self._box.select(problem), self.policy(problem, point)
        at_low, at_high = point == self.low[:, problem], point == self.high[:, problem]
        rate = np.where(at_low[0], box.min_rate, np.where(at_high[0], box.max_rate, policy.rate))
        threshold = np.where(at_low[1], box.min_threshold, policy.threshold)
        stock = policy.safety_stock
        if self.free:
            stock = np.where(at_low[2], box.min_safety_stock, stock)
        return Policy(rate, np.where(at_high[1], box.max_threshold, threshold), stock)

    def lot(self, problem: Index, x: Array, log_lot: Array) -> Lot:
        """The rates and lots, with the range that is left for a free safety stock."""
        box, size = self._box.select(problem), np.exp(log_lot)
        least = np.maximum(box.min_safety_stock, box.min_threshold - size)
        most = np.minimum(box.max_threshold - size, box.min_safety_stock + size / LEAST_LOT_SHARE)
        return Lot(self._demand[problem] + np.exp(x), size, least, np.maximum(least, most))

    def point(self, problem: Index, x: Array, log_lot: Array, safety_stock: Array) -> Array:
        """The point of a rate, a lot and a safety stock."""
        point = [x, log_lot]
        if self.free:
            extra = safety_stock - self._box.min_safety_stock[problem]
            above = np.exp(log_lot) + extra
            point = [x, np.log(above), _z(extra / above)]
        return clip(np.array(point), self.low[:, problem], self.high[:, problem])


def _z(share: Array) -> Array:
    return np.log((share + _SMALL_SHARE) / (1 - share))


def _share(z: Array) -> Array:
    odds = np.exp(z)
    return np.asarray(np.maximum(odds - _SMALL_SHARE, 0) / (1 + odds))


def clip(value: Array, low: Array, high: Array) -> Array:
    """Clip, and close any gap to a bound that is too small for the search to resolve."""
    return np.where(value < low + _NEAR, low, np.where(value > high - _NEAR, high, value))
