"""What later failures add to the single-breakdown model, and its value by direct integration."""

import math
import warnings
from typing import NamedTuple, Protocol

import numpy as np

from stlemq_model.core.algebra import Algebra, Array, Expr
from stlemq_model.core.distributions import Distribution
from stlemq_model.core.errors import AccuracyWarning

from .dips import (
    DEEPEST,
    LIGHTEST,
    Dips,
    DipSolver,
    first_repair,
    grid_size,
)
from .first_failure import FirstFailure, panels
from .splines import Spline, running_integral

SHALLOWEST = -12.0  # of log stock: dips from below this level count as dips from 0
FINEST_LEVEL = 5
SETTLED = 2e-7  # the change between two levels at which the finer one is taken
MOST_CORNERS = 64  # of a repair time with more, each is too slight to need a panel edge
_LEVELS = np.concatenate([[-9.0, -7.0, -5.0, -4.0], np.arange(-3, 9, 0.5), np.arange(9, DEEPEST)])


class Later(NamedTuple):
    """The dips of a refill, with stock in mean outages.

    The last four fields are expectations over the runs that fail. Without `service`, `reach` may be
    left at 0.
    """

    size: Expr  # failures in one dip
    frequency: Expr  # dips per unit of stock gained, in the long run
    depth: Expr  # a dip's area over its size: the mean depth of the stock that it loses
    overrun: Expr | None  # more depth, all of it in backlog, at loads beyond those of a fit
    early: Expr  # dips after the first, less frequency * the stock to refill
    early_mean: Expr  # the mean of `early` over all thresholds up to S
    area: Expr  # of backlog, but for what the first repair would cause alone
    reach: Expr  # the stock lost below 0, likewise


class LaterRule(Protocol):
    """A way to find `Later`."""

    @property
    def mean_life(self) -> float:
        """In failure units."""
        ...

    def __call__(self, ops: Algebra, w: Expr, b: Expr, load: Expr, service: bool) -> Later:
        """At w = log(run length / failure unit) and b = log(S / mean outage)."""
        ...


class Direct:
    """`Later` by quadrature, for one policy at a time. Each `level` doubles the resolution."""

    def __init__(self, life: Distribution, repair: Distribution, level: int = 0) -> None:
        self.repair, self.mean_life = repair, life.moment(1)
        self._solver = DipSolver(life, repair, grid_size(life, repair) * 2**level)
        self._first = FirstFailure(life, order=4 + 3 * level)
        self._latest: Dips | None = None

    def __call__(self, ops: Algebra, w: Expr, b: Expr, load: Expr, service: bool) -> Later:
        dips = self._dips(float(load))
        levels, step = dips.log_stock, self._solver.grid.step
        early = Spline(levels, dips.early)
        summed = Spline(levels, running_integral(dips.early * np.exp(levels), step))

        reached, missing, chance = (row[0] for row in self._first.nodes(np.array([w])))
        failed = chance.sum() + 1e-300
        mean_early = chance @ early(b + missing) / failed
        mean_summed = chance @ summed(b + missing) / failed

        starts, expected = self._later_dips(dips, early, w, b)
        backlog = []
        for order in (2, 1):
            rest = Spline(levels, dips.later[order])
            whole = rest(starts) + first_repair(self.repair, order, starts)
            backlog.append((chance @ rest(b + reached) + expected @ whole) / failed)
        return Later(
            size=dips.size,
            frequency=dips.frequency * load / dips.load,
            depth=dips.depth,
            overrun=None,
            early=mean_early,
            early_mean=mean_summed / math.exp(b),
            area=backlog[0],
            reach=backlog[1],
        )

    def _dips(self, load: float) -> Dips:
        load = max(load, LIGHTEST)
        dips = self._latest
        if dips is None or dips.load != load:
            dips = self._latest = self._solver.at(load)
        return dips

    def _later_dips(self, dips: Dips, early: Spline, w: float, b: float) -> tuple[Array, Array]:
        """Log stock levels up to b, and the dips after the first that start around each."""
        bottom = min(b, SHALLOWEST)
        corners = self.repair.corners[self.repair.corners > 0] / self.repair.moment(1)
        corners = np.unique(corners)[:: 1 + len(np.unique(corners)) // MOST_CORNERS]
        periods = np.arange(2, 12) / dips.frequency  # a regular life makes dips come in waves
        marks = [_LEVELS, self._first.marks + (b - w), np.log(corners), np.log(periods)]
        edges = np.unique(np.clip(np.concatenate([*marks, [bottom, b]]), bottom, min(b, DEEPEST)))
        starts, widths = panels(edges, self._first.order)

        starts = np.append(bottom, starts)
        _, missing, chance = self._first.nodes(w + (starts - b))
        since = starts[:, None] + missing  # the log of the stock gained since the first failure
        below = chance[0] @ (early(since[0]) + dips.frequency * np.exp(since[0]))
        intensity = np.sum(chance[1:] * (dips.frequency + early.slope(since[1:])), axis=1)
        return starts, np.append(below, intensity * np.exp(starts[1:]) * widths)


class Refined:
    """`Direct` at ever finer levels, until two in a row agree."""

    def __init__(self, life: Distribution, repair: Distribution) -> None:
        self.life, self.repair, self.mean_life = life, repair, life.moment(1)

    def __call__(self, ops: Algebra, w: Expr, b: Expr, load: Expr, service: bool) -> Later:
        found = Direct(self.life, self.repair)(ops, w, b, load, service)
        for level in range(1, FINEST_LEVEL + 1):
            before, found = found, Direct(self.life, self.repair, level)(ops, w, b, load, service)
            if (change := _change(before, found, math.exp(b))) <= SETTLED:
                return found
        if not change <= 10 * SETTLED:
            message = f"Adaptive integration of the later failures stopped {change:.0e} short."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return found


def _change(before: Later, after: Later, S: float) -> float:
    """The largest difference, against about what each field adds to."""
    dips = 1 + abs(after.early) + after.frequency * S / 10
    sizes = {
        "size": after.size,
        "depth": after.depth,
        "early": dips,
        "early_mean": dips,
        "area": abs(after.area) + min(S, 1.0) ** 2 / 100 + after.size * after.depth / 100,
        "reach": after.size + S,
    }
    changes = [abs(getattr(after, k) - getattr(before, k)) / size for k, size in sizes.items()]
    return float(np.max(changes))
