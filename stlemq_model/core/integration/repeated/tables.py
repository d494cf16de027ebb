"""What follows a first failure, tabulated from the law of the dips at a few loads.

Say that the run fails at the level x, with m = S - x missing up to the threshold S. Then

    further dips = frequency * m + early(m)
    backlog      = endless(x) - endless(S) + capped(m, S)

where `endless` is the backlog of a refill that never stops. Only `capped` has two variables, and it
is of low rank. Each table comes with the sizes that its errors are relative to, so that a relative
error bounds that of the cost and of the fill rate. Backlogs are divided by the size of a dip.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .corners import FirstRepair
from .dips import DEEPEST, Dips
from .interpolation import derivative, each_resampled, resampled, running_integral
from .resolution import Resolution

# A backlog's error is relative to itself plus the stock area over this. That bounds the cost's
# error for a shortage cost of up to so many times the holding cost.
DEAR_SHORTAGE = 100
_ORDERS = (2, 1)  # area, then reach


class Tabulated(NamedTuple):
    """Values, and the sizes that their errors are relative to. The first axis is the load."""

    values: Array
    sizes: Array


class Tables(NamedTuple):
    """Axes after the load's are named in brackets. A backlog has two orders: its area, and
    the downward slope of that, its reach.
    """

    stock: Array  # the levels x and S
    missing: Array  # m, in gaps between dips
    early: Tabulated  # [missing]
    summed: Tabulated  # [missing]: the integral of `early`, over the gap
    endless: Tabulated  # [order, stock]
    one_dip: Tabulated  # [order, stock]: `capped` with nothing missing
    capped: Tabulated  # [missing, order, stock]: the rest. Its sizes multiply those of `one_dip`


def tabulate(
    dips: Sequence[Dips], gaps: Array, first: FirstRepair, resolution: Resolution
) -> Tables:
    """The tables at the loads of these dips."""
    missing = resolution.missing()
    law = _Law(dips, gaps[:, None] * missing)
    deepest = max(_deepest(d, resolution.tolerance) for d in dips)
    log_stock = resolution.levels(deepest)
    stock = np.exp(log_stock)
    early, summed = law.of_missing(gaps[:, None])

    size, frequency = law.size[..., None], law.frequency[..., None]
    curves = [law.later, np.stack([law.area_above(deepest), law.whole[:, 0]], axis=1)]
    later, of_each_dip = resampled(law.grid, np.array(curves), log_stock)
    one_dip = (later + np.array([first.rest(order, log_stock) for order in _ORDERS])) / size
    area = of_each_dip[:, 1]
    sizes = np.stack([np.maximum(area, 0) + stock / DEAR_SHORTAGE, np.ones(area.shape)], axis=1)

    early_dips, capped = law.early_dips_above(stock, resolution)
    endless = one_dip + frequency * of_each_dip + early_dips
    endless[:, 0] -= endless[:, 0, -1:]  # only its differences count
    # `endless` is read twice. Its errors cancel over a short rise, and a long one takes long.
    rise = (frequency + 1 / size) * stock / 8
    length = early.sizes + law.missing / (2 * law.size)
    return Tables(
        stock=stock,
        missing=missing,
        early=early,
        summed=summed,
        endless=Tabulated(endless, sizes * (1 + rise) / 2),
        one_dip=Tabulated(one_dip, sizes),
        capped=Tabulated(capped, length),
    )


class _Law:
    """The dips at several loads, with a row for each load in every array."""

    def __init__(self, dips: Sequence[Dips], missing: Array) -> None:
        self.grid, self.missing = dips[0].log_stock, missing
        self.step = self.grid[1] - self.grid[0]
        scalars = np.array([(d.size, d.frequency, d.depth) for d in dips])
        self.size, self.frequency, self.depth = scalars.T[..., None]
        self.early = np.array([d.early for d in dips])
        self.later = np.array([[d.later[n] for n in _ORDERS] for d in dips])
        self.whole = np.array([[d.whole[n] for n in _ORDERS] for d in dips]) / self.size[..., None]

    def of_missing(self, gap: Array) -> tuple[Tabulated, Tabulated]:
        """`early` and `summed`, whose errors count against the dips and the stock area."""
        integral = running_integral(self.early * np.exp(self.grid), self.step)
        early, summed = (
            each_resampled(self.grid, c, np.log(self.missing)) for c in (self.early, integral)
        )
        count = 1 + self.frequency * self.missing + early
        stock_area = count * (self.missing + self.depth / 3) + self.missing**2 / (2 * self.size)
        return Tabulated(early, count), Tabulated(summed / gap, stock_area / gap)

    def early_dips_above(self, stock: Array, resolution: Resolution) -> tuple[Array, Array]:
        """The backlog of the `early` dips that would start above a level, with nothing missing.

        Then, for each missing stock, by how much it is less: the table `capped`.
        """
        log_gain, weights = resolution.gains(math.log(stock[-1]))
        gain, missing = np.exp(log_gain), np.insert(self.missing, 0, 0.0, axis=1)
        density = derivative(self.early, self.step) / np.exp(self.grid)
        starts = each_resampled(self.grid, density, np.log(missing[..., None] + gain)) * (
            weights * gain
        )
        starts[:, 0, 0] += self.early[:, 1]  # these start before the first node
        starts[:, 1:] = starts[:, :1] - starts[:, 1:]
        backlogs = resampled(self.grid, self.whole, np.log(gain[:, None] + stock))
        found = (starts[:, None] @ backlogs).swapaxes(1, 2)
        return found[:, 0], found[:, 1:]

    def area_above(self, deepest: float) -> Array:
        """The integral of a dip's area over all levels from each one up, but for a constant."""
        per_step = self.whole[:, 0] * np.exp(self.grid) * (self.grid < deepest + 1)
        return running_integral(per_step[:, ::-1], self.step)[:, ::-1]


def _deepest(dips: Dips, tolerance: float) -> float:
    """The log of the level from which no dip to speak of reaches 0."""
    stock = np.exp(dips.log_stock)
    felt = dips.whole[2] / dips.size > tolerance / 20 * stock / DEAR_SHORTAGE
    return float(min(dips.log_stock[np.argmin(felt)] + 0.7, DEEPEST))
