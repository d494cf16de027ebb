"""Covering a strip of the plane with convex pieces, for a table of two inputs.

A strip lies between two values of the first input. It is measured on five parallel lines, along
which the second input moves: its left side, its right side, and three between them. Straight cuts
from side to side divide it into trapezoids. A cut may slant, so it can follow a corner of the cost.

A trapezoid's piece is the convex hull of a polyline on each side. The hull consists of straight
segments from side to side, so it is checked along such segments, as a curve with five samples.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.search.objective import Index

from .curves import CostCurve
from .margins import chord_margins
from .pieces import Polyline, convex_hull, thinned

ACROSS = np.linspace(0, 1, 5)  # where the lines lie, from the left side to the right
THINNING = 0.25  # of the allowance: given up for fewer vertices on a side
CORNER = 0.3  # of the allowance: a side that lies further above its hull is worth a cut there
PROGRESS = 0.8  # any other cut must leave less of the excess, or a narrower strip does better


class Segment(NamedTuple):
    """From side to side: the second input's value at the left and at the right. Or many such."""

    left: Expr
    right: Expr

    def middle(self) -> Expr:
        return (self.left + self.right) / 2

    def on_lines(self) -> Array:
        """The values on each of the strip's lines, which make up the first axis."""
        from_left = np.multiply.outer(1 - ACROSS, self.left)
        return np.asarray(from_left + np.multiply.outer(ACROSS, self.right))


class Trapezoid(NamedTuple):
    bottom: Segment
    top: Segment


class StripPiece(NamedTuple):
    """A convex piece that is nowhere above the cost."""

    left: Polyline
    right: Polyline
    excess: float  # as in `Piece`
    worst: float  # the second input where the excess is greatest, on the middle line


class Clearance(NamedTuple):
    """How far something may be raised, and lowered, at each point. Below 0, it has to move."""

    up: Array
    down: Array
    allowance: Array


