"""Dividing the range of two inputs into strips, each narrow enough to be covered with pieces."""

from collections.abc import Iterable, Sequence
from itertools import chain, pairwise

import numpy as np

from stlemq_model.core.algebra import Array

from .best_cost import Axis, BestCost
from .curves import RESOLUTION, CostCurve, Line
from .pieces import Piece
from .strips import THINNING, Segment, Strip, StripPiece, Trapezoid

INTERVALS = 6  # between a line's first samples; its neighbours check it, so it needs few
MOST_LINES = 80  # divided by the root of the tolerance; a smooth cost needs at most half as many
EDGE_MARGIN = 1e-3  # of the second input: the most that is left out along a slanted edge
# In usual costs. A pole is followed less far than with one input, since each step up it takes more
# strips. It takes fewest along the first input of a plant without a floor, where it runs straight.
POLE_HEIGHT, STRAIGHT_POLE_HEIGHT = 20, 100
CHORD_ERROR = 0.3  # of the allowance: what the first strips may use up along the first input
# With next to no demand and next to no store, the cost depends on their ratio. It has no limit at
# the origin, so no finite table reaches that, and this corner is left out.
CORNER_DEMAND, CORNER_STORE = 1e-2, 2e-3  # of a typical demand, and of a typical lot


class Plane:
    """The making of one table of two inputs, which goes in rounds.

    In each, the caller measures the `lines` that are wanted and hands their curves to `advance`.
    The first round measures along the first input, which shows where strips should meet. Each
    later one tries to cover the waiting strips, and halves those that are too wide.
    """

    def __init__(self, function: BestCost) -> None:
        self.function, (self.first, self.second) = function, function.axes
        self.pieces: list[Piece] = []
        self._corner_width, self._beside_corner = _corner(function)
        height = POLE_HEIGHT if function.plant.min_fill_rate else STRAIGHT_POLE_HEIGHT
        ends = function.start(self._beside_corner), self.second.high
        self.lines = [
            Line(function, self.first, {self.second.path: y}, INTERVALS, height) for y in ends
        ]
        self._curves: dict[float, list[CostCurve]] = {}  # by the first input's value
        self._waiting: list[tuple[float, float]] = []
        # A smooth cost needs pieces in proportion to this along each input.
        self._fineness = function.tolerance**-0.5

    def advance(self, found: Sequence[list[CostCurve]]) -> None:
        if self.lines[0].axis is self.first:
            corner = [self._corner_width] if self._corner_width else []
            self._waiting = list(pairwise(_first_sides(list(chain(*found)), corner)))
        else:
            positions = (line.held[self.first.path] for line in self.lines)
            self._curves.update(zip(positions, found, strict=True))
            self._waiting = [half for sides in self._waiting for half in self._cover(*sides)]
        wanted = {x for sides in self._waiting for x in _lines_of(*sides)} - self._curves.keys()
        self.lines = [self._line_at(x) for x in sorted(wanted)]

    def _line_at(self, x: float) -> Line:
        axis = self._beside_corner if x < self._corner_width else self.second
        return Line(self.function, axis, {self.first.path: x}, INTERVALS, POLE_HEIGHT)

    def _cover(self, left: float, right: float) -> Iterable[tuple[float, float]]:
        """Add the pieces of a strip, or else return its halves."""
        stretches = [self._curves[x] for x in _lines_of(left, right)]
        is_last_try = self._is_last_try(left, right, chain(*stretches))
        covers = [self._fits(left, curves, is_last_try) for curves in zip(*stretches, strict=False)]
        are_alike = len({len(curves) for curves in stretches}) == 1
        if not is_last_try and not (are_alike and all(covers)):
            middle = _lines_of(left, right)[2]
            return (left, middle), (middle, right)
        self.pieces += [self._piece(left, right, fit) for fits in covers for fit in fits]
        return ()

    def _is_last_try(self, left: float, right: float, curves: Iterable[CostCurve]) -> bool:
        """Whether a strip has to do as it is: no strip is narrow enough for a jump or for noise."""
        is_rough = any(curve.has_jump or curve.excess > -THINNING for curve in curves)
        narrowest = 1 / self._fineness if is_rough else 10 * RESOLUTION
        is_narrow = right - left <= narrowest * max(
            right, RESOLUTION * self.function.size(self.first)
        )
        return is_narrow or len(self._curves) > MOST_LINES * self._fineness

    def _fits(self, left: float, curves: Sequence[CostCurve], insist: bool) -> list[StripPiece]:
        """The pieces for one stretch of a strip; none if the strip is too wide."""
        starts, ends = np.array([curve.at[[0, -1]] for curve in curves]).T
        if left < self._corner_width:
            starts = np.maximum(starts, self._beside_corner.low)
        bottom, is_bottom_close = self._inside(starts)
        top, is_top_close = self._inside(-ends)
        if not insist and not (is_bottom_close and is_top_close):
            return []
        bottom = np.minimum(bottom, ends[[0, -1]])
        whole = Trapezoid(Segment(*bottom), Segment(*np.maximum(-top, bottom)))
        return Strip(curves).cover(whole, round(self._fineness), insist)

    def _inside(self, edge: Array) -> tuple[Array, bool]:
        """The ends of a segment just above an edge, and whether it follows the edge closely.

        It keeps within the region where the machine can run, so that every plan can be carried
        out. It runs a quarter of the margin inside the edge, which leaves room for a bend.
        """
        if edge.min() == edge.max():
            return edge[[0, -1]], True
        scale = np.maximum(np.abs(edge), self.function.size(self.second) / 10)
        margin = min(self.function.tolerance, EDGE_MARGIN) * scale
        bend = (edge - Segment(edge[0], edge[-1]).on_lines()) / margin
        return (edge + margin / 4)[[0, -1]], bool(bend.min() >= -0.7 and bend.max() <= 1 / 16)

    def _piece(self, left: float, right: float, fit: StripPiece) -> Piece:
        first = np.repeat([left, right], [len(fit.left.at), len(fit.right.at)])
        inputs = {self.first.path: first, self.second.path: np.append(fit.left.at, fit.right.at)}
        return Piece(inputs, np.append(fit.left.cost, fit.right.cost), fit.excess)


