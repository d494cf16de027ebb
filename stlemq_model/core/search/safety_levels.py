"""The safety stock that leaves a given share of demand unfilled, for many policies at once.

At a fixed rate and lot, the safety stock r only lifts the stock path. So the unfilled share is the
tail probability of a deficit at r, and the mean backlog is its expected excess over r. Their ratio
is the deficit's mean excess, which is about linear in r. It is just so for a generalised Pareto
law, and that law's quantile is the next guess. A bracket keeps the guesses safe.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .objective import Index, Lot

_CLOSE = 0.05  # in the log of the unfilled share
_NONE = 1e-5  # of the target: an unfilled share below this is only rounding
_STEEPEST = -0.5  # the slope of the mean excess of a uniform deficit, which a fixed repair gives


class Service(NamedTuple):
    """The figures at some safety stocks."""

    cost_rate: Array
    unfilled: Array  # 1 less the fill rate
    backlog: Array


class Level(NamedTuple):
    """The last safety stock that was tried, its figures, and a better one just beside it."""

    tried: Array
    service: Service
    better: Array  # on the target, unless it is `tried` itself or a limit


def find_level(
    service_at: Callable[[Index, Array], Service], lot: Lot, target: Array, guess: Array, steps: int
) -> Level:
    """`service_at` takes the positions of some lots and a safety stock for each."""
    least, most = lot.least_safety_stock, lot.most_safety_stock
    stock = np.clip(guess, least, most)
    service = service_at(np.arange(len(stock)), stock)
    too_little, too_much = np.full(len(stock), -np.inf), np.full(len(stock), np.inf)
    slope = np.zeros(len(stock))  # of the mean excess in r
    for remaining in reversed(range(steps)):
        miss = np.log(service.unfilled / target)
        too_little = np.where(miss > 0, stock, too_little)
        too_much = np.where(miss > 0, too_much, stock)
        mean_excess = service.backlog / service.unfilled
        # Until the slope is known, a long step could pass the end of a bounded deficit.
        fall = np.where(slope == 0, np.minimum(miss, 2.5), miss)
        growth = np.where(slope == 0, fall, np.expm1(fall * slope / (1 + slope)) / slope)
        better = np.clip(stock + mean_excess * growth, least, most)
        bottom, top = np.maximum(too_little, least), np.minimum(too_much, most)
        is_safe = (too_little <= better) & (better < too_much)
        is_safe = (is_safe | (better == stock)) & (service.unfilled >= _NONE * target)
        better = np.where(is_safe, better, bottom + 0.4 * (top - bottom))
        is_far = ~(np.abs(miss) <= _CLOSE)
        (far,) = np.nonzero(is_far & (better != stock))
        if not (remaining and len(far)):
            break
        found = service_at(far, better[far])
        rise = (found.backlog / found.unfilled - mean_excess[far]) / (better - stock)[far]
        # Past the end of a bounded deficit there is nothing to learn, so try again from before it.
        is_past = (found.unfilled < _NONE * target[far]) & (miss[far] > 0)
        too_much[far[is_past]] = better[far[is_past]]
        slope[far] = np.where(is_past, _STEEPEST, np.clip(np.nan_to_num(rise), _STEEPEST, 2))
        moved = far[~is_past]
        stock[moved] = better[moved]
        for whole, part in zip(service, found, strict=True):
            whole[moved] = part[~is_past]
    return Level(stock, service, np.where(is_far, stock, better))
