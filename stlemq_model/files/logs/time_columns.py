"""A column of dates or times as arrays, also where they are written as numbers."""

from typing import Any, NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array

from .columns import Column
from .entries import Entries, Number
from .headings import UNIT_SECONDS
from .moments import DAY, Order, read_stamp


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


_COUNTS = (
    _Count("a spreadsheet's count of days", 29_000, 73_000, DAY, 25_569),
    _Count("Unix time", 3e8, 4.1e9, 1, 0),
    _Count("Unix time in milliseconds", 3e11, 4.1e12, 1e-3, 0),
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
    if (values >= 100).any():
        hours, minutes = np.divmod(values, 100)
        form, clock = "hhmm", 3600 * hours + 60 * minutes
        wrong = (values % 1 > 0) | (minutes >= 60)
    else:
        form, clock, wrong = (
            "fractions of a day",
            np.round(values * DAY, 3),
            np.zeros_like(values, bool),
        )
    entries.complain_where(
        wrong | (clock < 0) | (clock > DAY), column, "is not a time of day, such as 08:30"
    )
    return Stamps(blank(entries), clock, blank(entries)), form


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
            seconds = np.round((values - count.at_1970) * count.seconds, 3)
            return Stamps(seconds, blank(entries), blank(entries))
    return None
