"""From a machine's stops to its lives and repairs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.logs.reading.stops import Stops

from .shifts import Shifts


class History(NamedTuple):
    """Times are in the unit of the stops."""

    lives: Array  # between one stop and the next
    failed: NDArray[np.bool_]  # whether the stop that ended each life began as a failure
    repairs: Array
    planned_stops: int
    merged_rows: int  # that joined an earlier stop
    most_covered: int  # the most rows that begin during one row
    mixed_stops: int  # with planned and unplanned rows
    empty_rows: int  # of no length
    repair_off_shift: float  # the share of all repair time


class _Merged(NamedTuple):
    """Stops that do not touch, as indices into rows that are sorted by their start."""

    first: NDArray[np.intp]  # the row that begins each
    last: NDArray[np.intp]  # the row that ends it


def history_of(stops: Stops, shifts: Shifts | None, dated: bool) -> History:
    """Merge the rows that touch or overlap, and measure the stops and the times between them.

    Where planned and unplanned rows overlap, the earlier one ends the life, and only the time
    that unplanned rows cover is repair.
    """
    has_length = stops.end > stops.start
    order = np.lexsort((stops.planned, stops.start))  # a failure wins a tie
    rows = stops.rows(order[has_length[order]])
    merged = _merge(rows.start, rows.end)
    wall_start, wall_end = rows.start + rows.start_offset, rows.end + rows.end_offset

    begun_during = np.searchsorted(rows.start, rows.end) - np.arange(len(rows.start)) - 1
    before, after = merged.last[:-1], merged.first[1:]
    if shifts:
        lives = shifts.between(wall_end[before], wall_start[after])
    else:
        lives = rows.start[after] - rows.end[before]

    unplanned = np.flatnonzero(~rows.planned)
    pieces = _merge(rows.start[unplanned], rows.end[unplanned])
    begins, ends = unplanned[pieces.first], unplanned[pieces.last]
    stop_of_row = np.searchsorted(merged.first, np.arange(len(rows.start)), "right") - 1
    repair_in_stop = np.bincount(stop_of_row[begins], rows.end[ends] - rows.start[begins])
    repairs = repair_in_stop[repair_in_stop > 0].astype(float)
    off_shift = 0.0
    if shifts and len(repairs):
        off_shift = 1 - shifts.between(wall_start[begins], wall_end[ends]).sum() / repairs.sum()
    if dated:  # seconds since 1970 are only good to a microsecond
        lives, repairs = lives.round(6), repairs.round(6)

    return History(
        lives=lives,
        failed=~rows.planned[after],
        repairs=repairs,
        planned_stops=len(merged.first) - len(repairs),
        merged_rows=len(rows.start) - len(merged.first),
        most_covered=int(begun_during.max(initial=0)),
        mixed_stops=len(np.intersect1d(stop_of_row[rows.planned], stop_of_row[unplanned])),
        empty_rows=int((~has_length).sum()),
        repair_off_shift=off_shift,
    )


def _merge(start: Array, end: Array) -> _Merged:
    count = len(start)
    if not count:
        return _Merged(np.empty(0, np.intp), np.empty(0, np.intp))
    latest_end = np.maximum.accumulate(end)
    rounding = 4e-15 * np.abs(start[1:])  # a start plus a duration may just miss the next start
    first = np.flatnonzero(np.append(True, start[1:] - latest_end[:-1] > rounding))
    row_with_latest_end = np.maximum.accumulate(np.where(end == latest_end, np.arange(count), 0))
    return _Merged(first, row_with_latest_end[np.append(first[1:], count) - 1])
