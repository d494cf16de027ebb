"""What the surfaces of `Fitted` stand for, tabulated over policies and loads.

The backlog is split in two parts that are far simpler than their difference: what all dips above
the first failure would cause, and what those above the threshold would. Each table comes with the
sizes that its errors are relative to, so that a relative error bounds that of the cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import NUMPY, Array

from .dips import DEEPEST, LOWEST, Dips
from .fitted import Coordinates
from .lattice import Lattice, spaced
from .splines import Spline, running_integral
from .surfaces import Target

# A backlog's error is relative to itself plus the stock area over this. That bounds the cost's
# error for a shortage cost of up to so many times the holding cost.
DEAR_SHORTAGE = 100
RARE = 1e-6  # errors are relative until the chance of a failure falls to this
_FLAT = -14.0  # of log stock: nothing that is integrated over a refill changes below this


class Fields(NamedTuple):
    """A table for each surface."""

    early: Target
    early_mean: Target
    area_above_failure: Target
    area_above_threshold: Target
    reach_above_failure: Target
    reach_above_threshold: Target


def tabulate(lattice: Lattice, dips: Sequence[Dips], at: Coordinates, ceiling: float) -> Fields:
    """The tables at the loads of these dips.

    At a high threshold the backlog hardly matters to the cost. To keep some of its digits even so,
    its size is at most `ceiling` times the backlog after a failure at empty stock.
    """
    tables = _Tables(lattice, dips, at, ceiling)
    return Fields(*tables.early(), *tables.backlog(2), *tables.backlog(1))


class _Tables:
    """Arrays here broadcast over the axes w, b and load."""

    def __init__(
        self, lattice: Lattice, dips: Sequence[Dips], at: Coordinates, ceiling: float
    ) -> None:
        self.ceiling = ceiling
        self.lattice, self.dips, self.levels = lattice, dips, dips[0].log_stock
        load, self.size, self.frequency = np.array([(d.load, d.size, d.frequency) for d in dips]).T
        self.odds = load / (1 - load)
        self.log_gap = at.log_gap(NUMPY, self.odds)
        self.log_unit = self.log_gap * at.waves  # of stock, for the dips above the threshold
        self.overshoot = at.overshoot(NUMPY, lattice.w)
        self.at_failure = lattice.at_failure(self.overshoot)

        self.failed = np.maximum(lattice.failed, 1e-30)[:, None, None]
        self.missing = lattice.mean_missing[:, None, None]
        untrusted = np.maximum(self.odds / at.band.trusted, 1)
        self.leniency = (1 + RARE / self.failed) * untrusted**3

        self.gain = lattice.gain
        self.gain_weights = lattice.gain_weights[:, None] * np.exp(self.log_unit)

        self.early_curve = Spline(self.levels, [d.early for d in dips])
        density = self.frequency + self.early_curve.slope(self.levels)
        self.density = self._in_units(Spline(self.levels, density.T))
        # The density of dips at each gain above the threshold, by the stock missing at the failure.
        self.flat = int(np.searchsorted(lattice.points, _FLAT))
        deepest = max(self.levels[np.flatnonzero(d.whole[2] > 1e-12)[-1]] for d in dips)
        reached = np.searchsorted(lattice.points, deepest - self.log_unit.min())
        missing = lattice.points[self.flat : max(int(reached), self.flat + 1), None]
        self.starts = np.moveaxis(self.density(np.logaddexp(missing, self.gain)), 2, 0).copy()

    def early(self) -> tuple[Target, Target]:
        """`early` and `early_mean`, with stock in gaps between dips."""
        lattice = self.lattice
        curves = self.early_curve.shifted(lattice.points, self.log_gap)
        stock = np.exp(lattice.points)
        summed = np.transpose([running_integral(row * stock, lattice.step) for row in curves.T])
        mean = lattice.at_missing(curves)
        below = lattice.at_missing(summed) / np.exp(lattice.b)[:, None]

        S = np.exp(lattice.b[:, None] + self.log_gap)
        dips = 1 + mean + self.frequency * self.missing * S
        stock_area = dips + S / (2 * self.size)  # in the unit of `below`
        return Target(mean, dips * self.leniency), Target(below, stock_area * self.leniency)

    def backlog(self, order: int) -> tuple[Target, Target]:
        """The two parts of `reach` (order 1) or `area` (order 2)."""
        lattice, b = self.lattice, self.lattice.b[:, None]
        whole = Spline(self.levels, [d.whole[order] for d in self.dips])
        in_units = self._in_units(whole)
        later_dips = self._later_dips(in_units)
        first_dip = Spline(self.levels, [d.later[order] for d in self.dips])(lattice.points)

        # At a low threshold both parts are near this, and may be far above their difference.
        common = later_dips[0]
        above_failure = self.at_failure(first_dip + later_dips - common)
        above_threshold = self._above_threshold(in_units) - common

        from_0 = common + whole(lattice.points[0])
        sizes = self._reach_sizes if order == 1 else self._area_sizes
        failure_sizes = sizes(b + self.overshoot[:, None, None], whole, from_0) * self.leniency
        threshold_sizes = sizes(b + self.log_unit, whole, from_0) * self.leniency
        growth = (1 + self.odds) ** order
        return (
            Target(above_failure / growth, failure_sizes / growth),
            Target(above_threshold / growth, threshold_sizes / growth),
        )

    def _in_units(self, curve: Spline) -> Spline:
        if not self.log_unit.any():
            return curve
        return Spline(self.levels, curve.shifted(self.levels, self.log_unit).T)

    def _later_dips(self, backlog: Spline) -> Array:
        """On the lattice: the backlog of all dips that follow one from that level."""
        levels = spaced(1.0, 6.0, max(self.lattice.step, 0.05), LOWEST, DEEPEST)[0]
        starts = self.density(self.gain) * self.gain_weights
        sums = np.einsum("sgl,gl->ls", backlog(np.logaddexp(levels[:, None], self.gain)), starts)
        return Spline(levels, sums).shifted(self.lattice.points, -self.log_unit)

    def _above_threshold(self, backlog: Spline) -> Array:
        lattice, averaging = self.lattice, self.lattice.at_missing
        above = backlog(np.logaddexp(lattice.b[:, None], self.gain)) * self.gain_weights
        rows = np.clip(averaging.rows - self.flat, 0, self.starts.shape[1] - 1)
        cells = rows * len(lattice.b) + np.arange(len(lattice.b))
        means = []
        for starts, backlogs in zip(self.starts, above.T.copy(), strict=True):
            by_missing_and_threshold = starts @ backlogs
            means.append(averaging.weights @ by_missing_and_threshold.take(cells))
        return np.stack(means, axis=-1)

    def _area_sizes(self, log_stock: Array, whole: Spline, from_0: Array) -> Array:
        """A low guess at the backlog area, plus a floor."""
        S = np.exp(log_stock)
        dips = 1 + self.frequency * self.missing * S
        at_least = np.minimum(dips * np.maximum(whole.roughly(log_stock), 0), from_0)
        stock_area = S**2 / 2 * (1 + self.odds) / self.failed
        return np.asarray(at_least + np.minimum(stock_area / DEAR_SHORTAGE, self.ceiling * from_0))

    def _reach_sizes(self, log_stock: Array, whole: Spline, from_0: Array) -> Array:
        """A low guess at the cycle's length, so that errors are those of the fill rate."""
        length = self.size + np.exp(log_stock) * (1 / self.failed + self.missing * self.odds)
        return np.asarray(np.minimum(length, 10 * self.ceiling * from_0))
