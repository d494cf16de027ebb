"""`Refill` by direct integration, for one policy at a time."""

import math
import warnings

import numpy as np

from stlemq_model.core.algebra import Algebra, Array, Expr
from stlemq_model.core.distributions import Distribution
from stlemq_model.core.errors import AccuracyWarning
from stlemq_model.core.integration.lives import Life
from stlemq_model.core.integration.quadrature import panels
from stlemq_model.core.load import LIGHTEST

from .dips import (
    DEEPEST,
    SHALLOWEST,
    Dips,
    DipSolver,
    first_repair,
    grid_size,
)
from .first_failure import FirstFailure
from .interpolation import Interpolant, running_integral
from .refill import Levels, Refill

FINEST_LEVEL = 5
SETTLED = 2e-7  # the change between two levels at which the finer one is taken
MOST_CORNERS = 64  # of a repair time with more, each is too slight to need a panel edge
_LEVELS = np.concatenate([[-9.0, -7.0, -5.0, -4.0], np.arange(-3, 9, 0.5), np.arange(9, DEEPEST)])


class DirectRefill:
    """`Refill` by quadrature, for one policy at a time. Each `level` doubles the resolution."""

    def __init__(self, life: Distribution, repair: Distribution, level: int = 0) -> None:
        self.repair, self.mean_life = repair, life.moment(1)
        self._solver = DipSolver(life, repair, grid_size(life, repair) * 2**level)
        self._first = FirstFailure(life, order=4 + 3 * level)
        self._latest: Dips | None = None

    def __call__(self, ops: Algebra, life: Life, at: Levels, load: Expr, service: bool) -> Refill:
        dips, (w, b), reserve = self._dips(float(load)), at[:2], at.reserve or 0.0
        levels, step = dips.log_stock, self._solver.grid.step
        early = Interpolant(levels, dips.early)
        summed = Interpolant(levels, running_integral(dips.early * np.exp(levels), step))

        reached, missing, chance = (row[0] for row in self._first.nodes(np.array([w])))
        mean_early = chance @ early(b + missing)
        mean_summed = chance @ summed(b + missing)

        starts, expected = self._later_dips(dips, early, w, b, reserve)
        starts, first = (np.log(np.exp(level) + reserve) for level in (starts, b + reached))
        backlog = []
        for order in (2, 1):
            rest = Interpolant(levels, dips.later[order])
            whole = rest(starts) + first_repair(self.repair, order, starts)
            backlog.append(chance @ rest(first) + expected @ whole)
        return Refill(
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

    def _later_dips(
        self, dips: Dips, early: Interpolant, w: float, b: float, reserve: float
    ) -> tuple[Array, Array]:
        """Log heights over the safety stock, and the further dips that start around each."""
        bottom = min(b, SHALLOWEST)
        corners = self.repair.corners[self.repair.corners > 0] / self.repair.moment(1)
        corners = np.unique(corners)[:: 1 + len(np.unique(corners)) // MOST_CORNERS]
        corners = corners[corners > reserve] - reserve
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


class RefinedRefill:
    """`DirectRefill` at ever finer levels, until two in a row agree."""

    def __init__(self, life: Distribution, repair: Distribution) -> None:
        self.life, self.repair, self.mean_life = life, repair, life.moment(1)

    def __call__(self, ops: Algebra, life: Life, at: Levels, load: Expr, service: bool) -> Refill:
        failed = self.life.partial(0, np.exp(np.array([at.w])))[0][0] + 1e-300
        found = DirectRefill(self.life, self.repair)(ops, life, at, load, service)
        for level in range(1, FINEST_LEVEL + 1):
            before = found
            found = DirectRefill(self.life, self.repair, level)(ops, life, at, load, service)
            if (change := _change(before, found, math.exp(at.b), failed)) <= SETTLED:
                return found
        if not change <= 10 * SETTLED:
            message = f"Adaptive integration of the later failures stopped {change:.0e} short."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return found


def _change(before: Refill, after: Refill, S: float, failed: float) -> float:
    """The largest change of a field, relative to about the size of the total that it is part of."""
    dips = failed * (1 + after.frequency * S / 10) + abs(after.early)
    sizes = {
        "size": after.size,
        "depth": after.depth,
        "early": dips,
        "early_mean": dips,
        "area": abs(after.area) + failed * (min(S, 1.0) ** 2 + after.size * after.depth) / 100,
        "reach": failed * (after.size + S),
    }
    changes = [abs(getattr(after, k) - getattr(before, k)) / size for k, size in sizes.items()]
    return float(np.max(changes))
