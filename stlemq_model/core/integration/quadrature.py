"""Choosing the nodes: the smallest rule that meets the tolerance for one pair of distributions.

The integral is over log failure time, downwards from its limit: the integral over d >= 0 of
density(w - d) * curve(b - d). For a grid of (w, b) that is one matrix product, so many rules can be
tried against a dense reference in milliseconds.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .curves import FLOOR, FailureCurves, RepairCurves

NODE_COUNTS = (8, 12, 16, 20, 24, 28, 32, 36, 40, 48, 56, 64, 80, 96, 128, 160)
STRETCHES = (0.01, 2, 3, 4, 5, 6, 8, 10, 13, 17)


class Choice(NamedTuple):
    """A rule, its worst relative error, and the reference that it was measured against."""

    offsets: Array
    weights: Array
    error: float
    w: Array
    b: Array
    exact: list[Array]  # one (w, b) table for each integral
    size: list[Array]  # what its errors are relative to


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _stretched(count: int, depth: float, stretch: float) -> tuple[Array, Array]:
    """A Gauss rule in exp(-stretch * d / depth): more stretch draws the nodes towards d = 0."""
    nodes, weights = gauss(count)
    span = -np.expm1(-stretch)
    level = 1 - span * nodes
    return -depth / stretch * np.log(level), depth / stretch * span * weights / level


def choose_rule(failure: FailureCurves, repair: RepairCurves, published: bool) -> Choice:
    """The fewest nodes that meet the tolerance, or else the point where more stop paying."""
    tolerance = failure.tolerance
    w = failure.grid(failure.centre - 25, failure.cut, 61)
    b = repair.grid(repair.centre - 12, repair.cut, 61)
    floor = FLOOR * np.exp(np.minimum(w - failure.centre, 0))[:, None]
    mean = repair.time.moment(1)

    def integrals(offsets: Array, weights: Array) -> list[Array]:
        mass, x = failure.time.density(np.exp(w[:, None] - offsets)) * weights, b - offsets[:, None]
        if repair.time.memoryless:
            curves = [np.exp(-np.exp(x))] * 3
        else:
            curves = [repair.exact(n, x) for n in (2, 1, 0)[: 2 + published]]
        return [mass @ c for c in (*curves[:2], *([curves[2] * np.exp(x)] if published else []))]

    depth = _depth(failure, repair, w, floor)
    edges = _stretched(40, 1.2 * depth, 4)[0]
    edges = np.concatenate([[0.0], edges, [1.2 * depth]])
    nodes, weights = gauss(12)
    widths = np.diff(edges)[:, None]
    exact = integrals((edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel())
    floors = (floor, floor, floor * np.minimum(np.exp(b), mean))
    size = [value + least for value, least in zip(exact, floors, strict=False)]

    @cache
    def error(count: int, stretch: int) -> float:
        if not 0 <= stretch < len(STRETCHES):
            return np.inf
        got = integrals(*_stretched(count, depth, STRETCHES[stretch]))
        return max(
            float(np.max(np.abs(g - e) / s)) for g, e, s in zip(got, exact, size, strict=True)
        )

    stretch = min(range(len(STRETCHES)), key=lambda s: error(24, s))
    best = (np.inf, 0, 0)
    for count in NODE_COUNTS:
        if count < 24 and error(24, stretch) > tolerance:
            continue
        while (
            near := min(stretch, stretch - 1, stretch + 1, key=lambda s: error(count, s))
        ) != stretch:
            stretch = near
        if error(count, stretch) < max(best[0] / 2, tolerance):
            best = (error(count, stretch), count, stretch)
        if best[0] <= tolerance:
            break
    return Choice(*_stretched(best[1], depth, STRETCHES[best[2]]), best[0], w, b, exact, size)


def _depth(failure: FailureCurves, repair: RepairCurves, w: Array, floor: Array) -> float:
    """How far below its limit the integral must reach before the rest is negligible."""
    depths = np.geomspace(1e-3, 300, 160)
    rest = failure.time.partial(0, np.exp(w[:, None] - depths))[0]
    # The integral is smallest with the repair at its cut: then only the early failures count.
    least = np.max(rest * repair.exact(1, repair.cut - depths), axis=1, keepdims=True)
    enough = np.all(rest <= failure.tolerance / 4 * (least + floor), axis=0)
    return float(depths[np.argmax(enough)] if enough.any() else depths[-1])