class Strip:
    """The curves on a strip's five lines."""

    def __init__(self, curves: Sequence[CostCurve]) -> None:
        self.curves, self.sides = curves, (curves[0], curves[-1])

    def cover(self, whole: Trapezoid, most: int, insist: bool) -> list[StripPiece]:
        """At most `most` pieces that fit, or none if the strip is too wide for that.

        With `insist` there are always pieces, though some may have an excess.
        """
        if not insist and not all(self._is_straight(edge) for edge in whole):
            return []
        fits: list[StripPiece] = []
        waiting = deque([(whole, self._fit(whole))])
        while waiting:
            trapezoid, fit = waiting.popleft()
            is_full = len(fits) + len(waiting) + 1 >= most
            if fit.excess <= 0 or (insist and is_full):
                fits.append(fit)
                continue
            cut, at_corner = self._cut(trapezoid, fit.worst)
            parts = trapezoid._replace(top=cut), trapezoid._replace(bottom=cut)
            fitted = [self._fit(part) for part in parts]
            helps = at_corner or all(part.excess < PROGRESS * fit.excess for part in fitted)
            if not insist and (is_full or not helps or not self._is_straight(cut)):
                return []
            waiting += zip(parts, fitted, strict=True)
        return fits

    def _fit(self, trapezoid: Trapezoid) -> StripPiece:
        """The hull of the two sides, lowered as far as the lines between them ask."""
        sides = self._sides_of(trapezoid)
        polylines = [_fit_side(side) for side in sides]
        segments, heights = self._segments_of_hull(*polylines)
        clearance = self._clearance(segments, heights)
        # The share of their allowances by which each segment's two ends have to come down.
        shares = (
            -clearance.up / Segment(clearance.allowance[0], clearance.allowance[-1]).on_lines()
        ).max(axis=0)
        if shares.max() > 1e-9:
            polylines = [
                _lowered(*own, shares) for own in zip(polylines, sides, segments, strict=True)
            ]
            segments, heights = self._segments_of_hull(*polylines)
            clearance = self._clearance(segments, heights)
        excess = (-clearance.down / clearance.allowance).max(axis=0)
        left, right = polylines
        return StripPiece(
            left, right, float(excess.max()), float(segments.middle()[excess.argmax()])
        )

    def _sides_of(self, trapezoid: Trapezoid) -> list[CostCurve]:
        bottom, top = trapezoid
        return [side.between(*ends) for side, *ends in zip(self.sides, bottom, top, strict=True)]

    def _segments_of_hull(self, left: Polyline, right: Polyline) -> tuple[Segment, Array]:
        """Segments in the hull, through each vertex and each sample, and its height on each line.

        The hull's segments join points of equal slope. So from bottom to top, the end that moves
        on to its next vertex is always the one with the lower slope ahead.
        """
        slopes = [np.maximum.accumulate(side.slopes()) for side in (left, right)]
        left_moves = np.argsort(np.concatenate(slopes), kind="stable") < len(slopes[0])
        on_left, on_right = (np.append(0, np.cumsum(moves)) for moves in (left_moves, ~left_moves))
        corners = Segment(left.at[on_left], right.at[on_right])

        steps = np.arange(len(on_left), dtype=float)
        through_samples = [
            np.interp(curve.at, crossings, steps)
            for curve, crossings in zip(self.curves, corners.on_lines(), strict=True)
        ]
        chosen: Array = np.unique(np.concatenate([steps, *through_samples]))
        segments = Segment(*(np.interp(chosen, steps, ends) for ends in corners))
        heights = Segment(np.interp(segments.left, *left), np.interp(segments.right, *right))
        return segments, heights.on_lines()

    def _clearance(self, segments: Segment, heights: Array) -> Clearance:
        """That of these heights on each line, less what the cost may do between the lines."""
        found = [c.sampled_at(at) for c, at in zip(self.curves, segments.on_lines(), strict=True)]
        measured = CostCurve(*np.stack(found, axis=1))
        below, above = chord_margins(ACROSS, measured.cost).at_samples()
        up, down = measured.upper - below - heights, heights - measured.lower - above
        return Clearance(up, down, measured.allowance)

    def _spare(self, segments: Segment) -> Array:
        """The share of the allowance that is left after fitting a straight line to each segment."""
        ends = (np.interp(at, c.at, c.upper) for c, at in zip(self.sides, segments, strict=True))
        up, down, allowance = self._clearance(segments, Segment(*ends).on_lines())
        return np.asarray((up / allowance).min(axis=0) + (down / allowance).min(axis=0))

    def _is_straight(self, segments: Segment) -> Index:
        """Whether the cost is straight enough along each segment for it to be a piece's edge."""
        return self._spare(segments) >= THINNING

    def _cut(self, trapezoid: Trapezoid, worst: float) -> tuple[Segment, bool]:
        """A cut, and whether it starts at a corner. If there is none, it passes `worst`."""
        sides = self._sides_of(trapezoid)
        bulges = [(s.upper - convex_hull(s.at, s.upper)) / s.allowance for s in sides]
        near = int(bulges[1].max() > bulges[0].max())
        start, other, bulge = sides[near], sides[1 - near], bulges[1 - near]
        at_corner = bool(bulges[near].max() > CORNER)
        if at_corner:
            point = start.at[bulges[near].argmax()]
        else:
            point = np.interp(worst, [edge.middle() for edge in trapezoid], start.at[[0, -1]])

        opposite = np.interp(point, start.at[[0, -1]], other.at[[0, -1]])
        ends = np.append(other.at, [opposite, np.clip(point, *other.at[[0, -1]])])
        pairs = np.full(len(ends), point), ends
        cuts = Segment(*pairs[::-1]) if near else Segment(*pairs)
        straight, bulge = self._is_straight(cuts), np.interp(ends, other.at, bulge)
        # Straight cuts first. Of those, one that ends at a corner, or else the nearest to opposite.
        best = np.lexsort((np.abs(ends - opposite), -bulge * (bulge > CORNER), ~straight))[0]
        return Segment(cuts.left[best], cuts.right[best]), at_corner


def _fit_side(side: CostCurve) -> Polyline:
    hull = convex_hull(side.at, side.upper)
    return thinned(side.at, hull, hull - THINNING * side.allowance)


def _lowered(polyline: Polyline, side: CostCurve, ends: Array, shares: Array) -> Polyline:
    """A side, at least `shares` of the allowance lower at the segments' `ends`."""
    drops, wanted = np.zeros(len(polyline.at)), shares * np.interp(ends, side.at, side.allowance)
    before = np.searchsorted(polyline.at, ends, side="right") - 1
    after = np.searchsorted(polyline.at, ends, side="left")
    for vertex in (before, after):
        np.maximum.at(drops, np.clip(vertex, 0, len(drops) - 1), wanted)
    return Polyline(polyline.at, convex_hull(polyline.at, polyline.cost - drops))
