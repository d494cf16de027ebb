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
from stlemq_model.core.distributions import Distribution

from .corners import FirstRepair
from .dips import DEEPEST, LOWEST, Dips, is_abrupt
from .interpolation import Points, derivative, running_integral, spaced

# A backlog's error is relative to itself plus the stock area over this. That bounds the cost's
# error for a shortage cost of up to so many times the holding cost.
DEAR_SHORTAGE = 100
MOST_CORNERS = 40  # of a repair time with more, each is too slight to need samples of its own
_ORDERS = (2, 1)  # area, then reach


class Table(NamedTuple):
    """Values, and the sizes that their errors are relative to. The first axis is the load."""

    values: Array
    sizes: Array


class Tables(NamedTuple):
    """Axes after the load's are named in brackets. A backlog has two orders: its area, and
    the downward slope of that, its reach.
    """

    stock: Array  # the levels x and S
    missing: Array  # m, in gaps between dips
    early: Table  # [missing]
    summed: Table  # [missing]: the integral of `early`, over the gap
    endless: Table  # [order, stock]
    one_dip: Table  # [order, stock]: `capped` with nothing missing
    capped: Table  # [missing, order, stock]: the rest. Its sizes multiply those of `one_dip`


class Resolution(NamedTuple):
    """How finely to tabulate."""

    tolerance: float
    spacing: float  # in log stock, near one mean outage
    missing: Array  # in gaps between dips


def tabulate(
    dips: Sequence[Dips], gaps: Array, first: FirstRepair, resolution: Resolution
) -> Tables:
    """The tables at the loads of these dips."""
    grid, deepest = dips[0].log_stock, max(_deepest(d, resolution.tolerance) for d in dips)
    log_stock = _levels(first.repair, resolution, deepest)
    log_gain, weights = spaced(0.0, 2.0, resolution.spacing, LOWEST, deepest)
    stock, gain = np.exp(log_stock), np.exp(log_gain)
    shared = _Shared(
        stock=stock,
        gain=gain,
        weights=weights * gain,
        at_stock=Points(grid, log_stock),
        above_stock=Points(grid, np.log(gain[:, None] + stock)),
        first=np.array([first.rest(order, log_stock) for order in _ORDERS]),
    )
    rows = [_at_load(d, gap, resolution.missing, shared) for d, gap in zip(dips, gaps, strict=True)]
    return Tables(stock, resolution.missing, *map(_over_loads, zip(*rows, strict=True)))


def _over_loads(tables: Sequence[Table]) -> Table:
    return Table(np.array([t.values for t in tables]), np.array([t.sizes for t in tables]))


class _Shared(NamedTuple):
    """What every load's tables need."""

    stock: Array
    gain: Array  # nodes for integrals over the dips that start above a level
    weights: Array
    at_stock: Points
    above_stock: Points  # [gain, stock]
    first: Array  # [order, stock]: what is to be included of the first repair's backlog


def _of_missing(dips: Dips, gap: float, missing: Array) -> tuple[Table, Table]:
    """`early` and `summed`, whose errors count against the dips and the stock area."""
    grid, at_missing = dips.log_stock, Points(dips.log_stock, np.log(missing))
    early = at_missing(dips.early)
    summed = at_missing(running_integral(dips.early * np.exp(grid), grid[1] - grid[0]))
    count = 1 + dips.frequency * missing + early
    stock_area = count * (missing + dips.depth / 3) + missing**2 / (2 * dips.size)
    return Table(early, count), Table(summed / gap, stock_area / gap)


def _at_load(dips: Dips, gap: float, in_gaps: Array, shared: _Shared) -> tuple[Table, ...]:
    size, frequency, stock, missing = dips.size, dips.frequency, shared.stock, gap * in_gaps
    early, summed = _of_missing(dips, gap, missing)
    later = np.array([shared.at_stock(dips.later[order]) for order in _ORDERS])
    one_dip, area = (later + shared.first) / size, shared.at_stock(dips.whole[2]) / size
    sizes = np.array([np.maximum(area, 0) + stock / DEAR_SHORTAGE, np.ones(len(stock))])

    early_dips = _early_dips_above(dips, np.append(0.0, missing), shared)
    steady_dips = frequency * np.array([_area_above(dips, shared), area])
    endless = one_dip + steady_dips + early_dips[0]
    endless[0] -= endless[0, -1]  # only its differences count
    # `endless` is read twice. Its errors cancel over a short rise, and a long one takes long.
    rise = (frequency + 1 / size) * stock / 8
    length = early.sizes + missing / (2 * size)
    return (
        early,
        summed,
        Table(endless, sizes * (1 + rise) / 2),
        Table(one_dip, sizes),
        Table(early_dips[0] - early_dips[1:], length),
    )


def _early_dips_above(dips: Dips, missing: Array, shared: _Shared) -> Array:
    """[missing, order, stock]: the backlog of the `early` dips that would start above a level."""
    grid = dips.log_stock
    density = derivative(dips.early, grid[1] - grid[0]) / np.exp(grid)
    starts = Points(grid, np.log(missing[:, None] + shared.gain))(density) * shared.weights
    starts[0, 0] += dips.early[1]  # with nothing missing, these start before the first node
    backlog = np.array([shared.above_stock(dips.whole[order]) for order in _ORDERS]) / dips.size
    return np.asarray((starts @ backlog).transpose(1, 0, 2))


def _area_above(dips: Dips, shared: _Shared) -> Array:
    """The integral of a dip's area over all levels from each one up, but for a constant."""
    grid = dips.log_stock
    downwards = (dips.whole[2] * np.exp(grid) * (grid < math.log(shared.stock[-1]) + 1))[::-1]
    return shared.at_stock(running_integral(downwards, grid[1] - grid[0])[::-1]) / dips.size


def _deepest(dips: Dips, tolerance: float) -> float:
    """The log of the level from which no dip to speak of reaches 0."""
    stock = np.exp(dips.log_stock)
    felt = dips.whole[2] / dips.size > tolerance / 20 * stock / DEAR_SHORTAGE
    return float(min(dips.log_stock[np.argmin(felt)] + 0.7, DEEPEST))


def _levels(repair: Distribution, resolution: Resolution, deepest: float) -> Array:
    """Samples of log stock, which close in on each corner of the repair time."""
    spacing = resolution.spacing
    corners = np.unique(repair.corners[repair.corners > 0]) / repair.moment(1)
    step = spacing / (3 if len(corners) > MOST_CORNERS else 1.5)
    # Below one mean outage the curves soon turn flat. Above it they bend on every scale.
    levels = [spaced(0.0, 2.0, step, -12.0, 0.0)[0], spaced(0.0, 8.0, step, 0.0, deepest)[0]]
    if is_abrupt(repair) and len(corners) <= MOST_CORNERS:
        closing = spacing * np.geomspace(0.1, 3, max(2, 12 // max(len(corners), 1)))
        near = np.concatenate([-closing, [0.0], closing])
        levels.append((np.log(corners if len(corners) else [1.0])[:, None] + near).ravel())
    merged = np.sort(np.concatenate(levels))
    merged = merged[(merged >= -12.0) & (merged <= deepest)]
    return merged[np.diff(merged, prepend=-np.inf) > spacing / 50]