def _corner(function: BestCost) -> tuple[float, Axis]:
    """The demand up to which the corner reaches, or 0, and the range of the store above it."""
    demand, store = function.axes
    if (demand.path, demand.low, store.path, store.low) != ("demand_rate", 0, "max_threshold", 0):
        return 0.0, store
    above = store._replace(low=CORNER_STORE * function.size(store))
    return CORNER_DEMAND * function.size(demand), above


def _lines_of(left: float, right: float) -> list[float]:
    """The `ACROSS` of a strip, found by halving so that its halves share them to the last digit."""
    middle = (left + right) / 2
    return [left, (left + middle) / 2, middle, (middle + right) / 2, right]


def _first_sides(curves: Sequence[CostCurve], fixed: Iterable[float]) -> list[float]:
    """Sides that are as far apart as leaves every curve close to its chords between them."""
    ends = sorted({*fixed, *(float(end) for curve in curves for end in curve.at[[0, -1]])})
    sides = ends[:1]
    for start, end in pairwise(ends):
        present = [curve for curve in curves if curve.at[0] <= start and end <= curve.at[-1]]
        while sides[-1] < end:
            sides.append(min((_reach(c.between(sides[-1], end)) for c in present), default=end))
    return sides


def _reach(curve: CostCurve) -> float:
    """The last sample to which a chord from the first stays close to the curve."""
    distance, rise = curve.at[1:] - curve.at[0], curve.cost[1:] - curve.cost[0]
    error = CHORD_ERROR * curve.allowance[1:]
    least = np.maximum.accumulate((rise - error) / distance)  # of the slopes that pass so far
    most = np.minimum.accumulate((rise + error) / distance)
    is_close = (least <= rise / distance) & (rise / distance <= most)
    return float(curve.at[np.logical_and.accumulate(is_close).sum()])
