"""When each stop of a log began and ended, in seconds."""

import math
from datetime import datetime
from itertools import chain
from typing import Any, NamedTuple

from stlemq_model.core.errors import InputError

from .columns import Column
from .entries import Entries
from .headings import UNIT_SECONDS
from .lengths import Length, read_length
from .moments import DAY, ORDERS, Order, Stamp, read_stamp, settle_order
from .stop_columns import StopColumns


class _Count(NamedTuple):
    """A way to write a date as one number."""

    name: str
    low: float  # the numbers for the years from about 1980 to 2100
    high: float
    seconds: float  # in one step
    at_1970: float


_COUNTS = (
    _Count("a spreadsheet's count of days", 29_000, 73_000, DAY, 25_569),
    _Count("Unix time", 3e8, 4.1e9, 1, 0),
    _Count("Unix time in milliseconds", 3e11, 4.1e12, 1e-3, 0),
)


class Moment(NamedTuple):
    wall: float  # seconds from the start of 1970, on the log's own clock
    offset: float | None  # of that clock from UTC

    @property
    def utc(self) -> float:
        return self.wall - (self.offset or 0)


class StopTimes:
    """Reads the `starts` and `ends` of a log's entries, by position."""

    def __init__(
        self,
        entries: Entries,
        columns: StopColumns,
        units: Column | None,
        order: Order | None,
        unit: str,
    ) -> None:
        self.entries, self.columns, self.units, self.unit = entries, columns, units, unit
        self.account: list[str] = []
        self.dated = True  # as against numbers on an axis of the log's own
        times = [c for c in (columns.start, columns.end, columns.date, columns.end_date) if c]
        numeric = [column for column in times if column.content == "number"]
        self.number = entries.number_reader([columns.duration, *numeric])
        self.order = order or settle_order(
            chain.from_iterable(entries.cells[column.index] for column in times), entries.sheet.path
        )
        if self.order:
            self.account.append(f"Dates have the {ORDERS[self.order]}.")
            self._warn_of_swapped_cells(times)

        days = self._days(columns.date)
        self.starts = self._moments(columns.start, days) if columns.start else {}
        self.ends = self._ends(columns.end, days) if columns.end else {}
        if columns.duration:
            self._add_durations(columns.duration)
        elif columns.end:
            self._check_ends(columns.end)

    def _stamps(self, column: Column) -> dict[int, Stamp]:
        if column.content == "number":
            return self._numeric_stamps(column)
        return self.entries.read(column, lambda cell: read_stamp(cell, self.order))

    def _numeric_stamps(self, column: Column) -> dict[int, Stamp]:
        values = self.entries.read(column, self._finite)
        middle = sorted(values.values())[len(values) // 2] if values else 0
        if self.columns.date and column not in (self.columns.date, self.columns.end_date):
            return self._numeric_clocks(column, values)

        # The flag speaks of the start and end only where there is no duration for it to speak of.
        flag, duration = self.entries.how.duration_unit, self.columns.duration
        unit = column.heading.unit or (None if duration or self.columns.spare_duration else flag)
        for count in _COUNTS:
            agrees = unit is None or UNIT_SECONDS[unit] == count.seconds
            if agrees and count.low < min(values.values(), default=0) <= middle < count.high:
                self.entries.notes.append(f"Column {column.name!r} was read as {count.name}.")
                seconds = {
                    i: (value - count.at_1970) * count.seconds for i, value in values.items()
                }
                return {i: Stamp(round(value, 3), None) for i, value in seconds.items()}
        self.dated = False
        if not unit:
            unit = (duration.heading.unit if duration else None) or flag or self.unit
            self.entries.notes.append(
                f"Column {column.name!r} holds bare numbers, which were taken as {unit}. "
                "If they are not, add the unit to the heading."
            )
        return {i: Stamp(value * UNIT_SECONDS[unit], None) for i, value in values.items()}

    def _numeric_clocks(self, column: Column, values: dict[int, float]) -> dict[int, Stamp]:
        """Times of day as a spreadsheet's fractions of a day, or as 830 for 08:30."""
        stamps, is_hhmm = {}, max(values.values(), default=0) >= 100
        for position, value in values.items():
            hours, minutes = divmod(value, 100)
            if is_hhmm and value.is_integer() and 0 <= value <= 2400 and minutes < 60:
                stamps[position] = Stamp(None, 3600 * hours + 60 * minutes)
            elif not is_hhmm and 0 <= value <= 1:
                stamps[position] = Stamp(None, round(value * DAY, 3))
            else:
                self.entries.complain(position, column, "is not a time of day, such as 08:30")
        self.account.append(
            f"{column.name!r} was read as {'hhmm' if is_hhmm else 'fractions of a day'}."
        )
        return stamps

    def _finite(self, cell: Any) -> float:
        if not abs(value := self.number(cell)) < 1e100:
            raise ValueError(f"{cell} is too large")
        return value

    def _days(self, column: Column | None) -> dict[int, float]:
        days = {}
        for position, stamp in self._stamps(column).items() if column else ():
            if stamp.day is None:
                assert column is not None
                self.entries.complain(position, column, "is a time of day, not a date")
            else:
                days[position] = stamp.day // DAY * DAY
        return days

    def _moments(
        self, column: Column, days: dict[int, float], stamps: dict[int, Stamp] | None = None
    ) -> dict[int, Moment]:
        """The column's moments. A time of day falls on the row's entry in `days`."""
        moments = {}
        for position, stamp in (stamps or self._stamps(column)).items():
            day = days.get(position) if stamp.day is None else stamp.day
            if day is None:
                self.entries.complain(position, column, "is a time of day without a date")
            else:
                moments[position] = Moment(day + (stamp.clock or 0), stamp.offset)
        return moments

    def _ends(self, column: Column, days: dict[int, float]) -> dict[int, Moment]:
        if self.columns.end_date:
            return self._moments(column, self._days(self.columns.end_date))
        stamps = self._stamps(column)
        start_days = {i: start.wall // DAY * DAY for i, start in self.starts.items()}
        ends = self._moments(column, days | start_days, stamps)
        overnight = [
            i
            for i, start in self.starts.items()
            if i in ends and stamps[i].day is None and ends[i].utc < start.utc
        ]
        for position in overnight:
            ends[position] = ends[position]._replace(wall=ends[position].wall + DAY)
        if overnight:
            self.account.append(f"Stops that end on the next day: {len(overnight):,}.")
        if long := [i for i in overnight if ends[i].utc - self.starts[i].utc > 20 * 3600]:
            self.entries.notes.append(
                f"In {self.entries.rows(long[:20])}{' and more' * (len(long) > 20)} the end is "
                "a little before the start, which makes a stop of over 20 hours. Check them, "
                "and that the start and end columns are not swapped."
            )
        return ends

    def _add_durations(self, column: Column) -> None:
        lengths = self.entries.lengths(column, self.units, self.number)
        own_units = {length.unit for length in lengths.values() if length.unit}
        if lengths and not own_units and self.dated:
            raise InputError(
                f"{self.entries.sheet.path}: column {column.name!r} holds bare numbers; "
                "say their unit with --duration-unit, such as --duration-unit minutes"
            )
        if column.content == "number" and own_units:
            self.account.append(f"Durations were read as {' and '.join(sorted(own_units))}.")
        from_start = self.columns.start is not None
        known, other = (self.starts, self.ends) if from_start else (self.ends, self.starts)
        edge = self.columns.start or self.columns.end
        assert edge is not None
        for position, length in lengths.items():
            if not own_units:
                length = Length(length.value, edge.heading.unit or self.unit)
            if not length.unit:
                self.entries.complain(position, column, "has no unit; see --duration-unit")
            elif not 0 <= length.value < 1e100:
                self.entries.complain(position, column, f"{length.value:g} must not be negative")
            elif position in known:
                step = length.to("seconds") if from_start else -length.to("seconds")
                other[position] = Moment(known[position].wall + step, known[position].offset)

    def _check_ends(self, column: Column) -> None:
        for position, start in self.starts.items():
            if position in self.ends and self.ends[position].utc < start.utc:
                cell = self.entries.cells[column.index][position]
                self.entries.complain(position, column, f"{str(cell)!r} is before the stop's start")

    def check_offsets(self) -> None:
        """A time without an offset cannot be set against one with an offset."""
        both = [i for i in self.entries.used if i in self.starts and i in self.ends]
        counts = {
            i: (self.starts[i].offset is not None) + (self.ends[i].offset is not None) for i in both
        }
        usual = 2 if sum(counts.values()) > len(both) else 0
        column = self.columns.start or self.columns.end
        assert column is not None
        problem = "lacks the UTC offset that" if usual else "has a UTC offset, which none of"
        for position in (i for i, count in counts.items() if count != usual):
            self.entries.complain(position, column, f"a time in this row {problem} the others have")

    def check_against(self, column: Column) -> None:
        """Warn where a duration that was not needed differs from the end less the start."""
        differing, lengths = [], self.entries.cells[column.index]
        for position in self.entries.used:
            span = self.ends[position].utc - self.starts[position].utc
            stated = _spare_seconds(lengths[position], column, self.entries.how.duration_unit)
            if stated is not None and not math.isclose(span, stated, rel_tol=0.05, abs_tol=90):
                differing.append(position)
        if differing:
            self.entries.notes.append(
                f"In {len(differing):,} of {len(self.entries.used):,} rows, the first being "
                f"{self.entries.rows(differing[:1])}, {column.name!r} differs from the end less "
                f"the start, which was used. To use it instead, give --duration {column.name!r} "
                "and no --end."
            )

    def _warn_of_swapped_cells(self, times: list[Column]) -> None:
        """A spreadsheet in another locale turns just the ambiguous dates into date cells."""
        for column in times:
            cells = self.entries.cells[column.index]
            days = [cell.day for cell in cells if isinstance(cell, datetime) and cell.year > 1904]
            if days and max(days) <= 12 and any(isinstance(c, str) and c for c in cells):
                self.entries.notes.append(
                    f"Column {column.name!r} mixes text with date cells, none after the 12th of a "
                    "month. The spreadsheet may have swapped their day and month."
                )


def _spare_seconds(cell: Any, column: Column, flag: str | None) -> float | None:
    unit = column.heading.unit or flag
    minutes_first = column.heading.clock_format == "mm:ss" or unit in ("minutes", "seconds")
    try:
        length = read_length(cell, lambda text: float(str(text).replace(",", ".")), minutes_first)
    except ValueError:
        return None
    length = Length(length.value, length.unit or unit)
    return length.to("seconds") if length.unit else None
