"""The pictures of a backtest."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import PercentFormatter

from stlemq_model.core.algebra import Array
from stlemq_model.core.units import SECONDS
from stlemq_model.studies.backtesting.failure_log import FailureLog
from stlemq_model.studies.backtesting.replay import Replay

from .canvas import axes
from .stock import mark_levels

if TYPE_CHECKING:
    from stlemq_model.studies.backtesting.result import Backtest

MOST_CYCLES = 2000  # drawn across the picture; more would be thinner than a pixel


def replayed_stock(result: "Backtest", *, ax: Axes | None = None) -> Axes:
    """The stock in one pass through the log, with the shortages marked.

    Each repair stands at its own time in the log. What the policy does between two repairs is
    fitted into the time between them, since the log does not have the policy's rests.

    Args:
        result: From `emq.backtest`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(alpha=0.03).replace({"time_unit": "days"})
        >>> found = emq.backtest(plant, [0, 30, 45, 90], [1, 36, 46, 92], rate=900, threshold=3000)
        >>> emq.plots.replayed_stock(found).get_xlabel()
        'days into the log'
    """
    ax, log = axes(ax), result._log.in_order_of_time()
    time, stock = _corners(Replay(result._plant, result.policy), log)
    with rc_context({"date.converter": "concise"}):
        ax.plot(_on_the_calendar(log, time), stock, linewidth=0.7, label="stock")
    if stock.min() < 0:
        time, backlog = _backlog(time, stock)
        dates, at_zero = _on_the_calendar(log, time), backlog == 0
        ax.fill_between(dates, backlog, color="C3", label="shortage", zorder=3)
        ax.plot(dates[at_zero], backlog[at_zero], "C3|")  # a brief shortage has no visible area
    if log.origin is None:
        ax.set_xlabel(f"{log.unit} into the log")
    return mark_levels(result.policy, ax)


def promise_and_replay(result: "Backtest", *, ax: Axes | None = None) -> Axes:
    """The model's cost and fill rate against the replay's, its halves' and its 90% range.

    Args:
        result: From `emq.backtest`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(alpha=0.03).replace({"time_unit": "days"})
        >>> found = emq.backtest(plant, [0, 30, 45, 90], [1, 36, 46, 92], rate=900, threshold=3000)
        >>> emq.plots.promise_and_replay(found).get_xlabel()
        'fill rate'
    """
    ax = axes(ax)
    if result.interval:
        (cheap, dear), (poor, good) = result.interval.cost_rate, result.interval.fill_rate
        box = Rectangle((poor, cheap), good - poor, dear - cheap, alpha=0.15, label="90% range")
        ax.add_patch(box)
    points = [
        ("replay", result.replay, "C0o"),
        ("first half", result.halves[0], "C7<"),
        ("second half", result.halves[1], "C7>"),
        ("promise", result.model, "C1X"),
    ]
    for label, performance, style in points:
        ax.plot(performance.fill_rate, performance.cost_rate, style, markersize=8, label=label)
    if floor := result._plant.min_fill_rate:
        ax.axvline(floor, color="grey", linestyle=":", label="min_fill_rate")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="fill rate", ylabel="cost rate")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def _corners(replay: Replay, log: FailureLog) -> tuple[Array, Array]:
    """The time and the stock at each corner of the path."""
    path, climb = replay.path(log.lives, log.repairs), replay.climb
    demand, life_starts = replay.plant.demand_rate, np.append(0, log.ends[:-1])
    rest, run = climb / demand, climb / (replay.policy.rate - demand)
    times, depths = [0.0], [0.0]
    for i, (began, failed) in enumerate(zip(life_starts, log.starts, strict=True)):
        if path.refilled[i]:
            room = int(MOST_CYCLES * (failed - began) / log.ends[-1]) + 1
            cycles = min(int(path.whole_cycles[i]), room)
            refill, last_run = path.start[i] / replay.headroom, run * (1 - path.failure[i] / climb)
            elapsed = np.cumsum([refill, rest, *[run, rest] * cycles, last_run])
            times += (began + (failed - began) * elapsed[:-1] / elapsed[-1]).tolist()
            depths += [0.0, climb] * (cycles + 1)
        times += [failed, log.ends[i]]
        depths += [path.failure[i], path.end[i]]
    return np.array(times), replay.policy.threshold - np.array(depths)


def _backlog(time: Array, stock: Array) -> tuple[Array, Array]:
    """The part of the path below 0, with a corner at each crossing and NaN elsewhere."""
    before = np.flatnonzero((stock[:-1] < 0) != (stock[1:] < 0))
    share = stock[before] / (stock[before] - stock[before + 1])
    crossings = time[before] + share * (time[before + 1] - time[before])
    level = np.insert(np.where(stock < 0, stock, np.nan), before + 1, 0)
    return np.insert(time, before + 1, crossings), level


def _on_the_calendar(log: FailureLog, time: Array) -> Any:
    """Times from the start of the log, as dates if it has them."""
    if log.origin is None:
        return time
    return np.datetime64(log.origin) + (1e3 * SECONDS[log.unit] * time).astype("timedelta64[ms]")
