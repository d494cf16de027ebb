"""Lengths of time: bare numbers, 1:30:00, "1 h 30 min", and a spreadsheet's time cells."""

import math
import re
from collections.abc import Callable
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

from stlemq_model.core.errors import brief

from .headings import UNIT_SECONDS, UNITS, Heading

_CLOCK = re.compile(
    r"(?:(?P<days>\d+)(?: ?d(?:ays?)?,? |[.:](?=\d\d:\d\d:\d\d)))?"
    r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
)
_PART = re.compile(r"(\d+(?:[.,]\d+)?) ?([a-z]+)\.?[ ,]*")
_ISO = re.compile(r"p(?:0+y)?(?:0+m)?((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?")
_FIRST_SPREADSHEET_DAY = datetime(1899, 12, 31)


class Length(NamedTuple):
    value: float
    unit: str | None  # None for a bare number

    def to(self, unit: str) -> float:
        assert self.unit is not None
        return self.value * (UNIT_SECONDS[self.unit] / UNIT_SECONDS[unit])


def has_two_parts(cell: Any) -> bool:
    """Whether a cell is like 12:30, which may be hours and minutes, or minutes and seconds."""
    clock = isinstance(cell, str) and _CLOCK.fullmatch(cell)
    return bool(clock and not (clock["third"] or clock["days"] or clock["fraction"]))


def has_minutes_first(heading: Heading) -> bool:
    """Whether 12:30 under this heading is minutes and seconds."""
    if heading.clock_format:
        return heading.clock_format == "mm:ss"
    return heading.unit in ("minutes", "seconds")


def length_under(heading: Heading, cell: Any, number: Callable[[Any], float]) -> Length:
    """A cell's length of time, in the form that its heading shows: 1.30 under h.mm is 1:30."""
    length = read_length(cell, number, has_minutes_first(heading))
    if heading.packed is None or length.unit or length.value < 0:
        return length
    digits = round(length.value * (100 if heading.packed else 1), 6)
    first, second = divmod(digits, 100)
    if second >= 60 or second % 1:
        raise ValueError(f"{brief(cell)} is not in the form that the heading shows")
    return Length(first + second / 60, "minutes" if has_minutes_first(heading) else "hours")


def read_length(cell: Any, number: Callable[[Any], float], minutes_first: bool = False) -> Length:
    """A cell's length of time. Raises ValueError with the rule.

    `minutes_first` makes 12:30 minutes and seconds, rather than hours and minutes.
    """
    if isinstance(cell, time):
        cell = datetime.combine(_FIRST_SPREADSHEET_DAY, cell)
    if isinstance(cell, datetime):  # 24 hours or more, in a cell that is formatted as a clock
        if cell.year > 1900:
            raise ValueError(f"{cell} is a date, not a length of time")
        cell -= _FIRST_SPREADSHEET_DAY
    if isinstance(cell, timedelta):
        return Length(cell.total_seconds() / 3600, "hours")
    if isinstance(cell, str) and (clock := _CLOCK.fullmatch(cell)):
        return Length(_clock_seconds(clock, minutes_first) / 3600, "hours")
    try:
        value = number(cell)
    except ValueError:
        if isinstance(cell, str) and (spelt := _spelt_out(cell, number)):
            return spelt
        raise
    if not math.isfinite(value):
        raise ValueError(f"{brief(cell)} must be a finite number")
    return Length(value, None)


def _clock_seconds(clock: re.Match[str], minutes_first: bool) -> float:
    days, first, second = int(clock["days"] or 0), int(clock["first"]), int(clock["second"])
    fraction = float((clock["fraction"] or "0").replace(",", "."))
    if clock["third"] is None and not clock["days"] and (minutes_first or clock["fraction"]):
        return 60 * first + second + fraction
    return 86_400 * days + 3600 * first + 60 * second + int(clock["third"] or 0) + fraction


def _spelt_out(text: str, number: Callable[[Any], float]) -> Length | None:
    """Such as "45 min", "1h 30m", or ISO's PT1H30M and P1D. Its months have no fixed length."""
    text = text.casefold()
    if iso := _ISO.fullmatch(text):
        text, number = iso[1] + (iso[2] or ""), lambda digits: float(digits.replace(",", "."))
    if re.fullmatch(r"\d+ ?h ?[0-5]\d", text):  # 1h30
        text += "min"
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(word not in UNITS for _, word in parts):
        return None
    lengths = [Length(number(digits), UNITS[word]) for digits, word in parts]
    if len(lengths) == 1:
        return lengths[0]
    return Length(sum(length.to("hours") for length in lengths), "hours")
