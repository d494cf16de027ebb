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
# From the least likely threshold to the most. The inner columns of odd and even rows interleave.
_STAGGER = np.where(np.arange(len(_ROWS)) % 2, 0.25, -0.25)
_COLUMNS = (np.arange(7)[:, None] + _STAGGER) / 6
_COLUMNS[0], _COLUMNS[-1] = 0, 1
_FLOOR_STEPS = 8
_SETTLED = 0.003  # a step that moves y by less than this leaves little to gain
_JUMP = 0.5  # a floor whose y moves this much more than its x belongs to another valley


class _Sample(NamedTuple):
    """For each dip, a y and the cost there."""

    y: Array
    cost: Array

    def select(self, mask: Index) -> "_Sample":
        return _Sample(self.y[mask], self.cost[mask])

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
        """The lowest point of A S + B / S + C through the three, where that is of any use.

        That is the shape of the classical lot-size cost, so it holds over a wide bracket.
        """
        below, best, above = self
        down, up = best.y - below.y, above.y - best.y
        # In units of the best S, a chord from there to S has the slope A - B / S.
        left = (below.cost - best.cost) / np.expm1(-down)
        right = (above.cost - best.cost) / np.expm1(up)
        B = (right - left) / (np.exp(down) - np.exp(-up))
        vertex = best.y + np.log(B / (right + B * np.exp(-up))) / 2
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


def find_seeds(surface: Surface) -> tuple[Index, Point]:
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
    even = first + _COLUMNS[:, :, None] * (last - first)
    # Failures set in over a narrow range of S, which may hold a narrow valley.
    run = surface.rule.onset.reshape(len(surface.rule.onset), 1, -1)
    onset = x + np.log(life_unit(p, rate)) + run
    return Point(x, clip(np.sort(np.concatenate([even, onset]), axis=0), low.y, high.y))


def _floors(surface: Surface, x: Array, y: Array) -> _Floors:
    """Cost the grid, and close in on each of its dips."""
    cost = surface.coarse_grid(x, y)
    column, row, plant = np.nonzero(_dips(cost))
    neighbours = np.maximum(column - 1, 0), column, np.minimum(column + 1, len(y) - 1)
    bracket = _Bracket(*(_Sample(y[c, row, plant], cost[c, row, plant]) for c in neighbours))
    x = x[row, plant]
    floor = _close_in(surface, plant, x, bracket)
    rising = surface.cost(plant, x + 1e-3, floor.y, coarse=True) > floor.cost
    y = clip(floor.y, surface.low.y[plant], surface.high.y[plant])
    return _Floors(plant, row, column, Point(x, y), floor.cost, rising)


def _close_in(surface: Surface, plant: Index, x: Array, bracket: _Bracket) -> _Sample:
    """The least cost in y within each bracket, by interpolating again and again."""
    floor, live = _Sample(bracket.best.y.copy(), bracket.best.cost.copy()), np.arange(len(plant))
    for step in range(_FLOOR_STEPS):
        own = plant[live]
        y = bracket.next_y(surface.low.y[own], surface.high.y[own])
        moving = (np.abs(y - bracket.best.y) > _SETTLED) | (step == 0)
        bracket = bracket.including(_Sample(y, surface.cost(own, x[live], y, coarse=True)))
        floor.y[live], floor.cost[live] = bracket.best
        live, bracket = live[moving], _Bracket(*(side.select(moving) for side in bracket))
        if not len(live):
            break
    return floor


def _valley(floors: _Floors, preference: Array | Index) -> Index:
    """For each row and plant, the position of the floor with the highest `preference`."""
    slot = floors.row * (floors.plant.max() + 1) + floors.plant
    order = np.lexsort((preference, slot))
    last_of_slot = np.append(np.diff(slot[order]) > 0, True)
    return np.asarray(order[last_of_slot].reshape(len(_ROWS), -1))


def _low_points(floors: _Floors, valley: Index) -> Index:
    """The floors of a valley from which a minimum lies before the next row downhill."""
    rows = np.arange(len(valley))[:, None]
    next_row = np.clip(np.where(floors.rising[valley], rows - 1, rows + 1), 0, len(valley) - 1)
    downhill = np.take_along_axis(valley, next_row, axis=0)
    here, there = floors.point.select(valley), floors.point.select(downhill)
    at_edge = next_row == rows
    no_lower = floors.cost[downhill] > floors.cost[valley]
    another_valley = np.abs(there.y - here.y) > np.abs(there.x - here.x) + _JUMP
    return np.asarray(valley[at_edge | no_lower | another_valley | _dips(floors.cost[valley])])


def _dips(cost: Array) -> Index:
    """Where the cost has a local minimum along the first axis; the first of equals."""
    dips = np.ones(cost.shape, dtype=bool)
    dips[1:] = cost[1:] < cost[:-1]
    dips[:-1] &= cost[:-1] <= cost[1:]
    return dips
