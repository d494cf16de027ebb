"""From a machine's stops to its lives and repairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.core.units import seconds_in
from stlemq_model.logs.reading.states import State
from stlemq_model.logs.reading.stops import StopLog, Stops

from .arrays import flags, start_and_end
from .shifts import Shifts, read_shifts, unstated_shifts

MANY_COVERED = 5  # rows within one, which suggest a mistyped end
MANY_EMPTY = 0.1  # the share of rows of no length that suggests a clock too coarse for the stops
OUT_OF_SCALE = 0.75  # the share of all time in one life or repair that suggests a mistyped date
OFF_SHIFT = 0.1  # the share of repair time outside the shifts that is worth a warning


@dataclass(frozen=True)
class History:
    """One machine's stops in order of time, and its lives between them. All times are in `unit`.

    Life i lies between stop i and stop i + 1, so there is one life fewer than there are stops.
    """

    unit: str
    origin: datetime | None  # when the first stop began, on the log's clock, if it has dates
    stop_starts: Array  # in calendar time from the start of the first stop
    stop_ends: Array
    stop_repairs: Array  # the unplanned time in each stop; 0 in one that was wholly planned
    lives: Array  # running time, which is 0 where all the time was idle or outside the shifts
    failed: NDArray[np.bool_]  # False where a planned stop cut the life short
    notes: list[str]  # what was merged or left out, and which time counts as life
    warnings: list[str]

    @property
    def repairs(self) -> Array:
        return self.stop_repairs[self.stop_repairs > 0]

    @property
    def planned_stops(self) -> int:
        return int((self.stop_repairs == 0).sum())


@dataclass(frozen=True)
class LogHistories:
    """The histories in a file, and how it was read."""

    machines: dict[str, History]  # one, named "", unless the log is split by a column
    columns: dict[str, str]  # headings by role
    skipped_rows: list[int]
    notes: list[str]
    warnings: list[str]  # about the file; each history has its own as well


class _Merged(NamedTuple):
    """Stops that do not touch, as indices into rows that are sorted by their start."""

    first: NDArray[np.intp]  # the row that begins each
    last: NDArray[np.intp]  # the row that ends it


def histories_of(log: StopLog, shifts: Shifts | None, unit: str) -> LogHistories:
    machines = {
        name: history_of(stops, shifts, unit, seconds_in(unit), log.dated)
        for name, stops in log.machines.items()
    }
    return LogHistories(machines, log.columns, log.skipped_rows, log.account, log.notes)


def history_from_times(
    start: ArrayLike | Sequence[Any],
    end: ArrayLike | Sequence[Any],
    planned: ArrayLike | None = None,
    unit: str = "hours",
    shifts: str | Sequence[str] | None = None,
) -> History:
    """The history of one machine, from the arguments that `fit_stops` describes."""
    seconds = seconds_in(unit)
    starts, ends = start_and_end(start, end)
    dated = starts.kind.startswith("datetimes")
    if shifts and not dated:
        raise InputError(f"shifts need dates, but start and end hold {starts.kind}")
    states = np.full(len(starts.values), State.FAILED)
    if planned is not None:
        states[flags("planned", planned, len(states), "start")] = State.PLANNED
    stops = Stops(starts.values, ends.values, states, starts.offsets, ends.offsets)
    calendar = read_shifts(shifts) if shifts else None
    return history_of(stops, calendar, unit, 1 if starts.kind == "numbers" else seconds, dated)


def history_of(
    stops: Stops, shifts: Shifts | None, unit: str, per_unit: float, dated: bool
) -> History:
    """Merge the rows that touch or overlap, and measure the stops and the times between them.

    Where planned and unplanned rows overlap, the earlier one ends the life, and only the time
    that unplanned rows cover is repair. `per_unit` is the length of `unit` in the stops' times.
    """
    idle, stops = stops.rows(stops.state == State.IDLE), stops.rows(stops.state != State.IDLE)
    has_length = stops.end > stops.start
    order = np.lexsort((stops.planned, stops.start))  # a failure wins a tie
    rows = stops.rows(order[has_length[order]])
    merged = _merge(rows.start, rows.end)
    wall_start, wall_end = rows.start + rows.start_offset, rows.end + rows.end_offset

    before, after = merged.last[:-1], merged.first[1:]
    lives = running_times(rows.rows(before), rows.rows(after), idle, shifts)
    failed = ~rows.planned[after]

    unplanned = np.flatnonzero(~rows.planned)
    pieces = _merge(rows.start[unplanned], rows.end[unplanned])
    begins, ends = unplanned[pieces.first], unplanned[pieces.last]
    stop_of_row = np.searchsorted(merged.first, np.arange(len(rows.start)), "right") - 1
    lengths = rows.end[ends] - rows.start[begins]
    repairs = np.bincount(stop_of_row[begins], lengths, len(merged.first)).astype(float)
    if dated or per_unit != 1:  # seconds since 1970 are only good to a microsecond
        lives, repairs = lives.round(6), repairs.round(6)

    first_start = rows.start[:1]
    history = History(
        unit=unit,
        origin=_date(wall_start[0]) if dated and len(wall_start) else None,
        stop_starts=(rows.start[merged.first] - first_start) / per_unit,
        stop_ends=(rows.end[merged.last] - first_start) / per_unit,
        stop_repairs=repairs / per_unit,
        lives=lives / per_unit,
        failed=failed,
        notes=[],
        warnings=[],
    )
    mixed = len(np.intersect1d(stop_of_row[rows.planned], stop_of_row[unplanned]))
    history.notes.extend(_notes(history, len(rows.start), mixed, int((~has_length).sum())))
    history.notes.append(_life_note(shifts, bool(len(idle.start))))
    history.warnings.extend(_warnings(history, rows))
    if (empty := (~has_length).sum()) > MANY_EMPTY * len(has_length):
        history.warnings.append(
            f"{empty:,} of {len(has_length):,} stops have no length and were left out, which makes "
            "the lives longer. If they were only too short for the clock, give their durations."
        )
    if history.origin and not shifts and not len(idle.start):
        history.warnings.extend(unstated_shifts(wall_start))
    if shifts and len(lengths):
        off_shift = 1 - shifts.between(wall_start[begins], wall_end[ends]).sum() / lengths.sum()
        if off_shift > OFF_SHIFT:
            history.warnings.append(
                f"{off_shift:.0%} of the repair time lies outside the shifts. Repairs count in "
                "full, so the machine looks less available than it is during shifts."
            )
    return history


def running_times(before: Stops, after: Stops, idle: Stops, shifts: Shifts | None) -> Array:
    """From the end of each stop `before` to the start of that `after`, in shifts and not idle."""
    if shifts:
        times = shifts.between(before.end + before.end_offset, after.start + after.start_offset)
    else:
        times = after.start - before.end
    if not len(idle.start):
        return times
    idle_time = _time_within(idle, after.start, shifts) - _time_within(idle, before.end, shifts)
    return np.where(idle_time < times * (1 - 1e-9), times - idle_time, 0.0)


def _time_within(rows: Stops, until: Array, shifts: Shifts | None) -> Array:
    """The time in shifts that the rows cover before each of `until`."""
    rows = rows.rows(np.argsort(rows.start))
    merged = _merge(rows.start, rows.end)
    starts, ends = rows.start[merged.first], rows.end[merged.last]
    offsets = rows.start_offset[merged.first]

    def lengths(start: Array, end: Array, offset: Array) -> Array:
        return shifts.between(start + offset, end + offset) if shifts else end - start

    earlier = np.append(0.0, np.cumsum(lengths(starts, ends, offsets)))
    last = np.maximum(np.searchsorted(starts, until) - 1, 0)  # the last to begin by then
    reached = np.clip(until, starts[last], ends[last])
    return np.asarray(earlier[last] + lengths(starts[last], reached, offsets[last]))


def _date(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=float(seconds))


def _notes(history: History, rows: int, mixed: int, empty: int) -> list[str]:
    notes = [
        f"{_count(len(history.repairs), 'unplanned stop')} and {history.planned_stops:,} planned "
        f"give {len(history.lives):,} lives, of which {history.failed.sum():,} end in a failure."
    ]
    if merged := rows - len(history.stop_starts):
        notes.append(f"Merged {_count(merged, 'row')} that touched or overlapped another.")
    if mixed:
        notes.append(
            f"In {_count(mixed, 'stop')} with planned and unplanned rows, only the "
            "unplanned time is repair."
        )
    if empty:
        notes.append(f"Left out {_count(empty, 'stop')} of no length.")
    return notes


def _life_note(shifts: Shifts | None, some_idle: bool) -> str:
    """Which time counts as life."""
    but = ", less the idle time" * some_idle
    if shifts:
        return f"Lives count only the shifts {shifts.text}{but}; repairs are in calendar time."
    if some_idle:
        return f"Lives are in calendar time{but}."
    return "Lives are in calendar time: without shifts, nights and weekends count too."


def _warnings(history: History, rows: Stops) -> list[str]:
    warnings = []
    if lost := int(history.failed[history.lives == 0].sum()):
        warnings.append(
            f"{_count(lost, 'failure')} came with no running time since the stop before, and the "
            "life's fit leaves them out. Does the machine run outside its shifts, or while idle?"
        )
    begun_during = np.searchsorted(rows.start, rows.end) - np.arange(len(rows.start)) - 1
    if (covered := int(begun_during.max(initial=0))) >= MANY_COVERED:
        warnings.append(
            f"One row lasts through {covered:,} others, which makes them one stop. "
            "Check the end of the longest rows."
        )
    for name, lengths in (("life", history.lives), ("repair", history.repairs)):
        if len(lengths) >= 10 and lengths.max() > OUT_OF_SCALE * lengths.sum():
            warnings.append(
                f"One {name} of {lengths.max():.6g} {history.unit} is "
                f"{lengths.max() / lengths.sum():.0%} of them all. Check for a mistyped date, "
                "or a gap in the log."
            )
    return warnings


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _merge(start: Array, end: Array) -> _Merged:
    count = len(start)
    if not count:
        return _Merged(np.empty(0, np.intp), np.empty(0, np.intp))
    latest_end = np.maximum.accumulate(end)
    rounding = 4e-15 * np.abs(start[1:])  # a start plus a duration may just miss the next start
    first = np.flatnonzero(np.append(True, start[1:] - latest_end[:-1] > rounding))
    row_with_latest_end = np.maximum.accumulate(np.where(end == latest_end, np.arange(count), 0))
    return _Merged(first, row_with_latest_end[np.append(first[1:], count) - 1])
