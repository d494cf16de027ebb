"""How often stock dips during the refill, and how deep: the exact law at one load.

A dip starts with a failure at a stock level that the cycle has not reached before, and ends when
stock is back there. Stock is measured in mean outages, E[X] = D E[repair time], so a life at Pmax
gains 1 / load on average. The depths of a dip's failures and the gaps between dips are the two
Wiener-Hopf factors of 1 - E exp(z (Y - X)), which are split here by Fourier transforms.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import Distribution, Stepped
from stlemq_model.core.integration.steps import distinct

from .fourier import FIRST, LAST, Complex, Spectrum, Transforms, log_grid
from .interpolation import running_integral

LOWEST, HIGHEST = -18.0, 32.0  # of log stock: outside, the grid holds little but rounding
# The error at a corner is about the grid's step, times the corner's share of the mean, over this.
_CORNER = 12
SHALLOWEST = -12.0  # of log stock: dips from below this level count as dips from 0
DEEPEST = 24.0  # no dip to speak of is deeper
GRID_SIZES: list[int] = [base * 2**n for n in range(7) for base in (640, 768, 1024)]


# By order: 1 is a dip's reach, the stock that it loses below 0; 2 is the area under that curve.
ByOrder = dict[int, Array]


class Dips(NamedTuple):
    """The law of the dips at one load. Curves are given at the stock levels exp(log_stock)."""

    load: float
    size: float  # N, the failures in one dip
    frequency: float  # dips per unit of stock gained, in the long run
    log_stock: Array
    early: Array  # further dips within this much stock of one, less frequency * stock
    later: ByOrder  # the backlog of a dip from this level, less that of its first repair alone
    whole: ByOrder  # with the first repair too, whose corners are rounded at the scale of the grid

    @property
    def depth(self) -> float:
        """The mean depth of the stock that is lost in a dip."""
        return float(self.whole[2][0] / self.size + math.exp(self.log_stock[0]))


def first_repair(repair: Distribution, order: int, log_stock: Array) -> Array:
    """The backlog of one repair alone: E[(X - stock)+^order] / order."""
    mean = repair.moment(1)
    return repair.excess(order, mean * np.exp(log_stock)) / (order * mean**order)


@lru_cache(maxsize=64)
def spread(time: Distribution) -> float:
    """The width of the middle half of a distribution, in log time."""
    low, high = time.log_quantiles(np.array([1 / 3, 3]))
    return float(high - low)


@lru_cache(maxsize=64)
def is_abrupt(repair: Distribution) -> bool:
    """Whether the backlog of a repair has marked corners, or bends as sharply as if it had."""
    if isinstance(repair, Stepped):
        return bool(np.abs(distinct(*repair.steps()[1:])[1]).max() > 0.01 or spread(repair) < 0.15)
    return len(repair.corners) > 0 or spread(repair) < 0.15


@lru_cache(maxsize=64)
def far_corners(repair: Distribution, accuracy: float) -> tuple[Array, float]:
    """Rare long repairs whose corners are sharp in log stock, and a step that resolves them.

    They are given in mean outages. A corner is rounded over about one of those.
    """
    if not isinstance(repair, Stepped) or repair.steps()[0]:
        return np.empty(0), math.inf
    knots, chances = distinct(*repair.steps()[1:])
    levels = knots / repair.moment(1)
    steps = np.maximum(_CORNER * accuracy / (chances * levels), 0.4 / levels)
    sharp = steps < 0.05
    return levels[sharp][-8:], float(steps[sharp].min(initial=math.inf))


def log_resolution(life: Distribution) -> float:
    """A step in log stock that resolves the waves of dips. Those of a regular life last long."""
    for_corners = 0.02 if len(life.corners) else math.inf
    return min(spread(life) / 12, max(spread(life) ** 2 / 5, 0.003), for_corners)


def grid_size(life: Distribution, repair: Distribution, accuracy: float = 1e-6) -> int:
    """A size for `DipSolver` that is well within this accuracy."""
    if not is_abrupt(repair):
        for_repair = spread(repair) / 8
    else:  # very short lives carry a repair's corner on from dip to dip
        for_repair = 0.025 if spread(life) < 2 else 0.012
    step = min(log_resolution(life), for_repair, 0.05) * (accuracy / 1e-6) ** 0.15
    step = min(step, far_corners(repair, accuracy)[1])
    return next((size for size in GRID_SIZES if size * step >= LAST - FIRST), GRID_SIZES[-1])


class DipSolver:
    """Finds the law of the dips for one pair of shapes at any load, on a grid of `size` points."""

    def __init__(self, life: Distribution, repair: Distribution, size: int) -> None:
        self.grid = log_grid(size)
        self._per_iw = 1 / self.grid.iw
        self._life = Spectrum(life, self.grid)
        outage = Spectrum(repair, self.grid).with_mean(np.ones(1))
        self._resolved = special.ndtr(self.grid.log_t - (LOWEST - 12))  # the rest is only rounding
        self._outage = outage._replace(density=outage.density * self._resolved)
        self._trusted = (self.grid.log_t >= LOWEST) & (self.grid.log_t <= HIGHEST)
        self._first_reach = self.grid.inverse(outage.excess)[self._trusted]
        log_stock = self.grid.log_t[self._trusted]
        self._one_repair = {order: first_repair(repair, order, log_stock) for order in (1, 2)}

    def at(self, load: float) -> Dips:
        """The law at a load from 1e-9 up to 1."""
        return self.at_each(np.array([load]))[0]

    def at_each(self, loads: Array) -> list[Dips]:
        """The law at each load. Arrays here have a row for each."""
        grid, outage, iw, load = self.grid, self._outage, self.grid.iw, loads[:, None]
        drift = 1 / load - 1
        log_kernel = self._log_kernel(self._life.with_mean(1 / load), drift)
        size = np.exp(log_kernel.imag.sum(axis=1, keepdims=True) * grid.step / math.pi)

        # The kernel's log is a part from t > 0 plus the mirror image of another: depths and gaps.
        both = log_kernel * self._per_iw
        depth_part = grid.forward(grid.inverse(-both))
        gap_part = (both + depth_part).conj()
        depths = special.expm1(depth_part * (iw * self._resolved))
        gaps = special.expm1(gap_part * (iw * self._resolved))

        per_depth = outage.survival * self._per_iw
        reach = grid.inverse((size - 1) * outage.excess - size * per_depth * depths)
        # The gaps' renewal density may be singular at 0, so it is inverted under a running mean.
        density = (1 + gaps + gaps * self._per_iw * (1 / drift)) * (1 / size) - 1
        running = grid.inverse(density / (iw + 1 / drift))

        kept = self._trusted
        log_stock, running = grid.log_t[kept], running[:, kept]
        early = running + running_integral(running * grid.t[kept], grid.step) / drift
        reach, whole = reach[:, kept], reach[:, kept] + self._first_reach
        # Well past its last significant value, `reach` is mostly rounding, which would add up in
        # the area. A dip is that deep only after one very long repair, so use that limit there.
        significant = (log_stock * (whole > 1e-6 * size)).max(axis=1, keepdims=True)
        near = special.ndtr(2 * (significant + 6 - log_stock))
        far = size / (1 - load)  # times the backlog of one repair
        backlogs = self._backlog(reach, near, far - 1), self._backlog(whole, near, far)
        found = []
        for i, own in enumerate(np.hstack([load, size, 1 / (drift * size)]).tolist()):
            later, in_all = ({order: rows[i] for order, rows in b.items()} for b in backlogs)
            found.append(Dips(own[0], own[1], own[2], log_stock, early[i], later, in_all))
        return found

    def _backlog(self, reach: Array, near: Array, far: Array) -> ByOrder:
        """With `reach` where `near` is 1, and `far` times a single repair's where it is 0."""
        reach = near * reach + (1 - near) * far * self._one_repair[1]
        stock = self.grid.t[self._trusted]
        area = running_integral((reach * stock)[:, ::-1], self.grid.step)[:, ::-1]
        return {1: reach, 2: area + far * self._one_repair[2][-1]}

    def _log_kernel(self, life: Transforms, drift: Array) -> Complex:
        """The log of the kernel over that of an exponential gap, which is 0 at both ends."""
        outage, iw = self._outage, self.grid.iw
        second = life.excess.conj() + outage.excess - outage.survival * life.survival.conj()
        slow = self.grid.t > 1 + drift  # each form is used only where it loses no digits
        kernel = np.where(slow, iw * second * (1 / drift), -outage.density * life.density.conj())
        gap = np.where(slow, -iw * drift, self._per_iw * (-1 / drift))
        with np.errstate(all="ignore"):
            return np.asarray(special.log1p(kernel + gap + kernel * gap))


dip_solver = lru_cache(maxsize=32)(DipSolver)  # which the bands of one pair of shapes share
