"""Coordinates without units, in which the allowed policies form a box.

With r0 the least safety stock, they are x = log(P - D) and y = log(S - r0). A free safety stock
adds z, about the log of (r - r0) / (S - r). So r < S needs no constraint of its own.
"""

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import LEAST_LOT_SHARE, Box, Policy

from .objective import Index

_NEAR = 2e-7


class Coordinates:
    """Those of many descents: each one's `start`, and the corners `low` and `high` of its box.

    A point has x, y and any z along its first axis. `which` picks some of the descents.
    """

    def __init__(self, demand: Array, box: Box, start: Policy, free: bool) -> None:
        self._demand, self._box, self._free = demand, box, free
        least = box.min_safety_stock
        rates = np.array([box.min_rate, start.rate, box.max_rate])
        thresholds = np.array([box.min_threshold, start.threshold, box.max_threshold])
        axes = [np.log(rates - demand), np.log(thresholds - least)]
        if free:
            share = (start.safety_stock - least) / (start.threshold - least)
            # Below about the start's share, z is linear in r, so r0 is only a step away.
            self._offset = np.clip(share, 1e-4, 0.3)
            shares = np.array(np.broadcast_arrays(0.0, share, 1 - LEAST_LOT_SHARE))
            axes.append(np.log((shares + self._offset) / (1 - shares)))
        self.low, point, self.high = np.stack(axes, axis=1)
        self.start = clip(point, self.low, self.high)

    def policy(self, which: Index, point: Array) -> Policy:
        least, above = self._box.min_safety_stock[which], np.exp(point[1])
        stock = least
        if self._free:
            odds = np.exp(point[2])
            stock = least + above * np.maximum(odds - self._offset[which], 0) / (1 + odds)
        return Policy(self._demand[which] + np.exp(point[0]), least + above, stock)

    def exact_policy(self, point: Array) -> Policy:
        """The policy of every descent. A decision on a bound is that bound, to the last digit."""
        box, policy = self._box, self.policy(np.arange(point.shape[1]), point)
        at_low, at_high = point == self.low, point == self.high
        rate = np.where(at_low[0], box.min_rate, np.where(at_high[0], box.max_rate, policy.rate))
        threshold = np.where(at_low[1], box.min_threshold, policy.threshold)
        stock = policy.safety_stock
        if self._free:
            stock = np.where(at_low[2], box.min_safety_stock, stock)
        return Policy(rate, np.where(at_high[1], box.max_threshold, threshold), stock)


def clip(value: Array, low: Array, high: Array) -> Array:
    """Clip, and close any gap to a bound that is too small for the search to resolve."""
    return np.where(value < low + _NEAR, low, np.where(value > high - _NEAR, high, value))
