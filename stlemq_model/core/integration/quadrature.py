"""Choosing the nodes: the smallest rule that meets the tolerance for one pair of distributions.

The integral is over log failure time, downwards from its limit: the integral over d >= 0 of
density(w - d) * curve(b - d). For a grid of (w, b) that is one matrix product, so a rule can be
measured against a dense reference in a fraction of a millisecond.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import NUMPY, Array, trim

from .curves import FLOOR, FailureCurves, RepairCurves
from .shortfall import Nodes, Quadrature, UpperLimit

NODE_COUNTS = (8, 12, 16, 20, 24, 28, 32, 36, 40, 48, 56, 64, 80, 96, 128, 160)
STRETCHES = (0.01, 2, 3, 4, 5, 6, 8, 10, 13, 17)
_DEPTHS = np.geomspace(1e-3, 300, 160)
_COARSE = 3e-4  # the tolerance of the rule on which the search looks for its starts
_NARROW = 0.2  # a distribution with less spread needs a sharp limit


class _Points(NamedTuple):
    offsets: Array  # d
    weights: Array

    def below(self, limit: UpperLimit) -> Nodes:
        shrinks = np.array([trim(value) for value in np.exp(-self.offsets).tolist()])
        return Nodes(limit, self.offsets, np.log(self.weights), shrinks)


class Design(NamedTuple):
    """A Gauss rule in exp(-stretch * d / depth): more stretch draws the nodes towards d = 0."""

    count: int  # type: ignore[assignment]
    stretch: float

    def points(self, depth: float) -> _Points:
        nodes, weights = gauss(self.count)
        span = -math.expm1(-self.stretch)
        level, scale = 1 - span * nodes, depth / self.stretch
        return _Points(-scale * np.log(level), scale * span * weights / level)


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss nodes and weights between neighbouring edges, along the last axis."""
    nodes, weights = gauss(order)
    starts, widths = edges[..., :-1, None], np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], -1)
    return (starts + widths * nodes).reshape(shape), (widths * weights).reshape(shape)


def quadrature_rule(
    failure: FailureCurves, repair: RepairCurves, published: bool
) -> tuple[Quadrature, float]:
    """The rule for two smooth times, and its worst relative error, fits and all."""
    orders: tuple[int, ...] = (2, 1, 0) if published else (2, 1)
    if repair.time.memoryless:  # its curves have a closed form
        orders = ()
    density, curves = failure.density, tuple(map(repair.outlast, orders))
    limit, dropped = _limit(failure, repair)
    for exact, design in _candidates(failure, repair, published):
        rule = Quadrature(
            nodes=design.points(exact.depth).below(limit),
            coarse_nodes=_coarse(exact, design) if limit.soft else None,
            density=density,
            wide=limit.soft,
            curves=curves,
            power=repair.power,
            moments=(repair.moments[2], repair.moments[1]),
            published=published,
        )
        if (error := exact.error_of_rule(rule)) <= failure.tolerance:
            break
    return rule, max(error, dropped)


def _coarse(exact: "_ExactIntegrals", design: Design) -> Nodes | None:
    """The search's nodes: a third as many, over a shorter range, for a third of the digits."""
    failure, repair = exact.failure, exact.repair
    if failure.tolerance > 1e-8:
        return None
    failure_cut = failure.beyond(failure.chances[1], _COARSE / 20)
    repair_cut = repair.beyond(repair.on_grid[2], 5 * _COARSE * FLOOR)
    third = Design(math.ceil(design.count / 3), 0.6 * design.stretch)
    return third.points(exact.coarse_depth).below(UpperLimit(failure_cut, repair_cut, soft=False))


def _candidates(
    failure: FailureCurves, repair: RepairCurves, published: bool
) -> Iterator[tuple["_ExactIntegrals", Design]]:
    """Designs to try: that of the two shapes' bands, then larger ones, then the pair's own."""
    if failure.middle and repair.middle:
        design = _band_design(failure.middle, repair.middle, published)
        counts = NODE_COUNTS[NODE_COUNTS.index(design.count) :][:3]
        finer = design._replace(count=design.count + 24)
        exact = _ExactIntegrals(failure, repair, published, finer)
        yield from ((exact, design._replace(count=count)) for count in counts)
    exact = _ExactIntegrals(failure, repair, published)
    yield exact, exact.best_design(failure.tolerance)


@lru_cache(maxsize=1024)
def _band_design(failure: FailureCurves, repair: RepairCurves, published: bool) -> Design:
    smooth = min(failure.spread, repair.spread) > _NARROW
    exact = _ExactIntegrals(failure, repair, published, Design(96, 4) if smooth else None)
    return exact.best_design(failure.tolerance / 2)


