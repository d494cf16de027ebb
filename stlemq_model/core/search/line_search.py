"""Closing in on a local minimum along one axis, y, in many brackets at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array, Expr

from .objective import FEASIBLE, Index, Values

_SETTLED = 0.003  # a step that moves y by less than this leaves little to gain


class Samples:
    """Many values of y, each with its merit, and the cost, excess and safety stock behind that.

    They are the rows of one table. With two decisions and no constraint it has only the first two.
    """

    def __init__(self, table: Array) -> None:
        self.table, self.is_plain = table, len(table) == 2
        self.y, self.merit = table[0], table[1]
        rest: Expr = (self.merit, 0.0, 0.0) if self.is_plain else table[2:]
        self.cost, self.excess, self.safety_stock = rest

    @classmethod
    def of(cls, y: Array, values: Values, safety_stock: Expr) -> "Samples":
        return cls(np.array(np.broadcast_arrays(y, values.merit(), *values, safety_stock)))

    def select(self, *index: Expr) -> "Samples":
        return Samples(self.table[(slice(None), *index)])

    def where(self, mask: Index, otherwise: "Samples") -> "Samples":
        return Samples(np.where(mask, self.table, otherwise.table))


class Bracket(NamedTuple):
    """The best sample so far and one on each side, or itself again at an end of the samples."""

    below: Samples
    best: Samples
    above: Samples

    def next_y(self, low: Array, high: Array) -> Array:
        """Where to sample next."""
        below, best, above = self
        down, up = best.y - below.y, above.y - best.y
        vertex = self._vertex()
        is_new = (below.y < vertex) & (vertex < above.y) & (vertex != best.y)
        inward = np.where(is_new, vertex, best.y + 0.2 * np.where(up > down, up, -down))
        for side in () if best.is_plain else (below, above):
            blocks = (side.excess > FEASIBLE) & (best.excess <= FEASIBLE) & (side.cost < best.cost)
            if blocks.any():
                # Stop a little short of the constraint, so that the sample is likely to meet it.
                share = 0.93 * best.excess / (best.excess - side.excess)
                inward = np.where(blocks, best.y + share * (side.y - best.y), inward)
        # At an end of the samples, look outwards while the box allows.
        outward = np.clip(best.y + 2 * np.where(down == 0, -up, down), low, high)
        is_open = ((down == 0) | (up == 0)) & (outward != best.y)
        return np.where(is_open, outward, inward)

    def _vertex(self) -> Array:
        """The lowest point of A exp(y) + B exp(-y) + C through the three samples.

        That is the shape of the classical lot-size cost, so it holds over a wide bracket. Where
        no sample is feasible, the curve goes through their excesses.
        """
        below, best, above = (side.cost for side in self)
        if not self.best.is_plain:
            infeasible = self.best.excess > FEASIBLE
            below, best, above = (np.where(infeasible, side.excess, side.cost) for side in self)
        down, up = self.best.y - self.below.y, self.above.y - self.best.y
        # In units of the best lot, a chord from there to the lot L has the slope A - B / L.
        left, right = (below - best) / np.expm1(-down), (above - best) / np.expm1(up)
        B = (right - left) / (np.exp(down) - np.exp(-up))
        return np.asarray(self.best.y + np.log(B / (right + B * np.exp(-up))) / 2)

    def including(self, trial: Samples) -> "Bracket":
        """The bracket around the better of `trial` and the best."""
        better = trial.merit < self.best.merit
        best, other = trial.where(better, self.best), self.best.where(better, trial)
        other_is_below = better != (trial.y < self.best.y)
        below = other.where(other_is_below, best.where(best.y < self.below.y, self.below))
        above = best.where(best.y > self.above.y, self.above).where(other_is_below, other)
        return Bracket(below, best, above)


Sampler = Callable[[Index, Array, Array], Samples]  # of some brackets, y, and the last safety stock


def close_in(sample: Sampler, bracket: Bracket, low: Array, high: Array, steps: int) -> Samples:
    """The best sample in each bracket, found by interpolating again and again."""
    found, live = bracket.best.table.copy(), np.arange(len(low))
    for step in range(steps):
        y = bracket.next_y(low[live], high[live])
        moving = (np.abs(y - bracket.best.y) > _SETTLED) | (step == 0)
        bracket = bracket.including(sample(live, y, bracket.best.safety_stock))
        found[:, live] = bracket.best.table
        live, bracket = live[moving], Bracket(*(side.select(moving) for side in bracket))
        if not len(live):
            break
    return Samples(found)
