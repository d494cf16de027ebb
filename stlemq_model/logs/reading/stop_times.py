"""When each stop of a log began and ended, in seconds."""

from contextlib import suppress
from datetime import datetime
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError

from .columns import Column
from .entries import Entries
from .headings import UNIT_SECONDS
from .lengths import Length, length_under
from .stop_columns import StopColumns
from .time_columns import Stamps, blank, counted_dates, numbers_in, numeric_clocks, written_stamps
from .timestamps import DAY, ORDERS, Order, settle_order


class Timestamps(NamedTuple):
    """By position, with NaN where a row has none."""

    wall: Array  # seconds from the start of 1970, on the log's own clock
    offset: Array  # of that clock from UTC

    @property
    def utc(self) -> Array:
        return self.wall - np.nan_to_num(self.offset)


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
        self.edge = times[0]  # the start, or else the end
        numeric = [column for column in times if column.content == "number"]
        self.number = entries.number_reader([columns.duration, *numeric])
        self.order = order or settle_order(
            chain.from_iterable(entries.cells[column.index] for column in times), entries.sheet.path
        )
        if self.order:
            self.account.append(f"Dates have the {ORDERS[self.order]}.")
            self._warn_of_swapped_cells(times)

        known = self._timestamps(self.edge, self._stamps(self.edge), self._days(columns.date))
        if columns.start and columns.end:
            self.starts, self.ends = known, self._ends(columns.end, known)
        elif columns.start:
            self.starts, self.ends = known, known._replace(wall=known.wall + self._durations())
        else:
            self.starts, self.ends = known._replace(wall=known.wall - self._durations()), known
        self._check_offsets()
        self._warn_of_half_days()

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
        self._refuse_placeholders(column, day)
        return Timestamps(day + np.nan_to_num(stamps.clock), stamps.offset)

    def _ends(self, column: Column, starts: Timestamps) -> Timestamps:
        stamps = self._stamps(column)
        if self.columns.end_date:
            ends = self._timestamps(column, stamps, self._days(self.columns.end_date))
        else:
            ends = self._timestamps(column, stamps, starts.wall // DAY * DAY)
            self.ends_lack_dates = bool(np.isnan(stamps.day).all())
            overnight = np.isnan(stamps.day) & (ends.utc < starts.utc)
            ends = ends._replace(wall=ends.wall + DAY * overnight)
            self._report_overnight(overnight, ends.utc - starts.utc)
        for position in np.flatnonzero(ends.utc < starts.utc).tolist():
            cell = str(self.entries.cells[column.index][position])
            self.entries.complain(position, column, f"{cell!r} is before the stop's start")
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

    def _durations(self) -> Array:
        column = self.columns.duration
        assert column is not None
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
        complete = np.isfinite(self.starts.wall + self.ends.wall)
        has_offset = np.isfinite([self.starts.offset, self.ends.offset])
        most_have = has_offset[:, complete].sum() > complete.sum()
        problem = "lacks the UTC offset that" if most_have else "has a UTC offset, which none of"
        odd = complete & (has_offset != most_have).any(axis=0)
        self.entries.complain_where(odd, self.edge, f"a time in this row {problem} the others have")

    def _refuse_placeholders(self, column: Column, wall: Array) -> None:
        """Databases write 1970-01-01 or 9999-12-31 for a time that is not known."""
        if self.dated and np.isfinite(wall).any():
            # A log may span decades, but it does not skip them.
            known = np.unique(wall[np.isfinite(wall)])
            resumes = known[1:][np.diff(known) > 20 * UNIT_SECONDS["years"]]
            era = np.searchsorted(resumes, wall, side="right")
            far = np.isfinite(wall) & (era != np.bincount(era[np.isfinite(wall)]).argmax())
            unlikely = (wall < 2 * DAY) | (wall > 129 * UNIT_SECONDS["years"])
            problem = "is decades from the other rows, like a placeholder for an unknown time"
            self.entries.complain_where(far & unlikely, column, problem)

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

    def check_against(self, column: Column) -> None:
        """Warn where a duration that was not needed differs from the end less the start.

        It also tells the day of an end that has only a time of day.
        """
        entries, span = self.entries, self.ends.utc - self.starts.utc
        stated = _stated_seconds(entries, column, span)
        if self.ends_lack_dates:
            days = np.round((stated - span) / DAY)
            later = (days > 0) & (abs(stated - span - days * DAY) <= 200)
            if later.any():
                self.ends = self.ends._replace(wall=self.ends.wall + np.where(later, days * DAY, 0))
                span = self.ends.utc - self.starts.utc
                self.account.append(f"Stops of a day or more by {column.name!r}: {later.sum():,}.")
        if differing := np.flatnonzero(abs(span - stated) > _slack(span)).tolist():
            entries.notes.append(
                f"In {len(differing):,} of {len(entries.used):,} rows, the first being "
                f"{entries.rows(differing[:1])}, {column.name!r} differs from the end less "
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


def _slack(span: Array) -> Array:
    """Times in whole minutes and a rounded duration may be that far apart."""
    return np.maximum(0.05 * span, 90)


def _stated_seconds(entries: Entries, column: Column, span: Array) -> Array:
    """Durations. Bare ones that nothing gives a unit take the one in which most match `span`."""
    stated, bare = blank(entries), blank(entries)
    cells = entries.cells[column.index]
    for position in entries.used:
        with suppress(ValueError):
            length = length_under(column.heading, cells[position], _any_number)
            if length.unit:
                stated[position] = length.to("seconds")
            else:
                bare[position] = length.value
    unit = column.heading.unit or entries.how.duration_unit
    for guess in () if unit else ("seconds", "minutes", "hours", "days"):
        if (abs(bare * UNIT_SECONDS[guess] - span) <= 0.05 * span).sum() > len(entries.used) / 2:
            unit = guess
    return np.fmax(stated, bare * UNIT_SECONDS[unit]) if unit else stated


def _any_number(cell: Any) -> float:
    return float(str(cell).replace(",", "."))