class _ExactIntegrals:
    """The exact integrals over a grid of (w, b), to measure rules against.

    They come from the exact curves, on the nodes of `reference`. Without a reference, hundreds of
    nodes are laid in panels, as a narrow distribution or one with a corner needs.
    """

    def __init__(
        self,
        failure: FailureCurves,
        repair: RepairCurves,
        published: bool,
        reference: Design | None = None,
    ) -> None:
        self.failure, self.repair, self.published = failure, repair, published
        self.w = failure.grid(failure.centre - 25, failure.cut, 61)[:, None]
        self.b = repair.grid(repair.centre - 12, repair.cut, 41 if reference else 61)
        floor = FLOOR * np.exp(np.minimum(self.w - failure.centre, 0))
        self.depth, self.coarse_depth = self._depths(floor, failure.tolerance, _COARSE)
        nodes = reference.points(1.2 * self.depth) if reference else _dense_points(1.2 * self.depth)
        self.values = self._integrals(nodes)
        floors = (floor, floor, floor * np.minimum(np.exp(self.b), repair.moments[1]))
        self.sizes = [value + least for value, least in zip(self.values, floors, strict=False)]

    def error_of_rule(self, rule: Quadrature) -> float:
        """The worst relative error of what is really built."""
        common, density = rule.density(NUMPY, self.w)
        mass = np.exp(common + density(rule.nodes.offsets, rule.nodes.log_weights))
        x = self.b - rule.nodes.offsets[:, None]
        v = np.exp(rule.power * x)
        curves = [np.exp(curve(NUMPY, v)) for curve in rule.curves]
        return self._error(self._products(mass, curves or self.repair.exact(x), x))

    def best_design(self, tolerance: float) -> Design:
        """The fewest nodes that meet the tolerance, or else the point where more stop paying."""

        @cache
        def error(count: int, stretch: int) -> float:
            if not 0 <= stretch < len(STRETCHES):
                return np.inf
            return self._error(
                self._integrals(Design(count, STRETCHES[stretch]).points(self.depth))
            )

        def downhill(count: int, stretch: int) -> int:
            """The nearest stretch that is no worse than its two neighbours."""
            best = min(stretch, stretch - 1, stretch + 1, key=lambda s: error(count, s))
            return stretch if best == stretch else downhill(count, best)

        stretch = min(range(len(STRETCHES)), key=lambda s: error(24, s))
        least, best = np.inf, Design(NODE_COUNTS[0], STRETCHES[stretch])
        for count in NODE_COUNTS:
            if count < 24 and error(24, stretch) > tolerance:
                continue
            stretch = downhill(count, stretch)
            if error(count, stretch) < max(least / 2, tolerance):
                least, best = error(count, stretch), Design(count, STRETCHES[stretch])
            if least <= tolerance:
                break
        return best

    def _integrals(self, nodes: _Points) -> list[Array]:
        mass = self.failure.time.density(np.exp(self.w - nodes.offsets)) * nodes.weights
        x = self.b - nodes.offsets[:, None]
        return self._products(mass, self.repair.exact(x)[::-1], x)

    def _products(self, mass: Array, curves: list[Array], x: Array) -> list[Array]:
        """The three integrals of `Shortfall`, from the curves of orders 2, 1 and 0."""
        cover = [mass @ (curves[2] * np.exp(x))] if self.published else []
        return [mass @ curves[0], mass @ curves[1], *cover]

    def _error(self, integrals: list[Array]) -> float:
        tables = zip(integrals, self.values, self.sizes, strict=True)
        return float(np.max([np.max(np.abs(got - exact) / size) for got, exact, size in tables]))

    def _depths(self, floor: Array, *tolerances: float) -> list[float]:
        """How far below its limit the integral must reach before the rest is negligible."""
        failure, repair = self.failure, self.repair
        w, floor = self.w[::3], floor[::3]
        rest = _between(w - _DEPTHS, failure.w, failure.chances[0])
        rest *= np.exp(np.minimum(w - _DEPTHS - failure.w[0], 0) * _slope(failure))
        # The integral is smallest with the repair at its cut: then only the early failures count.
        least = np.max(rest * _between(repair.cut - _DEPTHS, repair.w, repair.on_grid[1]), axis=1)
        errors = np.max(rest / (least[:, None] + floor), axis=0)
        return [float(_DEPTHS[errors <= most / 4].min(initial=_DEPTHS[-1])) for most in tolerances]


def _dense_points(depth: float) -> _Points:
    edges = np.concatenate([[0.0], Design(40, 4).points(depth).offsets, [depth]])
    return _Points(*panels(edges, 12))


def _between(w: Array, grid: Array, chance: Array) -> Array:
    """A chance between the points of its grid, by interpolating its log."""
    return np.asarray(np.exp(np.interp(w, grid, np.log(np.maximum(chance, 1e-300)))))


def _slope(failure: FailureCurves) -> float:
    """How fast the log of the chance to fail falls, to the left of its grid."""
    first, second = np.log(np.maximum(failure.chances[0][:2], 1e-300))
    return float((second - first) / (failure.w[1] - failure.w[0]))


def _limit(failure: FailureCurves, repair: RepairCurves) -> tuple[UpperLimit, float]:
    """The limit, soft if that loses little enough, and a bound on the share that it loses."""
    sharp, soft = (UpperLimit(failure.cut, repair.cut, soft=kind) for kind in (False, True))
    if min(failure.spread, repair.spread) <= _NARROW or not (failure.middle and repair.middle):
        return sharp, 0.0
    steps = np.append(np.linspace(-0.7, 0, 15), [0.1, 1])
    w = failure.cut + (failure.cut - failure.centre) * steps[:, None]
    b = repair.cut + (repair.cut - repair.centre) * steps
    past = -soft(NUMPY, w, b)
    # The failures that are left out find at least the stock of the last one that is kept.
    survived, kept = (_between(end, failure.w, failure.chances[1]) for end in (w, w - past))
    outlast = _between(b - past, repair.w, repair.on_grid[2])
    dropped = float(np.max((kept - survived) * outlast / ((1 - kept) * outlast + FLOOR)))
    return (soft, dropped) if dropped <= failure.tolerance / 2 else (sharp, 0.0)
