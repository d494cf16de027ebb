"""A stop has three times: its start, its end and its duration. Each checks the other two."""

from contextlib import suppress
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.files.numbers import looks_like_a_number

from .columns import Column, Columns
from .headings import UNIT_SECONDS
from .lengths import length_under
from .timestamps import DAY, Order, read_stamp

ROUNDING = 90  # seconds by which times in whole minutes and a rounded duration may differ
_UNITS = ("milliseconds", "seconds", "minutes", "hours", "days", "weeks", "years")
_MOST_COLUMNS = 12  # of times, whose pairs are tried


def differs(stated: Array, span: Array) -> NDArray[np.bool_]:
    """Where a duration is further from the end less the start than rounding explains."""
    return np.asarray(abs(span - stated) > np.maximum(0.05 * span, ROUNDING))


def confirms(stated: Array, span: Array) -> bool:
    """Whether most durations are the end less the start. Very short stops prove nothing."""
    with np.errstate(all="ignore"):
        close = (stated > 0) & (abs(span - stated) <= 0.05 * stated)
        long = (np.fmax(stated, abs(span)) > 2 * ROUNDING) & np.isfinite(stated + span)
        agreeing = close | (long & (stated > ROUNDING) & ~differs(stated, span))
    return bool(agreeing.sum() > (close | long).sum() / 2)


def unit_that_fits(bare: Array, span: Array) -> str | None:
    """The unit in which numbers are the end less the start, if there is one."""
    return next((unit for unit in _UNITS if confirms(bare * UNIT_SECONDS[unit], span)), None)


def pairs_that_fit(columns: Columns, duration: Column) -> list[tuple[Column, Column]]:
    """The pairs of a start and an end that lie `duration` apart, in the log's first rows."""
    rows = [row.cells for row in columns.sheet.sample]
    stated, bare = np.array([_length(duration, row[duration.index]) for row in rows]).T
    times = [c for c in columns.without([duration]).all if _holds_times(c)][:_MOST_COLUMNS]
    readings = {c.index: _readings(c, [row[c.index] for row in rows]) for c in times}

    def fits(start: Column, end: Column) -> bool:
        if (start.content == "number") != (end.content == "number"):
            return False
        for first, last in zip(readings[start.index], readings[end.index], strict=True):
            span = (last - first) % DAY if "clock" in (start.content, end.content) else last - first
            if confirms(stated, span) or unit_that_fits(bare, span):
                return True
        return False

    return [(start, end) for start, end in permutations(times, 2) if fits(start, end)]


def _holds_times(column: Column) -> bool:
    heading = column.heading
    says_when = heading.is_a_timestamp or heading.as_edge("start") or heading.as_edge("end")
    if column.content == "number":
        return bool(says_when or heading.words & {"time", "timestamp", "ts"})
    return column.content in ("timestamp", "clock")


def _length(column: Column, cell: Any) -> tuple[float, float]:
    """A cell's seconds, or else its bare number. What it is not is NaN."""
    with suppress(ValueError):
        length = length_under(column.heading, cell, _any_number)
        if unit := length.unit or column.heading.unit:
            return length.value * UNIT_SECONDS[unit], np.nan
        return np.nan, length.value
    return np.nan, np.nan


def _readings(column: Column, cells: list[Any]) -> list[Array]:
    """The cells as seconds, once for each order of a date or each unit of a count of time."""
    if column.content == "number":
        values = np.array([_number_or_nan(cell) for cell in cells])
        return [values * UNIT_SECONDS[unit] for unit in _UNITS]
    orders: tuple[Order, ...] = ("dmy", "mdy", "ymd")
    return [np.array([_seconds(cell, order) for cell in cells]) for order in orders]


def _seconds(cell: Any, order: Order) -> float:
    with suppress(ValueError):
        stamp = read_stamp(cell, order)
        return (stamp.day or 0) + (stamp.clock or 0)
    return np.nan


def _number_or_nan(cell: Any) -> float:
    with suppress(ValueError):
        if looks_like_a_number(cell) and abs(value := _any_number(cell)) < 1e100:
            return value
    return np.nan


def _any_number(cell: Any) -> float:
    if not abs(value := float(str(cell).replace(",", "."))) < 1e100:
        raise ValueError(cell)
    return value
