"""When each stop of a log began and ended, in seconds."""

from datetime import datetime
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError

from .columns import Column
from .entries import Entries
from .headings import UNIT_SECONDS
from .lengths import Length
from .spare_durations import SpareDuration
from .stop_columns import StopColumns
from .time_columns import Stamps, blank, counted_dates, numbers_in, numeric_clocks, written_stamps
from .timestamps import DAY, ORDERS, Order, settle_order
from .zones import settled_offsets


class Timestamps(NamedTuple):
    """By position, with NaN where a row has none."""

    wall: Array  # seconds from the start of 1970, on the log's own clock
    offset: Array  # of that clock from UTC

    @property
    def utc(self) -> Array:
        return self.wall - np.nan_to_num(self.offset)

    def later(self, seconds: Array) -> "Timestamps":
        return self._replace(wall=self.wall + seconds)

    def or_else(self, other: "Timestamps") -> "Timestamps":
        """With the other's times where a row has none."""
        return Timestamps(*np.where(np.isnan(self.wall), other, self))


class StopTimes:
    """Reads the `starts` and `ends` of a log's entries."""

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
        self.ends_lack_dates = False
        times = [c for c in (columns.start, columns.end, columns.date, columns.end_date) if c]
        self.edge = columns.edge
        numeric = [column for column in times if column.content == "number"]
        self.number = entries.number_reader([columns.duration, *numeric])
        self.order = order or settle_order(
            chain.from_iterable(entries.cells[column.index] for column in times), entries.sheet.path
        )
        if self.order:
            self.account.append(f"Dates have the {ORDERS[self.order]}.")
            self._warn_of_swapped_cells(times)

        bad_anyway = set(entries.problems)
        self.days = self._days(columns.date)
        self.starts, self.ends = self._edges(columns.start, columns.end)
        self.spare: SpareDuration | None = None
        if columns.duration:
            self._complete_from(self._durations(columns.duration), bad_anyway)
        elif columns.spare_duration:
            self.spare = SpareDuration(entries, columns.spare_duration, units, self.spans)
            self._use_spare(self.spare, bad_anyway)
        self._check_order()
        self._check_offsets()
        self._warn_of_half_days()

    @property
    def spans(self) -> Array:
        return self.ends.utc - self.starts.utc

    def _edges(self, start: Column | None, end: Column | None) -> tuple[Timestamps, Timestamps]:
        """The starts and ends that the cells give."""
        stamps = self._with_settled_zones([column for column in (start, end) if column])
        missing = Timestamps(blank(self.entries), blank(self.entries))
        first = self._timestamps(start or self.edge, stamps[0], self.days)
        if start and end:
            return first, self._ends(end, stamps[1], first)
        return (first, missing) if start else (missing, first)

    def _with_settled_zones(self, columns: list[Column]) -> list[Stamps]:
        stamps = [self._stamps(column) for column in columns]
        offsets = settled_offsets(
            np.concatenate([own.offset for own in stamps]),
            np.concatenate([np.where(np.isnan(own.day), self.days, own.day) for own in stamps]),
            lambda: chain.from_iterable(self.entries.cells[column.index] for column in columns),
            self.entries.sheet.path,
        )
        settled = zip(stamps, np.split(offsets, len(stamps)), strict=True)
        return [own._replace(offset=offset) for own, offset in settled]

    def _complete_from(self, durations: Array, bad_anyway: set[int]) -> None:
        """Work out the start or end that a row lacks, from the other one and its duration."""
        if self.columns.spare_edge and self.entries.problems:
            self._read_spare_edge(self.columns.spare_edge, np.isnan(durations))
        starts, ends = self.starts, self.ends
        self.starts = starts.or_else(Timestamps(ends.wall - durations, ends.offset))
        self.ends = ends.or_else(Timestamps(starts.wall + durations, starts.offset))
        if self.ends_lack_dates and self.columns.date:  # the row's date is that of the start
            early = np.nan_to_num(
                (self.days - self.starts.wall // DAY * DAY) * np.isnan(starts.wall)
            )
            self.starts, self.ends = self.starts.later(early), self.ends.later(early)

        complete = np.isfinite(self.spans)
        mended = sorted(i for i in self.entries.problems.keys() - bad_anyway if complete[i])
        for position in mended:
            del self.entries.problems[position]
        if mended:
            self.entries.notes.append(
                f"In {self.entries.rows(mended[:20])}{' and more' * (len(mended) > 20)} one of the "
                "start, the end and the duration cannot be read, and follows from the other two."
            )

    def _read_spare_edge(self, spare: Column, no_duration: NDArray[np.bool_]) -> None:
        """Take its times for the rows that lack one of the other two, and for no others."""
        start, end, problems = self.columns.start, self.columns.end, dict(self.entries.problems)
        if not start and self.columns.date:
            return  # the dates are those of the ends
        starts, ends = self._edges(start or spare, end or spare)
        self.entries.problems = problems
        needed = no_duration | np.isnan((self.starts if start else self.ends).wall)
        needed &= ~(ends.utc < starts.utc)
        self.starts = self.starts.or_else(starts.later(np.where(needed, 0, np.nan)))
        self.ends = self.ends.or_else(ends.later(np.where(needed, 0, np.nan)))

    def _use_spare(self, spare: SpareDuration, bad_anyway: set[int]) -> None:
        """A duration beside a start and an end supplies what their clock does not show."""
        if self.ends_lack_dates and (days := spare.whole_days(self.spans)).any():
            self.ends, name = self.ends.later(days * DAY), spare.column.name
            self.account.append(f"Stops of a day or more by {name!r}: {(days > 0).sum():,}.")
        if not spare.is_borne_out(self.spans):
            return
        finer = spare.is_finer(self.starts.utc, self.ends.utc)
        if finer.any():
            self.ends = self.ends.later(np.where(finer, spare.seconds - self.spans, 0))
            self.account.append(
                f"Stops whose length is from {spare.column.name!r}, which is finer than the "
                f"clock: {finer.sum():,}."
            )
        self._complete_from(spare.seconds, bad_anyway)

    def _check_order(self) -> None:
        if column := self.columns.end:
            for position in np.flatnonzero(self.spans < 0).tolist():
                cell = str(self.entries.cells[column.index][position])
                self.entries.complain(position, column, f"{cell!r} is before the stop's start")

    def _stamps(self, column: Column) -> Stamps:
        entries, columns = self.entries, self.columns
        if column.content != "number":
            stamps = written_stamps(entries, column, self.order)
            if columns.date and column in (columns.start, columns.end):
                stamps.day[stamps.day == 0] = np.nan  # a time of day that was put on 1970-01-01
            return stamps
        values = numbers_in(entries, column, self.number)
        if columns.date and column not in (columns.date, columns.end_date):
            stamps, form = numeric_clocks(entries, column, values)
            self.account.append(f"{column.name!r} was read as {form}.")
            return stamps

        # The flag speaks of the start and end only where there is no duration for it to speak of.
        flag, duration = entries.how.duration_unit, columns.duration
        unit = column.heading.unit or (None if duration or columns.spare_duration else flag)
        if dates := counted_dates(entries, column, values, unit):
            return dates
        self.dated = False
        if not unit:
            unit = (duration.heading.unit if duration else None) or flag or self.unit
            entries.notes.append(
                f"Column {column.name!r} holds bare numbers, which were taken as {unit}. "
                "If they are not, add the unit to the heading."
            )
        return Stamps(values * UNIT_SECONDS[unit], blank(entries), blank(entries))

    def _days(self, column: Column | None) -> Array:
        if column is None:
            return blank(self.entries)
        days = self._stamps(column).day
        self.entries.complain_where(np.isnan(days), column, "is a time of day, not a date")
        return days // DAY * DAY

    def _timestamps(self, column: Column, stamps: Stamps, days: Array) -> Timestamps:
        """A time of day falls on its row's entry in `days`."""
        day = np.where(np.isnan(stamps.day), days, stamps.day)
        self.entries.complain_where(np.isnan(day), column, "is a time of day without a date")
        unknown = np.isnan(stamps.day) & np.isnan(stamps.clock) | self._placeholders(column, day)
        return Timestamps(
            np.where(unknown, np.nan, day + np.nan_to_num(stamps.clock)), stamps.offset
        )

    def _ends(self, column: Column, stamps: Stamps, starts: Timestamps) -> Timestamps:
        if self.columns.end_date:
            return self._timestamps(column, stamps, self._days(self.columns.end_date))
        start_days = np.where(np.isnan(starts.wall), self.days, starts.wall // DAY * DAY)
        ends = self._timestamps(column, stamps, start_days)
        self.ends_lack_dates = bool(np.isnan(stamps.day).all())
        overnight = np.isnan(stamps.day) & (ends.utc < starts.utc)
        ends = ends.later(np.where(overnight, DAY, 0.0))
        if self.columns.end:
            self._report_overnight(overnight, ends.utc - starts.utc)
        return ends

    def _report_overnight(self, overnight: Any, lengths: Array) -> None:
        if overnight.any():
            self.account.append(f"Stops that end on the next day: {overnight.sum():,}.")
        if long := np.flatnonzero(overnight & (lengths > 20 * 3600)).tolist():
            self.entries.notes.append(
                f"In {self.entries.rows(long[:20])}{' and more' * (len(long) > 20)} the end is "
                "a little before the start, which makes a stop of over 20 hours. Check them, "
                "and that the start and end columns are not swapped."
            )

    def _durations(self, column: Column) -> Array:
        lengths = self.entries.lengths(column, self.units, self.number)
        own_units = {length.unit for length in lengths.values() if length.unit}
        if lengths and not own_units and self.dated:
            raise InputError(
                f"{self.entries.sheet.path}: column {column.name!r} holds bare numbers; "
                "say their unit with --duration-unit, such as --duration-unit minutes"
            )
        if column.content == "number" and own_units:
            self.account.append(f"Durations were read as {' and '.join(sorted(own_units))}.")
        seconds = blank(self.entries)
        for position, length in lengths.items():
            if not own_units:
                length = Length(length.value, self.edge.heading.unit or self.unit)
            if not length.unit:
                self.entries.complain(position, column, "has no unit; see --duration-unit")
            elif not 0 <= length.value < 1e100:
                rule = "must not be negative" if length.value < 0 else "is too large"
                self.entries.complain(position, column, f"{length.value:g} {rule}")
            else:
                seconds[position] = length.to("seconds")
        return seconds

    def _check_offsets(self) -> None:
        """A time without an offset cannot be set against one with an offset."""
        ends = self.ends if self.columns.has_ends else self.starts
        complete = np.isfinite(self.starts.wall + ends.wall)
        has_offset = np.isfinite([self.starts.offset, ends.offset])
        most_have = has_offset[:, complete].sum() > complete.sum()
        problem = "lacks the UTC offset that" if most_have else "has a UTC offset, which none of"
        odd = complete & (has_offset != most_have).any(axis=0)
        self.entries.complain_where(odd, self.edge, f"a time in this row {problem} the others have")

    def _placeholders(self, column: Column, wall: Array) -> NDArray[np.bool_]:
        """Databases write 1970-01-01 or 9999-12-31 for a time that is not known."""
        if not self.dated or np.isnan(wall).all():
            return np.zeros(len(wall), bool)
        # A log may span decades, but it does not skip them.
        known = np.unique(wall[np.isfinite(wall)])
        resumes = known[1:][np.diff(known) > 20 * UNIT_SECONDS["years"]]
        era = np.searchsorted(resumes, wall, side="right")
        far = np.isfinite(wall) & (era != np.bincount(era[np.isfinite(wall)]).argmax())
        found = far & ((wall < 2 * DAY) | (wall > 129 * UNIT_SECONDS["years"]))
        problem = "is decades from the other rows, like a placeholder for an unknown time"
        self.entries.complain_where(found, column, problem)
        return np.asarray(found)

    def _warn_of_half_days(self) -> None:
        clocks = (
            np.append(self.starts.wall, self.ends.wall if self.columns.end else []) % DAY / 3600
        )
        clocks = clocks[np.isfinite(clocks)]
        if self.dated and len(clocks) >= 12 and 1 <= clocks.min() < 4 and 10 < clocks.max() < 13:
            self.entries.notes.append(
                "Every time of day lies between 01:00 and 12:59. If the log uses a 12-hour clock, "
                "it needs AM and PM; without them, afternoons are read as mornings."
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
