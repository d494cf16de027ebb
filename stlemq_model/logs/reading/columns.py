"""Finding a log's columns, by their headings and by what their first cells hold."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

from stlemq_model.core.errors import InputError, suggest
from stlemq_model.files.numbers import looks_like_a_number
from stlemq_model.files.sheets import Dialect, Known, Sheet, plain_name, read_sheet
from stlemq_model.files.text import FileName

from .headings import UNITS, Heading, Kind, Match, read_heading
from .lengths import read_length
from .timestamps import is_compact_date, read_stamp

Content = Literal["timestamp", "day", "clock", "length", "number", "text", "blank"]
_FORMAT = re.compile(r"[ymdhs]{1,4}([-/.: T]+[ymdhs]{1,4})+", re.IGNORECASE)
_UNIT_HEADINGS = ("unit", "units", "uom", "unitofmeasure", "timeunit", "durationunit", "einheit")


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    heading: Heading
    sample: list[Any]  # its first cells that are not blank
    below: str = ""  # its cell in a row of units

    @cached_property
    def content(self) -> Content:
        """What most of its first cells hold."""
        counts = Counter(map(_content, self.sample))
        if counts["timestamp"]:  # some programs leave out the time at midnight
            counts["timestamp"] += counts.pop("day", 0)
        return counts.most_common(1)[0][0] if counts else "blank"


@dataclass(frozen=True)
class Columns:
    """The columns of a sheet that have a heading."""

    sheet: Sheet
    all: list[Column]

    def named(self, name: str, flag: str) -> Column:
        """The column that a user named with `flag`."""
        for spelling in (str, lambda text: text.strip().casefold(), plain_name):
            found = [c for c in self.all if spelling(c.name) == spelling(name) != ""]
            if found:
                return self._only(found, f"the column {name!r}", flag)
        names = [column.name for column in self.all]
        hint = suggest(name, names)
        raise InputError(
            f"{self.sheet.path}: has no column {name!r} for {flag}"
            + (f"; {hint} " if hint.startswith("did") else ". ")
            + self.sheet.contents()
        )

    def best(self, score: Callable[[Column], int], role: str) -> Column | None:
        """The column with the highest score above 0. The flag --`role` settles a tie."""
        scores = [score(column) for column in self.all]
        found = [c for c, own in zip(self.all, scores, strict=True) if own == max(scores) > 0]
        return self._only(found, f"the {role}", f"--{role}") if found else None

    def without(self, taken: Iterable[Column | None]) -> "Columns":
        indices = {column.index for column in taken if column}
        return replace(self, all=[column for column in self.all if column.index not in indices])

    def length(self, kind: Kind) -> Column | None:
        """The column that holds the lengths of lives, or of repairs."""
        return self.best(lambda column: length_score(column, kind), "duration")

    def units_of(self, lengths: Column) -> Column | None:
        """A column that gives the unit of `lengths` row by row: the next one, or the only one."""
        found = [
            column
            for column in self.all
            if plain_name(column.name) in _UNIT_HEADINGS
            and any(unit_in(cell) for cell in column.sample)
        ]
        beside = [column for column in found if column.index == lengths.index + 1]
        if beside or (len(found) == 1 and not lengths.heading.unit):
            return (beside or found)[0]
        return None

    def _only(self, found: list[Column], role: str, flag: str) -> Column:
        if len(found) > 1:
            both = " and ".join(repr(column.name) for column in found)
            same = len({column.name for column in found}) == 1
            remedy = "rename one" if same else f"name one with {flag}"
            raise InputError(
                f"{self.sheet.path}: {both} could each be {role}; {remedy}. {self.sheet.contents()}"
            )
        return found[0]


def open_log(
    path: FileName, usual: Known, named: Iterable[str | None], dialect: Dialect, needed: int = 1
) -> Columns:
    """Open a log, whose header has `usual` headings or those that the user `named`."""
    names = {plain_name(name) for name in named if name}

    def known(text: str) -> bool:
        unsplit = re.search(r"[;|\t]|,\S", text)  # a whole line, under the wrong delimiter
        return plain_name(text) in names or (not unsplit and len(text) < 80 and usual(text))

    sheet = read_sheet(path, known, dialect, needed)
    sample, units = sheet.sample, [""] * len(sheet.header)
    if _is_row_of_units(sample[0].cells):
        number, units = next(sheet.rows)
        sample = sample[1:]
        sheet.notes.append(f"{path}: row {number} was read as the units of the columns.")
    columns = []
    for index, name in enumerate(sheet.header):
        if name:
            heading, below = read_heading(name), read_heading(f"x ({units[index].strip('()[]')})")
            heading = heading._replace(
                unit=heading.unit or below.unit,
                clock_format=heading.clock_format or below.clock_format,
                packed=heading.packed if heading.clock_format else below.packed,
            )
            cells = [row.cells[index] for row in sample if row.cells[index] != ""]
            columns.append(Column(index, name, heading, cells, units[index]))
    return Columns(sheet, columns)


def length_score(column: Column, kind: Kind) -> int:
    """How surely a column holds lengths of this kind; 0 if it does not."""
    heading = column.heading
    match = heading.as_length(kind)
    if not match or column.content in ("timestamp", "day"):
        return 0
    says_length = heading.unit or not heading.says_only("time", "stop", "failure", "event", "fault")
    if column.content == "clock" and not says_length:
        return 0  # "Time" or "Stop time" over 08:30 is a time of day
    # A column of words is taken only for want of another, so that its cells get named as bad.
    return match + (Match.EXACT if column.content not in ("text", "blank") else 0)


def unit_in(cell: Any) -> str | None:
    """The unit of time that a cell names, as in "min" or "[Hours]"."""
    return (
        UNITS.get(cell.casefold().replace("(s)", "").strip("()[]. ")) if type(cell) is str else None
    )


def _is_row_of_units(cells: list[Any]) -> bool:
    if not all(isinstance(cell, str) and not re.search(r"\d\d|^\d", cell) for cell in cells):
        return False
    if set(cells) <= {"", "-", "[-]", "(-)"}:
        return True
    return any(unit_in(cell) or _FORMAT.fullmatch(cell.strip("()[]")) for cell in cells)


def _content(cell: Any) -> Content:
    if looks_like_a_number(cell) and not is_compact_date(cell):
        return "number"
    if isinstance(cell, datetime) and cell.year <= 1900:
        return "length"
    for order in ("dmy", "mdy", "ymd"):
        try:
            stamp = read_stamp(cell, order)
        except ValueError:
            continue
        return "clock" if stamp.day is None else "timestamp" if stamp.clock else "day"
    try:
        read_length(cell, lambda text: float(str(text).replace(",", ".")))
    except ValueError:
        return "text"
    return "length"
