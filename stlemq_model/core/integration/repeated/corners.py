"""Which steps of a repair time are taken exactly, because no spline could follow their corners.

That is needed for the first repair of a cycle alone. Later ones start from random levels, which
round the corners.
"""

import math
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import Distribution, Stepped
from stlemq_model.core.integration.shortfall import InRefill, ShortfallRule
from stlemq_model.core.integration.steps import Steps, distinct
from stlemq_model.core.thinning import thin

from .dips import first_repair

# So many steps are kept exact when each has little weight. The search's rule also has so many.
_FEW = 8
_MULTIPLE = 16  # more steps come in multiples of this, so that unlike machines share a layout
_THINNED = (48, 64, 96, 128, 192)  # numbers of steps to try in place of more


class FirstRepair(NamedTuple):
    """The first repair's backlog is that of `exact`, plus a rest that the spline has to hold."""

    repair: Distribution
    exact: ShortfallRule
    has_rest: bool = True
    error: float = 0.0  # in the backlog's reach, from thinning the steps

    def rest(self, order: int, log_stock: Array) -> Array:
        """As `first_repair`, less what `exact` gives."""
        return self.remainder(order, log_stock) if self.has_rest else np.zeros(len(log_stock))

    def remainder(self, order: int, log_stock: Array) -> Array:
        """The same, also without `has_rest`, where it is the error of thinning the steps."""
        whole, mean = first_repair(self.repair, order, log_stock), self.repair.moment(1)
        if not isinstance(self.exact, Steps):
            return whole
        return whole - self.exact.exact(order, mean * np.exp(log_stock)) / (order * mean**order)


def split_first_repair(repair: Distribution, promise: float, safety: bool) -> FirstRepair:
    """All steps if each has much weight, or else the longest few. A smooth time has none."""
    if not isinstance(repair, Stepped):
        return FirstRepair(repair, InRefill())
    order, (knots, weights) = repair.steps()[0], distinct(*repair.steps()[1:])
    if np.abs(weights).max() <= 8 * promise:
        return FirstRepair(repair, _steps(order, knots[-_FEW:], weights[-_FEW:]))
    for count in _THINNED:
        if len(knots) <= count:
            return FirstRepair(repair, _steps(order, knots, weights), has_rest=False)
        first = FirstRepair(repair, _steps(order, *thin(knots, weights, count // 2)), False)
        levels = np.log(np.append(knots, np.sqrt(knots[1:] * knots[:-1])) / repair.moment(1))
        if safety:  # a failure may come at the very level of the safety stock
            error = np.abs(first.remainder(1, levels)).max()
        else:  # the level at the failure is random, which averages the error away
            error = 5 * np.abs(first.remainder(2, levels) / np.exp(levels)).max()
        if error <= 0.8 * promise:
            break
    return first._replace(error=float(error))


def _steps(order: int, knots: Array, weights: Array) -> Steps:
    if len(knots) <= _FEW:
        return Steps(order, knots, weights, published=False)
    coarse = Steps(order, *_padded(*thin(knots, weights, _FEW // 2), _FEW), published=False)
    return Steps(order, *_padded(knots, weights, _MULTIPLE), published=False, coarse=coarse)


def _padded(knots: Array, weights: Array, multiple: int) -> tuple[Array, Array]:
    """The same steps, with the first split until their number is a multiple of this."""
    copies = np.ones(len(knots), dtype=int)
    copies[0] += multiple * math.ceil(len(knots) / multiple) - len(knots)
    return np.repeat(knots, copies), np.repeat(weights / copies, copies)
