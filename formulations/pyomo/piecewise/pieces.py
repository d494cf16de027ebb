"""Covering one curve with few convex pieces, each with few vertices.

A mixed-integer model needs a binary for each piece, but only a continuous weight for each vertex.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from stlemq_model.core.algebra import Array

from .curves import CostCurve


class Piece(NamedTuple):
    """The convex hull of some vertices."""

    inputs: dict[str, Array]  # the vertices' values of each input, by its path
    costs: Array
    excess: float  # how far it may lie below what is allowed, in allowances; at most 0 if it fits


class Polyline(NamedTuple):
    """Vertices from left to right."""

    at: Array
    cost: Array

    def slopes(self) -> Array:
        return np.diff(self.cost) / np.diff(self.at)


def convex_pieces(curve: CostCurve) -> list[Polyline]:
    """Convex polylines that cover the curve from end to end, between its two limits."""
    pieces: list[Polyline] = []
    first, last = 0, len(curve.at) - 1
    while first < last or not pieces:
        end = _longest_convex(curve, first)
        part = CostCurve(*(values[first : end + 1] for values in curve))
        hull = convex_hull(part.at, part.upper)
        pieces.append(thinned(part.at, hull, np.maximum(part.lower, np.minimum(hull, 0))))
        first = end
    return pieces


def _longest_convex(curve: CostCurve, first: int) -> int:
    """The last sample that one convex piece can reach from the sample `first`."""
    lower = np.minimum(curve.lower, curve.upper)

    def is_too_far(end: int) -> bool:
        part = slice(first, end + 1)
        return bool((convex_hull(curve.at[part], curve.upper[part]) < lower[part]).any())

    return bisect_left(range(len(curve.at)), True, lo=first + 1, key=is_too_far) - 1


def convex_hull(at: Array, values: Array) -> Array:
    """The highest convex function that is nowhere above the values, at the same points."""
    if len(at) < 3:
        return values
    widths = np.diff(at)
    # Its slopes are the closest increasing ones, and it meets the values wherever they change.
    vertices = isotonic_regression(np.diff(values) / widths, weights=widths).blocks
    return np.asarray(np.interp(at, at[vertices], values[vertices]))


def thinned(at: Array, convex: Array, lower: Array) -> Polyline:
    """A convex polyline with few vertices, nowhere above `convex` and nowhere below `lower`.

    From each vertex it follows the tangent to `convex` until that falls to `lower`.
    """
    positions, costs, slope, checked = [at[0]], [convex[0]], 0.0, 0
    while positions[-1] < at[-1]:
        first = int(np.searchsorted(at, positions[-1], side="right"))
        distance = at[first:] - positions[-1]
        slopes = (convex[first:] - costs[-1]) / distance
        touch = int(slopes.argmin())
        room = costs[-1] + slopes[touch] * distance - lower[first:]
        unchecked = max(checked - first, 0)
        too_low = first + unchecked + np.flatnonzero(room[unchecked:touch] < 0)
        if len(too_low) and len(positions) > 1:
            # The tangent passes under a hump of `lower`. Turn earlier, onto the edge above that.
            i, checked = too_low[0], too_low[0] + 1
            edge = (convex[i + 1] - convex[i]) / (at[i + 1] - at[i])
            height = convex[i] + edge * (positions[-1] - at[i]) - costs[-1]
            longest = 0.999 * (positions[-1] - positions[-2])
            back = np.clip(height / (edge - slope), 0, longest) if edge > slope else 0.0
            positions[-1], costs[-1] = positions[-1] - back, costs[-1] - slope * back
            continue
        position, slope = _first_zero(at[first + touch :], room[touch:]), slopes[touch]
        costs.append(costs[-1] + slope * (position - positions[-1]))
        positions.append(position)
    return Polyline(np.array(positions), np.array(costs))


def _first_zero(at: Array, room: Array) -> float:
    """Where a polyline first falls to 0, or else its end."""
    if room.min() > 0:
        return float(at[-1])
    after = int((room <= 0).argmax())
    if after == 0:
        return float(at[0])
    return float(np.interp(0, room[[after, after - 1]], at[[after, after - 1]]))
