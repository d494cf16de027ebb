"""Where to start downhill.

The grid has a row for each rate and a column for each lot. Its axes are column, row and problem.
The local minima of neighbouring rows line up in branches, and a start is a low point of a branch.
All values here are coarse, and a free safety stock is at its best for each rate and lot.
"""

from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import LEAST_LOT_SHARE, Box, Policy

from .coordinates import clip
from .line_search import Bracket, Samples, close_in
from .objective import Grid, Index, Lot, Objective

_JUMP = 0.5  # a row's minimum whose lot moves this much more than its x is on another branch


class _RowMinima(NamedTuple):
    """The local minima of every row."""

    problem: Index
    row: Index
    column: Index
    x: Array
    samples: Samples
    rising: Index  # whether the merit grows with the rate there


class _GridSampler(NamedTuple):
    """Samples an objective within a box, over x = log(P - D) and y = log(S - r)."""

    objective: Objective
    box: Box
    free: bool  # whether the safety stock is a decision
    grid: Grid

    def __call__(self, problem: Index, x: Array, y: Array, guess: Array) -> Samples:
        rate, size = self.objective.demand[problem] + np.exp(x), np.exp(y)
        stock = self.box.min_safety_stock[problem]
        if self.free:
            box = self.box.select(problem)
            least = np.maximum(stock, box.min_threshold - size)
            most = np.minimum(box.max_threshold - size, stock + size / LEAST_LOT_SHARE)
            lot, steps = Lot(rate, size, least, np.maximum(least, most)), self.grid.safety_steps
            stock, values = self.objective.best_safety_stock(problem, lot, guess, steps)
        else:
            values = self.objective.finite_values(problem, Policy(rate, size + stock, stock), True)
            if not self.objective.constrained:
                return Samples(np.array([y, values.cost]))
        return Samples.of(y, values, stock)

    def is_rising(self, problem: Index, x: Array, at: Samples) -> Index:
        """Whether the merit grows with the rate."""
        if not self.free:
            return np.asarray(self(problem, x + 1e-3, at.y, at.safety_stock).merit > at.merit)
        # Both sides start from one guess of the safety stock, so that their errors cancel.
        pair = np.array([x, x + 1e-3]), np.array([at.y, at.y])
        here, faster = self(problem, *pair, at.safety_stock).merit
        return np.asarray(faster > here)


def find_starts(
    objective: Objective, box: Box, free: bool, problems: Index, grid: Grid
) -> tuple[Index, Policy]:
    """Policies from which to descend, and the problem of each."""
    minima = _row_minima(_GridSampler(objective, box, free, grid), problems)
    chosen = np.zeros(len(minima.problem), dtype=bool)
    # Follow the branches of the best merit, of the least lot and of the largest across the rows.
    preferences = [-minima.samples.merit]
    if len(minima.problem) > grid.rates * len(problems):  # or else there is only one branch
        preferences += [-minima.column, minima.column]
    for preference in preferences:
        chosen[_low_points(minima, _branch(minima, preference, grid.rates))] = True
    problem, best = minima.problem[chosen], minima.samples.select(chosen)
    rate = objective.demand[problem] + np.exp(minima.x[chosen])
    stock = best.safety_stock if free else box.min_safety_stock[problem]
    return problem, Policy(rate, np.exp(best.y) + stock, stock)


def _row_minima(sample: _GridSampler, problems: Index) -> _RowMinima:
    """Sample the grid, and close in on the local minima of each row."""
    objective, box, free, grid = sample
    box, demand = box.select(problems), objective.demand[problems]
    shares = 1 - np.linspace(1, 0, grid.rates) ** 1.7  # closer towards Pmax, where costs bend most
    low, high = np.log(box.min_rate - demand), np.log(box.max_rate - demand)
    x = low + shares[:, None] * (high - low)
    low = np.log((box.min_threshold - box.min_safety_stock) * (LEAST_LOT_SHARE if free else 1))
    high = np.log(box.max_threshold - box.min_safety_stock)
    y = clip(objective.log_lots(problems, demand + np.exp(x), grid.lots), low, high)
    samples = sample(problems, x, y, np.zeros(1))

    column, row, member = np.nonzero(_is_local_minimum(samples.merit))
    neighbours = np.maximum(column - 1, 0), column, np.minimum(column + 1, len(y) - 1)
    bracket = Bracket(*(samples.select(side, row, member) for side in neighbours))
    problem, x = problems[member], x[row, member]

    def along_rows(live: Index, y: Array, guess: Array) -> Samples:
        return sample(problem[live], x[live], y, guess)

    best = close_in(along_rows, bracket, low[member], high[member], grid.line_steps)
    return _RowMinima(problem, row, column, x, best, sample.is_rising(problem, x, best))


def _branch(minima: _RowMinima, preference: Array | Index, rows: int) -> Index:
    """For each row and problem, the position of the minimum with the highest `preference`."""
    slot = minima.row * (minima.problem.max() + 1) + minima.problem
    order = np.lexsort((preference, slot))
    last_of_slot = np.append(np.diff(slot[order]) > 0, True)
    return np.asarray(order[last_of_slot].reshape(rows, -1))


def _low_points(minima: _RowMinima, branch: Index) -> Index:
    """The members of a branch from which a minimum lies before the next row downhill."""
    rows = np.arange(len(branch))[:, None]
    next_row = np.clip(np.where(minima.rising[branch], rows - 1, rows + 1), 0, len(branch) - 1)
    downhill = np.take_along_axis(branch, next_row, axis=0)
    x, y, merit = minima.x, minima.samples.y, minima.samples.merit
    at_edge = next_row == rows
    no_lower = merit[downhill] > merit[branch]
    jumps = np.abs(y[downhill] - y[branch]) > np.abs(x[downhill] - x[branch]) + _JUMP
    return np.asarray(branch[at_edge | no_lower | jumps | _is_local_minimum(merit[branch])])


def _is_local_minimum(values: Array) -> Index:
    """Along the first axis; of equal neighbours, the first."""
    lowest = np.ones(values.shape, dtype=bool)
    lowest[1:] = values[1:] < values[:-1]
    lowest[:-1] &= values[:-1] <= values[1:]
    return lowest
