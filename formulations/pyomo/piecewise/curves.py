"""Measuring the best cost along lines, on each of which one input moves.

Samples are added until the cost between any two neighbours is known to a small share of the
allowance. Where it is smooth, cubics in logarithms tell that from few searches. Elsewhere, as at a
corner, the samples close in until their chords do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.plant import Plant
from stlemq_model.core.search.objective import Index

from .best_cost import Axis, BestCost, Point, best_costs
from .margins import Cubics, Margins, chord_margins

UNCERTAINTY = 0.12  # of the allowance: how well the cost has to be known between two samples
FILLING = 0.06  # of the allowance: how closely chords follow a cubic
SEARCH_ERROR = 0.03  # of the allowance: kept for the error of the samples themselves
RESOLUTION = 1e-6  # of an input's value: an edge or a jump is located this closely
MOST_PARTS = 4  # into which one round divides an interval
# After the first rounds only a few corners and edges are left, unless the search gives noise.
FULL_ROUNDS, MOST_ROUNDS = 4, 16


class Line(NamedTuple):
    """The points at which `axis` takes every value in its range, and any other input is `held`."""

    function: BestCost
    axis: Axis
    held: Point
    intervals: int  # between the evenly spaced samples with which measuring begins
    pole_height: float  # in usual costs: how far up a pole the curve goes

    def inputs(self, value: Expr) -> dict[str, Expr]:
        return {**self.held, self.axis.path: value}

    def is_resolved(self, at: Array) -> Index:
        """Whether each interval is so short that a solver could not tell its ends apart."""
        least = RESOLUTION * self.function.size(self.axis)
        return np.diff(at) <= RESOLUTION * np.maximum(at[1:], least)


class CostCurve(NamedTuple):
    """The cost along a stretch of a line on which the machine can run.

    Anything that stays between the polylines `lower` and `upper` is nowhere above the true cost,
    and nowhere below it by more than the allowance.
    """

    at: Array
    cost: Array
    allowance: Array
    lower: Array
    upper: Array

    @property
    def excess(self) -> float:
        """By how many allowances `lower` rises above `upper`. At most 0, unless there is noise."""
        return float(np.max((self.lower - self.upper) / self.allowance))

    @property
    def has_jump(self) -> bool:
        """Whether the cost jumps, as it does where a better local minimum stops meeting a floor."""
        is_short = np.diff(self.at) <= RESOLUTION * self.at[1:]
        return bool((is_short & (np.abs(np.diff(self.cost)) > 10 * self.allowance[1:])).any())

    def sampled_at(self, at: Array) -> "CostCurve":
        return CostCurve(at, *(np.interp(at, self.at, values) for values in self[1:]))

    def between(self, start: float, end: float) -> "CostCurve":
        inner = self.at[(start < self.at) & (self.at < end)]
        return self.sampled_at(np.unique(np.concatenate([[start, end], inner])))


def measure(lines: Sequence[Line]) -> list[list[CostCurve]]:
    """For each line, a curve for each stretch on which the machine can run.

    Each round searches the new samples of all lines in one batch.
    """
    samples = [_Samples(line) for line in lines]
    wanted = {own: own.first_points() for own in samples}
    while wanted:
        cases = [case for own, points in wanted.items() for case in own.cases(points)]
        ends = np.cumsum([len(points) for points in wanted.values()])
        costs = np.split(best_costs(cases), ends[:-1])
        for (own, points), found in zip(wanted.items(), costs, strict=True):
            own.add(points, found)
        wanted = {own: points for own in wanted if len(points := own.next_points())}
    return [[stretch.curve() for stretch in own.stretches().values()] for own in samples]


class _Samples:
    """What has been measured on one line. The cost is NaN where the machine cannot run."""

    def __init__(self, line: Line) -> None:
        self.line, self.rounds = line, 0
        self.at, self.cost = np.empty(0), np.empty(0)

    def cases(self, points: Array) -> list[tuple[Plant, Point]]:
        return [(self.line.function.plant, self.line.inputs(value)) for value in points.tolist()]

    def add(self, points: Array, costs: Array) -> None:
        self.at, order = np.unique(np.append(self.at, points), return_index=True)
        self.cost = np.append(self.cost, costs)[order]
        self.rounds += 1

    def first_points(self) -> Array:
        """Even steps, and ever shorter ones towards 0, where the cost is steep."""
        function, axis = self.line.function, self.line.axis
        start = function.start(axis)
        even = np.linspace(start, axis.high, self.line.intervals + 1)
        near_zero = even[1] / 4.0 ** np.arange(1, 30)
        least = max(2 * start, RESOLUTION * function.size(axis))
        return np.unique(np.append(even, near_zero[near_zero > least]))

    def next_points(self) -> Array:
        """Points inside the intervals that hold an edge, or whose cost is not known well enough."""
        runs = np.isfinite(self.cost)
        wanted = np.where(runs[:-1] != runs[1:], np.inf, 1)
        matters = np.zeros(len(self.at), dtype=bool)
        for first, stretch in self.stretches().items():
            wanted[first : first + len(stretch.at) - 1] = stretch.parts_wanted()
            is_low_on_any_pole = stretch.height(stretch.at, stretch.cost) < 1.5
            matters[first : first + len(stretch.at)] = is_low_on_any_pole
        wanted[~(matters[:-1] | matters[1:])] = 1
        wanted[self.line.is_resolved(self.at) | (self.rounds >= MOST_ROUNDS)] = 1
        if self.rounds >= FULL_ROUNDS:
            worst_few = round(3 * self.line.function.tolerance**-0.25)
            wanted[np.argsort(wanted)[:-worst_few]] = 1
        return _inner_points(self.at, np.clip(np.ceil(wanted), 1, MOST_PARTS))

    def stretches(self) -> dict[int, "_Stretch"]:
        """Each unbroken series of samples at which the machine can run, by where it begins."""
        changes = np.flatnonzero(np.diff(np.isfinite(self.cost), prepend=False, append=False))
        return {
            first: _Stretch(self.line, self.at[first:stop], self.cost[first:stop])
            for first, stop in changes.reshape(-1, 2).tolist()
        }


class _Stretch:
    """Samples at which the machine can run, and how well the cost is known between them."""

    def __init__(self, line: Line, at: Array, cost: Array) -> None:
        self.line, self.at, self.cost = line, at, cost
        self.allowance = line.function.allowance(line.inputs(at), cost)
        self.tightest = np.minimum(self.allowance[:-1], self.allowance[1:])  # in each interval
        margins = np.where(line.is_resolved(at), 0.0, chord_margins(at, cost))
        self.margins = Margins(*margins)
        self.chord_error = margins.max(axis=0)
        self.cubic_error = np.full(len(at) - 1, np.inf)
        if len(at) > 5:
            self._fit_cubics()

    def _fit_cubics(self) -> None:
        """The controllable cost is close to a power of the input, so both go in logarithms."""
        positive = slice(int(self.at[0] == 0), None)
        at, self._unit = self.at[positive], self.allowance.min()
        controllable = self.cost[positive] - self.line.function.base_cost(self.line.inputs(at))
        self._cubics = Cubics(np.log(at), np.arcsinh(controllable / self._unit))
        size = np.hypot(controllable, self._unit)
        self.cubic_error[positive] = self._cubics.errors() * np.maximum(size[:-1], size[1:])

    def _interpolated(self, at: Array) -> Array:
        controllable = self._unit * np.sinh(self._cubics(np.log(at)))
        return np.asarray(controllable + self.line.function.base_cost(self.line.inputs(at)))

    def height(self, at: Array, cost: Array) -> Array:
        """The controllable cost, as a share of that at which the curve ends on a pole."""
        function, inputs = self.line.function, self.line.inputs(at)
        if not function.may_have_pole(self.line.axis):
            return np.zeros(len(at))
        controllable = np.abs(cost - function.base_cost(inputs)) + 1e-100
        usual = np.maximum(function.usual_cost(inputs), controllable.min())
        return np.asarray(controllable / (self.line.pole_height * usual))

    def parts_wanted(self) -> Array:
        """Into how many parts to divide each interval, given how its two errors would shrink."""
        aim = UNCERTAINTY * self.tightest
        by_chords, by_cubics = (self.chord_error / aim) ** 0.5, (self.cubic_error / aim) ** 0.25
        return np.asarray(np.minimum(by_chords, by_cubics))

    def curve(self) -> CostCurve:
        """The samples, and between them points of the cubics wherever those are the better."""
        is_smooth = self.cubic_error < np.minimum(self.chord_error, self.tightest)
        parts = np.where(is_smooth, np.ceil(np.sqrt(self.chord_error / FILLING / self.tightest)), 1)
        at, cost = self.at, self.cost
        if len(inner := _inner_points(at, parts)):
            at, order = np.unique(np.append(at, inner), return_index=True)
            cost = np.append(cost, self._interpolated(inner))[order]
        interval = np.searchsorted(self.at, at[:-1], side="right") - 1
        filled = np.array(chord_margins(at, cost)) + self.cubic_error[interval]
        margins = np.where(parts[interval] > 1, filled, np.array(self.margins)[:, interval])
        below, above = Margins(*margins).at_samples() if len(at) > 1 else (0.0, 0.0)

        allowance = self.line.function.allowance(self.line.inputs(at), cost)
        lower = cost + above - (1 - SEARCH_ERROR) * allowance
        upper = cost - below - SEARCH_ERROR * allowance
        # No margin reaches below 0, where a machine would seem cheaper than a closed one.
        upper = np.where(cost < 0, upper, np.maximum(upper, 0))
        start, end = _up_to_one(at, self.height(at, cost))  # the curve ends part way up a pole
        return CostCurve(at, cost, allowance, lower, upper).between(start, end)


def _up_to_one(at: Array, height: Array) -> tuple[float, float]:
    """Where a polyline first comes down to 1, and where it last rises from there."""

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(at):
            return float(at[inside])
        return float(np.interp(1, height[[inside, outside]], at[[inside, outside]]))

    first, last = np.flatnonzero(height <= 1)[[0, -1]]
    return crossing(first, first - 1), crossing(last, last + 1)


def _inner_points(at: Array, parts: Array) -> Array:
    """The points that divide each interval into so many parts, of equal ratio if it is above 0."""
    counts = parts.astype(int) - 1
    interval = np.repeat(np.arange(len(counts)), counts)
    rank = 1 + np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    start, end, share = at[interval], at[interval + 1], rank / parts[interval]
    return np.asarray(np.where(start > 0, start ** (1 - share) * end**share, end * share**2))
