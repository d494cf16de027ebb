"""Where to start downhill: the low points of each valley floor, across a ladder of rates.

The grid has a row for each rate and a column for each threshold. Its axes are column, row, plant.
All costs here come from the coarse rule.
"""

from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.parameters import life_unit

from .scales import natural_thresholds
from .surface import Index, Point, Surface, clip

_ROWS = 1 - np.linspace(1, 0, 17) ** 1.7  # closer towards Pmax, where the cost bends most
_COLUMNS = np.linspace(0, 1, 17)
_FLOOR_STEPS = 5


class _Sample(NamedTuple):
    """For each dip, a y and the cost there."""

    y: Array
    cost: Array

    def where(self, mask: Index, otherwise: "_Sample") -> "_Sample":
        return _Sample(
            np.where(mask, self.y, otherwise.y), np.where(mask, self.cost, otherwise.cost)
        )


class _Bracket(NamedTuple):
    """The best sample so far and one on each side, or itself again at an end of the row."""

    below: _Sample
    best: _Sample
    above: _Sample

    def next_y(self, low: Array, high: Array) -> Array:
        """The vertex of the parabola through the three, where that is of any use."""
        below, best, above = self
        down, up = best.y - below.y, above.y - best.y
        pull_up, pull_down = up * (below.cost - best.cost), down * (above.cost - best.cost)
        vertex = best.y + (up * pull_up - down * pull_down) / (2 * (pull_up + pull_down))
        is_new = (below.y < vertex) & (vertex < above.y) & (vertex != best.y)
        into_wider_side = best.y + 0.2 * np.where(up > down, up, -down)
        # At an end of the samples, look outwards while the box allows.
        outward = np.clip(best.y + 2 * np.where(down == 0, -up, down), low, high)
        is_open = ((down == 0) | (up == 0)) & (outward != best.y)
        return np.where(is_open, outward, np.where(is_new, vertex, into_wider_side))

    def including(self, trial: _Sample) -> "_Bracket":
        """The bracket around the better of `trial` and the best."""
        better = trial.cost < self.best.cost
        best, other = trial.where(better, self.best), self.best.where(better, trial)
        other_is_below = better != (trial.y < self.best.y)
        below = self.below._replace(y=np.minimum(self.below.y, best.y))
        above = self.above._replace(y=np.maximum(self.above.y, best.y))
        return _Bracket(
            other.where(other_is_below, below), best, above.where(other_is_below, other)
        )


class _Floors(NamedTuple):
    """The least cost near each dip of each row."""

    plant: Index
    row: Index
    column: Index
    point: Point
    cost: Array
    rising: Index  # whether the cost grows with the rate there


def seeds(surface: Surface) -> tuple[Index, Point]:
    """Points from which to descend, and the plant of each."""
    floors = _floors(surface, *_grid(surface))
    chosen = np.zeros(len(floors.plant), dtype=bool)
    # Follow the valleys of least S, of most S and of least cost across the rows.
    for preference in (-floors.column, floors.column, -floors.cost):
        chosen[_low_points(floors, _valley(floors, preference))] = True
    return floors.plant[chosen], floors.point.select(chosen)


def _grid(surface: Surface) -> Point:
    """The rows' x, and the y of each row's columns."""
    p, low, high = surface.p, surface.low, surface.high
    x = low.x + _ROWS[:, None] * (high.x - low.x)
    x[-1] = high.x
    rate = p.demand_rate + np.exp(x)
    least, most = np.log(natural_thresholds(surface.rule, p, rate))
    first, last = np.clip(least - 2, low.y, high.y), np.clip(most + 1.5, low.y, high.y)
    even = first + _COLUMNS[:, None, None] * (last - first)
    # Failures set in over a narrow range of S, which may hold a narrow valley.
    run = surface.rule.onset.reshape(len(surface.rule.onset), 1, -1)
    onset = x + np.log(life_unit(p, rate)) + run
    return Point(x, clip(np.sort(np.concatenate([even, onset]), axis=0), low.y, high.y))


def _floors(surface: Surface, x: Array, y: Array) -> _Floors:
    """Cost the grid, and close in on each of its dips by successive parabolas."""
    cost = surface.coarse_grid(x, y)
    column, row, plant = np.nonzero(_dips(cost))
    neighbours = np.maximum(column - 1, 0), column, np.minimum(column + 1, len(y) - 1)
    bracket = _Bracket(*(_Sample(y[c, row, plant], cost[c, row, plant]) for c in neighbours))
    x, low, high = x[row, plant], surface.low.y[plant], surface.high.y[plant]
    for _ in range(_FLOOR_STEPS):
        trial = bracket.next_y(low, high)
        bracket = bracket.including(_Sample(trial, surface.cost(plant, x, trial, coarse=True)))
    floor = bracket.best
    rising = surface.cost(plant, x + 1e-3, floor.y, coarse=True) > floor.cost
    return _Floors(plant, row, column, Point(x, clip(floor.y, low, high)), floor.cost, rising)


def _valley(floors: _Floors, preference: Array | Index) -> Index:
    """For each row and plant, the position of the floor with the highest `preference`."""
    slot = floors.row * (floors.plant.max() + 1) + floors.plant
    order = np.lexsort((preference, slot))
    last_of_slot = np.append(np.diff(slot[order]) > 0, True)
    return np.asarray(order[last_of_slot].reshape(len(_ROWS), -1))


def _low_points(floors: _Floors, valley: Index) -> Index:
    """A valley's dips, and its floors whose next row downhill is no lower: a minimum is between."""
    cost = floors.cost[valley]
    wall = np.full((1, cost.shape[1]), np.inf)
    slower, faster = np.concatenate([wall, cost[:-1]]), np.concatenate([cost[1:], wall])
    downhill = np.where(floors.rising[valley], slower, faster)
    return np.asarray(valley[(downhill > cost) | _dips(cost)])


def _dips(cost: Array) -> Index:
    """Where the cost has a local minimum along the first axis; the first of equals."""
    dips = np.ones(cost.shape, dtype=bool)
    dips[1:] = cost[1:] < cost[:-1]
    dips[:-1] &= cost[:-1] <= cost[1:]
    return dips
