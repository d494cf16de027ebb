"""The 90% range of a replay, and the safety stock that meets a floor on the fill rate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.results import Record, table

from .failure_log import FailureLog
from .replay import Performance, Replay, ReplayedPath, keeps_up

TAIL = 0.05  # the chance outside each end of the range
FEWEST_FAILURES = 30  # for a range
RESAMPLES = 400
FEWEST_RESAMPLES = 200  # for a log so long that RESAMPLES would hold over MOST_FAILURES
MOST_FAILURES = 2_000_000
# Each resample is gone round until its path has so many failures and so many cycles, within reason.
SHORTEST_PATH, FEWEST_CYCLES, LONGEST_PATH = 400, 6, 10_000
BATCH = 1_000_000  # failures held in memory at once
HALVINGS = 24  # of the bracket around a safety stock

Draw = Callable[[int], tuple[Array, Array]]  # so many logs, as their lives and repairs


@dataclass(frozen=True)
class Interval(Record):
    """The low and the high end of each figure's 90% range."""

    cost_rate: tuple[float, float]
    fill_rate: tuple[float, float]

    def __str__(self) -> str:
        return table([("cost_rate", *self.cost_rate), ("fill_rate", *self.fill_rate)])

    def nearest(self, performance: Performance) -> Performance:
        """The figures within the ranges that are closest to these."""
        cost_rate = np.clip(performance.cost_rate, *self.cost_rate)
        return Performance(float(cost_rate), float(np.clip(performance.fill_rate, *self.fill_rate)))

    def holds(self, performance: Performance) -> bool:
        """Whether both figures lie inside."""
        return self.nearest(performance) == performance


class Resampled(NamedTuple):
    """What the replays of many resampled logs come to."""

    interval: Interval
    overloaded: float  # the share of them in which the machine cannot keep up
    cautious_safety_stock: float  # that meets the plant's floor, if any, at the range's bad end

    @property
    def may_not_keep_up(self) -> bool:
        """Whether the bad end of the range is itself a backlog that grows without end."""
        return self.overloaded >= TAIL


def resampled(
    replay: Replay, draw: Draw, log: FailureLog, own: Performance, report: Callable[[str], None]
) -> Resampled:
    """Replay the resamples of a log from `draw`. The range always holds `own`, the log's replay."""
    count, passes = len(log), _passes(replay, log)
    total = max(FEWEST_RESAMPLES, min(RESAMPLES, MOST_FAILURES // count))
    batch = max(1, BATCH // (passes * count))
    costs, fills, kept_up, safety_stocks = [], [], [], []
    for done in range(0, total, batch):
        report(f"Backtest: {done} of {total} resampled logs")
        lives, repairs = draw(min(batch, total - done))
        path = replay.path(lives, repairs, passes, warm_up=1)
        performance = replay.performance(path)
        costs.append(performance.cost_rate)
        fills.append(performance.fill_rate)
        kept_up.append(keeps_up(replay.plant, lives, repairs))
        safety_stocks.append(least_safety_stock(replay, path))
    return Resampled(
        Interval(_ends(costs, own.cost_rate), _ends(fills, own.fill_rate)),
        overloaded=1 - float(np.concatenate(kept_up).mean()),
        cautious_safety_stock=_ends(safety_stocks, 0.0)[1],
    )


def _passes(replay: Replay, log: FailureLog) -> int:
    for_cycles = FEWEST_CYCLES / replay.cycles_per_pass(log.lives, log.repairs)
    return math.ceil(max(SHORTEST_PATH / len(log), min(for_cycles, LONGEST_PATH / len(log))))


def _ends(batches: list[Array], own: float) -> tuple[float, float]:
    """The values at the two tails, stretched if need be to hold `own`."""
    values = np.sort(np.concatenate(batches))
    outside = int(TAIL * (len(values) + 1)) - 1
    return min(float(values[outside]), own), max(float(values[-1 - outside]), own)


def least_safety_stock(replay: Replay, path: ReplayedPath) -> Array:
    """For each log, the least safety stock that meets the plant's floor; 0 if it has none.

    The threshold moves with the safety stock, so the path keeps its shape and is only lifted. Each
    unit of backlog is lost in a repair and won back at max_rate, which gives the time in backlog.
    """
    plant, logs = replay.plant, path.start[0].size
    if not plant.min_fill_rate:
        return np.zeros(logs)
    time_per_unit = 1 / plant.demand_rate + 1 / replay.headroom
    allowed = (1 - plant.min_fill_rate) * replay.duration(path) / time_per_unit

    # How far below the safety stock each repair began and ended, for those that ended below it.
    began, ended = (depth.reshape(-1, logs) - replay.climb for depth in (path.failure, path.end))
    enough = np.maximum(ended.max(axis=0), 0)
    rows, log = np.nonzero(ended > 0)
    began, ended = began[rows, log], ended[rows, log]

    def meets_floor(level: Array) -> Array:
        backlog = np.maximum(ended - np.maximum(began, level[log]), 0)
        return np.asarray(np.bincount(log, backlog, logs) <= allowed)

    too_little = np.zeros(logs)
    enough[meets_floor(too_little)] = 0
    for _ in range(HALVINGS):
        middle = (too_little + enough) / 2
        met = meets_floor(middle)
        too_little, enough = np.where(met, too_little, middle), np.where(met, middle, enough)
    return np.asarray(enough)
