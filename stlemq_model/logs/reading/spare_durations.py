"""A column of durations beside a start and an end. It checks them, and may say more."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError

from .columns import Column, unit_in
from .cross_checks import confirms, differs, unit_that_fits
from .entries import Entries
from .headings import UNIT_SECONDS
from .lengths import length_under
from .time_columns import blank
from .timestamps import DAY

_MINUTE = 60


class SpareDuration:
    """`seconds` has each row's duration, or NaN. A cell that cannot be read makes no bad row.

    Bare numbers that nothing gives a unit take the one in which most are the end less the start.
    """

    def __init__(self, entries: Entries, column: Column, units: Column | None, span: Array) -> None:
        self.entries, self.column = entries, column
        self.seconds, bare = self._read(units)
        unit = column.heading.unit or entries.how.duration_unit or unit_that_fits(bare, span)
        self.lacks_unit = not unit and bool(np.isfinite(bare).any())
        if unit:
            self.seconds = np.fmax(self.seconds, bare * UNIT_SECONDS[unit])
        self.seconds[entries.merged_with_above(column)] = np.nan

    def _read(self, units: Column | None) -> tuple[Array, Array]:
        """The seconds of the cells that have a unit, and the bare numbers."""
        entries = self.entries
        try:
            number = entries.number_reader([self.column])
        except InputError:  # the decimal mark is in doubt
            number = _number_without_a_mark
        seconds, bare, cells = blank(entries), blank(entries), entries.cells[self.column.index]
        for position in entries.used:
            with suppress(ValueError):
                value, unit = length_under(self.column.heading, cells[position], number)
                if units and not unit:
                    unit = unit_in(entries.cells[units.index][position])
                if 0 <= value < 1e100 and unit:
                    seconds[position] = value * UNIT_SECONDS[unit]
                elif 0 <= value < 1e100:
                    bare[position] = value
        return seconds, bare

    def whole_days(self, span: Array) -> Array:
        """The days to add to each stop whose end is only a time of day."""
        days = np.round((self.seconds - span) / DAY)
        return np.where((days > 0) & (abs(self.seconds - span - days * DAY) <= 200), days, 0)

    def is_borne_out(self, span: Array) -> bool:
        """Whether it is the length of the stops, and not of a part of them or in another unit."""
        measured = (span > 0) & np.isfinite(self.seconds)
        stated, span = self.seconds[measured], span[measured]
        return confirms(stated, span) or not differs(stated, span).any()

    def is_finer(self, start: Array, end: Array) -> NDArray[np.bool_]:
        """The rows whose length it tells better than the clock does."""
        span = end - start
        unseen = (span == 0) & (self.seconds > 0)
        error = abs(self.seconds - span)
        near = (error < _MINUTE) & (self.seconds > 0)
        if not near.any() or (np.append(start[near], end[near]).round(3) % _MINUTE).any():
            return np.asarray(unseen)
        # Durations that were only rounded from the clock's are within half their own step of it.
        step = np.gcd.reduce(np.round(1000 * self.seconds[near]).astype(np.int64)) / 1000
        if step >= _MINUTE or error[near].max() <= max(step / 2, 1) + 1e-3:
            return np.asarray(unseen)
        # A row that ends where another starts must still touch it.
        return np.asarray(unseen | (near & (error > 1e-3) & ~np.isin(end, start)))

    def warnings(self, span: Array) -> list[str]:
        """Where it differs from the end less the start, in the rows that are used."""
        name, used = self.column.name, self.entries.used
        remedy = f"To use it instead, give --duration {name!r}"
        if self.lacks_unit:
            return [
                f"Column {name!r} is not the end less the start in any unit, and was not used. "
                f"{remedy}, --duration-unit and no --end."
            ]
        differing = np.intersect1d(np.flatnonzero(differs(self.seconds, span)), used).tolist()
        if not differing:
            return []
        return [
            f"In {len(differing):,} of {len(used):,} rows, the first being "
            f"{self.entries.rows(differing[:1])}, {name!r} differs from the end less the start, "
            f"which was used. {remedy} and no --end."
        ]


def _number_without_a_mark(cell: Any) -> float:
    if isinstance(cell, str) and not cell.isdecimal():
        raise ValueError(cell)
    return float(cell)
