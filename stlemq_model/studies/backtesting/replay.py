"""A policy run against given lives and repairs, in their order.

The path is followed from failure to failure, and the whole cycles between two failures are counted
and not walked, so the work does not grow with their number. Arrays have a row for each failure.
Any columns are logs of their own, which are replayed side by side.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.box import Policy
from stlemq_model.core.parameters import life_unit, parameters_of
from stlemq_model.core.plant import Plant
from stlemq_model.core.results import Record
from stlemq_model.studies.costing import amounts, cost_terms
from stlemq_model.studies.stock_path import Leg

# A long-run average follows so many passes and so many cycles, within these numbers of failures.
PASSES, CYCLES = 30, 100
FEWEST_FOLLOWED, MOST_FOLLOWED = 5_000, 100_000
# A life that ends just as the stock reaches the threshold does not fail that run, as in the
# simulator. Lives are stretched by this much so that rounding never decides such a tie.
TIE_BREAK = 1 + 1e-12


@dataclass(frozen=True)
class Performance(Record):
    """What a policy costs per time, and the share of demand that it meets at once."""

    cost_rate: Expr
    fill_rate: Expr


class ReplayedPath(NamedTuple):
    """The stock around each failure, as its depth below the threshold."""

    start: Array  # when the life began
    failure: Array
    end: Array  # when the repair ended
    refilled: NDArray[np.bool_]  # whether the stock got back to the threshold during the life
    whole_cycles: Array  # that followed that refill without a failure

    def rows(self, chosen: slice) -> "ReplayedPath":
        columns: list[Expr] = [column[chosen] for column in self]
        return ReplayedPath(*columns)


def life_factor(plant: Plant, rate: float) -> float:
    """How much longer a life is at this rate than in the log, which ran at the reference rate."""
    p = parameters_of(plant)
    return float(life_unit(p, rate) / p.failure_unit)


def sustained_rate(plant: Plant, lives: Array, repairs: Array) -> Expr:
    """Output per time of the machine run flat out through a log."""
    running = life_factor(plant, plant.max_rate) * lives.sum(axis=0)
    return plant.max_rate * running / (running + repairs.sum(axis=0))


def keeps_up(plant: Plant, lives: Array, repairs: Array) -> Expr:
    """Whether that output is above demand, by more than rounding."""
    return sustained_rate(plant, lives, repairs) > (1 + 1e-9) * plant.demand_rate


class Replay:
    """Runs one plant under one policy against any log."""

    def __init__(self, plant: Plant, policy: Policy) -> None:
        self.plant, self.policy = plant, policy
        self.climb = policy.threshold - policy.safety_stock
        self.headroom = plant.max_rate - plant.demand_rate
        run_time = self.climb / (policy.rate - plant.demand_rate)
        # A life is measured by its gain: the stock that it would add if it were spent at max_rate.
        self.gain_per_life = self.headroom * life_factor(plant, plant.max_rate)
        self.gain_per_run = self.gain_per_life * run_time / life_factor(plant, policy.rate)

    def cycles_per_pass(self, lives: Array, repairs: Array) -> float:
        """Roughly, if every run were at max_rate. It is below 0 if the machine cannot keep up."""
        won = self.gain_per_life * lives.sum() - self.plant.demand_rate * repairs.sum()
        return float(won / self.climb)

    def path(self, lives: Array, repairs: Array, passes: int = 1, warm_up: int = 0) -> ReplayedPath:
        """Go round the log, first `warm_up` times off the record and then `passes` times.

        The stock starts at the threshold, so the first life begins with a new cycle.
        """
        gains, losses = TIE_BREAK * self.gain_per_life * lives, self.plant.demand_rate * repairs
        climb, run = self.climb, self.gain_per_run
        climb_per_gain = climb / run
        single = lives.ndim == 1  # plain floats are far quicker than arrays of one number
        rows = list(zip(*(x.tolist() if single else x for x in (gains, losses)), strict=True))

        depth, failures = 0.0, []
        for gain, loss in rows * (warm_up + passes):
            spare = gain - depth  # what is left of the life once the stock is at the threshold
            # The life ends in a later run, or short of the threshold. Floats and arrays both choose
            # between the two by multiplying.
            failure = (spare >= 0) * (climb - spare % run * climb_per_gain) - (spare < 0) * spare
            depth = failure + loss
            failures.append(failure)

        at_failure = np.array(failures)
        ends = at_failure + np.concatenate([losses] * (warm_up + passes))
        starts = np.concatenate([np.zeros_like(ends[:1]), ends[:-1]])
        spares = np.concatenate([gains] * (warm_up + passes)) - starts
        refilled, last_run = spares >= 0, 1 - at_failure / climb
        whole_cycles = refilled * np.rint(spares / run - last_run)
        path = ReplayedPath(starts, at_failure, ends, refilled, whole_cycles)
        return path.rows(slice(warm_up * len(rows), None))

    def long_run(self, lives: Array, repairs: Array) -> ReplayedPath:
        """A path that goes round one log often enough for its starting point not to matter.

        It ends with the pass that comes back closest to where it began, so a path that repeats
        itself is followed for whole periods. A backlog that grows without end has no long run, and
        is followed for one pass.
        """
        if not keeps_up(self.plant, lives, repairs):
            return self.path(lives, repairs)
        count = len(lives)
        wanted = count * max(PASSES, CYCLES / self.cycles_per_pass(lives, repairs))
        passes = math.ceil(np.clip(wanted, FEWEST_FOLLOWED, MOST_FOLLOWED) / count)
        path = self.path(lives, repairs, passes, warm_up=math.ceil(passes / 10))
        last_rows = count * np.arange(passes // 2 + 1, passes + 1) - 1
        closest = last_rows[np.argmin(abs(path.end[last_rows] - path.start[0]))]
        return path.rows(slice(closest + 1))

    def duration(self, path: ReplayedPath) -> Array:
        """The time that the path takes."""
        return np.asarray(sum((times * leg.time).sum(axis=0) for leg, times in self._legs(path)))

    def performance(self, path: ReplayedPath) -> Performance:
        """The path's averages: floats for one log, and arrays for many."""
        tally: dict[str, Array] = defaultdict(lambda: np.zeros(path.start.shape[1:]))
        for leg, times in self._legs(path):
            for name, amount in amounts(self.plant, leg).items():
                tally[name] += (times * amount).sum(axis=0)
        without_failure = path.whole_cycles.sum(axis=0)
        cycles = without_failure + path.refilled.sum(axis=0)
        cost = sum(cost_terms(self.plant, tally, cycles, without_failure).values())
        cost_rate = cost / tally["time"]
        fill_rate = np.clip(1 - tally["short"] / tally["time"], 0, 1)
        if path.start.ndim == 1:
            return Performance(float(cost_rate), float(fill_rate))
        return Performance(cost_rate, fill_rate)

    def _legs(self, path: ReplayedPath) -> Iterator[tuple[Leg, Expr]]:
        """Every leg of the path, with the number of times that it is run."""
        capacity, rate = self.plant.max_rate, self.policy.rate
        top, restart = np.zeros_like(path.start[:1]), np.full_like(path.start[:1], self.climb)
        whole_cycles = path.whole_cycles.sum(axis=0)
        yield self._leg(path.start, np.where(path.refilled, 0, path.failure), capacity), 1
        yield self._leg(top, restart, 0.0), whole_cycles + path.refilled.sum(axis=0)
        yield self._leg(restart, top, rate), whole_cycles
        yield self._leg(restart, path.failure, rate), path.refilled
        yield self._leg(path.failure, path.end, 0.0)._replace(repair=True), 1
        # A last run brings the stock back to where it began, so that all that was sold is paid for.
        # If the stock ended higher, the run that made the excess is taken off.
        first, last = path.start[:1], path.end[-1:]
        yield self._leg(last, first, capacity), np.sign(last - first)

    def _leg(self, start: Array, end: Array, rate: float) -> Leg:
        """Between two depths, which give its time even where levels would round it away."""
        time = abs((end - start) / (rate - self.plant.demand_rate))
        return Leg(self.policy.threshold - start, self.policy.threshold - end, time, rate)
