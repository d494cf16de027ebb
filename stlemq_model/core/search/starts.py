"""Where to start downhill.

The grid has a row for each rate and a column for each lot. Its axes are column, row and problem.
The local minima of neighbouring rows line up in branches, and a start is a low point of a branch.
All values here are coarse, and a free safety stock is at its best for each rate and lot.
"""

from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .coordinates import Coordinates, clip
from .line_search import Bracket, Samples, close_in
from .objective import Grid, Index, Objective

_JUMP = 0.5  # a row's minimum whose lot moves this much more than its x is on another branch


class _RowMinima(NamedTuple):
    """The local minima of every row."""

    problem: Index
    row: Index
    column: Index
    x: Array
    samples: Samples
    rising: Index  # whether the merit grows with the rate there


class _Sampler(NamedTuple):
    """Samples an objective over x and the log of the lot."""

    objective: Objective
    coordinates: Coordinates
    grid: Grid

    def __call__(self, problem: Index, x: Array, log_lot: Array, guess: Array) -> Samples:
        if self.coordinates.free:
            lot, steps = self.coordinates.lot(problem, x, log_lot), self.grid.safety_steps
            stock, values = self.objective.best_safety_stock(problem, lot, guess, steps)
        else:
            policy = self.coordinates.policy(problem, (x, log_lot))
            values = self.objective.finite_values(problem, policy, coarse=True)
            stock = policy.safety_stock
        return Samples.of(log_lot, values, stock)


def find_starts(
    objective: Objective, coordinates: Coordinates, problems: Index, grid: Grid
) -> tuple[Index, Array]:
    """Points from which to descend, and the problem of each."""
    minima = _row_minima(_Sampler(objective, coordinates, grid), problems)
    chosen = np.zeros(len(minima.problem), dtype=bool)
    # Follow the branches of the least lot, of the largest, and of the best merit across the rows.
    for preference in (-minima.column, minima.column, -minima.samples.merit):
        chosen[_low_points(minima, _branch(minima, preference, grid.rates))] = True
    problem, best = minima.problem[chosen], minima.samples.select(chosen)
    return problem, coordinates.point(problem, minima.x[chosen], best.y, best.safety_stock)


def _row_minima(sample: _Sampler, problems: Index) -> _RowMinima:
    """Sample the grid, and close in on the local minima of each row."""
    objective, coordinates, grid = sample
    low, high = coordinates.low[0, problems], coordinates.high[0, problems]
    shares = 1 - np.linspace(1, 0, grid.rates) ** 1.7  # closer towards Pmax, where costs bend most
    x = low + shares[:, None] * (high - low)
    x[-1] = high
    log_lots = objective.log_lots(problems, objective.demand[problems] + np.exp(x), grid.lots)
    log_lots = clip(log_lots, coordinates.low_lot[problems], coordinates.high_lot[problems])
    samples = sample(problems, x, log_lots, np.zeros(1))

    column, row, member = np.nonzero(_is_local_minimum(samples.merit))
    neighbours = np.maximum(column - 1, 0), column, np.minimum(column + 1, len(log_lots) - 1)
    bracket = Bracket(*(samples.select(side, row, member) for side in neighbours))
    problem, x = problems[member], x[row, member]
    best = close_in(
        lambda live, log_lot, guess: sample(problem[live], x[live], log_lot, guess),
        bracket,
        coordinates.low_lot[problem],
        coordinates.high_lot[problem],
        grid.line_steps,
    )
    rising = sample(problem, x + 1e-3, best.y, best.safety_stock).merit > best.merit
    return _RowMinima(problem, row, column, x, best, rising)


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
