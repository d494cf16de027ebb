"""Newton's method in a trust region, from many seeds at once, with differences for derivatives."""

from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .surface import Index, Point, Surface, clip

# The centre, then east, west, north, south, north-east and south-west of it.
_EAST = np.array([0, 1, -1, 0, 0, 1, -1.0])[:, None]
_NORTH = np.array([0, 0, 0, 1, -1, 1, -1.0])[:, None]
_MOST_STEPS = 80
_WIDEST = 8.0


class Ends(NamedTuple):
    """Where each descent ended."""

    point: Point
    cost: Array
    converged: Index


class _Slopes(NamedTuple):
    """The first and second derivatives of the cost."""

    x: Array
    y: Array
    xx: Array
    xy: Array
    yy: Array


def descend(surface: Surface, plant: Index, seeds: Point) -> Ends:
    """Follow each seed down to a local minimum of its plant's cost."""
    count = len(plant)
    point, trial = (Point(*np.array(seeds)) for _ in range(2))
    cost, radius, gain = np.full(count, np.inf), np.ones(count), np.zeros(count)
    slopes = np.zeros((len(_Slopes._fields), count))
    live = np.arange(count)
    for _ in range(_MOST_STEPS):
        tried, own = trial.select(live), plant[live]
        found, fresh = _differences(surface, own, tried, np.clip(radius[live], 1e-5, 1e-3))
        moved, better = tried.distance(point.select(live)), found <= cost[live]
        radius[live] = np.where(better, np.clip(2 * moved, radius[live], _WIDEST), moved / 4)
        taken = live[better]
        point.x[taken], point.y[taken] = tried.select(better)
        cost[taken], slopes[:, taken] = found[better], np.array(fresh)[:, better]

        corners = surface.low.select(own), surface.high.select(own)
        step, gain[live] = _step(
            point.select(live), _Slopes(*slopes[:, live]), *corners, radius[live]
        )
        trial.x[live], trial.y[live] = step
        live = live[(gain[live] > 1e-14 * np.abs(cost[live])) & (radius[live] > 1e-7)]
        if not len(live):
            break
    converged = gain <= 1e-11 * np.abs(cost)
    # The last short step gains less than rounding can show, but it sharpens the policy.
    short = converged & (trial.distance(point) < 1e-3)
    return Ends(Point(*np.where(short, trial, point)), cost, converged)


def _differences(surface: Surface, plant: Index, at: Point, h: Array) -> tuple[Array, _Slopes]:
    """The cost and its slopes, by central differences over h."""
    stencil = surface.cost(plant, at.x + _EAST * h, at.y + _NORTH * h)
    centre, east, west, north, south, north_east, south_west = stencil
    xx, yy = east + west - 2 * centre, north + south - 2 * centre
    xy = (north_east + south_west - 2 * centre - xx - yy) / 2
    first = (east - west) / (2 * h), (north - south) / (2 * h)
    return centre, _Slopes(*first, xx / h**2, xy / h**2, yy / h**2)


def _step(
    at: Point, slopes: _Slopes, low: Point, high: Point, radius: Array
) -> tuple[Point, Array]:
    """The next point, and about how much cost is left to gain.

    y keeps to the valley floor, while x takes a Newton step along it.
    """
    pressed = ((at.y <= low.y) & (slopes.y >= 0)) | ((at.y >= high.y) & (slopes.y <= 0))
    across, twist = np.where(pressed, 0.0, slopes.y), np.where(pressed, 0.0, slopes.xy)
    bend_across = np.abs(slopes.yy) + np.abs(slopes.y) / _WIDEST + 1e-300
    along = slopes.x - twist * across / bend_across
    bend_along = np.abs(slopes.xx - twist * twist / bend_across) + 1e-300
    newton = np.clip(-along / bend_along, low.x - at.x, high.x - at.x)

    dx = np.clip(newton, -radius, radius)
    dy = -(across + twist * dx) / bend_across
    shrink = np.minimum(1, radius / (np.abs(dy) + 1e-300))
    moved = Point(clip(at.x + shrink * dx, low.x, high.x), clip(at.y + shrink * dy, low.y, high.y))
    return moved, np.abs(along * np.clip(newton, -1, 1)) + across * across / bend_across
