"""A column of dates or times as arrays, also where they are written as numbers."""

import re
from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .columns import Column
from .entries import Entries, Number
from .headings import UNIT_SECONDS
from .timestamps import DAY, Order, read_stamp


class Stamps(NamedTuple):
    """The fields of a `Stamp` by position, with NaN for a part that a row does not give."""

    day: Array
    clock: Array
    offset: Array


class _Count(NamedTuple):
    """A way to write a date as one number."""

    name: str
    low: float  # the numbers for the years from about 1980 to 2100
    high: float
    seconds: float  # in one step
    at_1970: float


_DAYS_TO_1904 = 1462
_COUNTS = (
    _Count("a spreadsheet's count of days", 29_000, 73_000, DAY, 25_569),
    _Count("Unix time", 3e8, 4.1e9, 1, 0),
    _Count("Unix time in milliseconds", 3e11, 4.1e12, 1e-3, 0),
    _Count("Unix time in microseconds", 3e14, 4.1e15, 1e-6, 0),
    _Count("Unix time in nanoseconds", 3e17, 4.1e18, 1e-9, 0),
)


def blank(entries: Entries) -> Array:
    return np.full(len(entries.numbers), np.nan)


def written_stamps(entries: Entries, column: Column, order: Order | None) -> Stamps:
    table = np.full((len(entries.numbers), 3), np.nan)
    for position, stamp in entries.each(column, lambda cell: read_stamp(cell, order)):
        table[position] = stamp  # None becomes NaN
    return Stamps(*table.T)


def numbers_in(entries: Entries, column: Column, number: Number) -> Array:
    def finite(cell: Any) -> float:
        if not abs(value := number(cell)) < 1e100:
            raise ValueError(f"{cell} is too large")
        return value

    values = blank(entries)
    for position, value in entries.each(column, finite):
        values[position] = value
    return values


def numeric_clocks(entries: Entries, column: Column, values: Array) -> tuple[Stamps, str]:
    """Times of day as a spreadsheet's fractions of a day, or as 830 for 08:30; and which."""
    known = values[np.isfinite(values)]
    wrong = np.zeros_like(values, bool)
    if column.heading.unit:
        form, clock = (
            f"{column.heading.unit} from midnight",
            values * UNIT_SECONDS[column.heading.unit],
        )
    elif (known > 2400).sum() > len(known) / 2:
        hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
        form, clock = "hhmmss", 3600 * hours + 60 * minutes + seconds
        wrong = (minutes >= 60) | (seconds >= 60)
    elif (known >= 100).any() or _is_dotted(entries, column, known):
        form = "hhmm" if (known >= 100).any() else "hh.mm"
        digits = values if form == "hhmm" else np.round(100 * values, 6)
        hours, minutes = np.divmod(digits, 100)
        clock, wrong = 3600 * hours + 60 * minutes, (digits % 1 > 0) | (minutes >= 60)
    else:
        form, clock = "fractions of a day", np.round(values * DAY, 3)
    wrong |= (clock < 0) | (clock > DAY)
    entries.complain_where(wrong, column, "is not a time of day, such as 08:30")
    return Stamps(blank(entries), np.where(wrong, np.nan, clock), blank(entries)), form


def _is_dotted(entries: Entries, column: Column, known: Array) -> bool:
    """Whether the times are like 14.05. Decimal hours would have some such as 14.75."""
    cells = (str(entries.cells[column.index][i]) for i in entries.used)
    dotted = sum(bool(re.fullmatch(r"\d\d?\.[0-5]\d", cell)) for cell in cells)
    return bool(dotted == len(known) and (known > 1).any())


def with_half_days(entries: Entries, column: Column, halves: Column) -> None:
    """Join the AM or PM of a column of its own to the times before it."""
    cells = entries.cells[column.index]
    for position, half in enumerate(entries.cells[halves.index]):
        cells[position] = f"{cells[position]} {half}".strip()


def counted_dates(
    entries: Entries, column: Column, values: Array, unit: str | None
) -> Stamps | None:
    """The dates, if the numbers lie where a usual count of days or seconds has them."""
    if np.isnan(values).all():
        return None
    for count in _COUNTS:
        agrees = unit is None or UNIT_SECONDS[unit] == count.seconds
        if agrees and count.low < np.nanmin(values) and np.nanmedian(values) < count.high:
            entries.notes.append(f"Column {column.name!r} was read as {count.name}.")
            if count.seconds == DAY and entries.sheet.counts_from_1904:
                values = values + _DAYS_TO_1904
            seconds = np.round((values - count.at_1970) * count.seconds, 3)
            return Stamps(seconds, blank(entries), blank(entries))
    return None


def holds_counted_dates(column: Column) -> bool:
    """Whether its first cells are numbers that lie where a usual count has its dates."""
    wholes = [re.match(r"\d+", str(cell)) for cell in column.sample]
    values = [float(whole[0]) for whole in wholes if whole]
    if column.content != "number" or not values:
        return False
    return any(count.low < min(values) and max(values) < count.high for count in _COUNTS)
