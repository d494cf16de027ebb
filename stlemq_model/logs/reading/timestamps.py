"""Dates and times of day, in the spellings that exports use.

dateutil reads the spellings. It would also fill in a missing year, and swap day and month row by
row, so this module settles the order for a whole log and refuses what is incomplete.
"""

import re
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from dateutil import parser

from stlemq_model.core.errors import InputError, brief

from .zones import ZONE_HOURS

Order = Literal["dmy", "mdy", "ymd"]
_Fields = dict[str, tuple[str, ...]]  # the three fields of each date, by its text
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_YEAR_1905 = (date(1905, 1, 1).toordinal() - _EPOCH) * DAY

_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d")
_CLOCK = re.compile(
    r"(?P<clock>(?<![\d:+])\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\b\.?)?|\s*[ap]m\b))"
    r"\s*(?P<zone>[a-z]{1,4})?\s*(?P<offset>[-+]\d{1,2}(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_TWELVE_HOURS = re.compile(
    r"(?P<hours>0?[1-9]|1[0-2]):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))? ?(?P<half>[AP]M)"
)
_DOTTED_CLOCK = re.compile(
    r"(?<=\d )(\d\d?)\.(\d\d)(?:\.(\d\d))?(?=(\.\d+)?( ?[AP]M)?( ?[-+]\d{4})?$)"
)
# Spellings that become a day, a clock and a zone, in that order.
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_RESPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        (r"^'| ?uhr$", ""),
        (r"([-+]\d\d:?\d\d) ?(?:\[.+\]|\(.+\)|[a-z]{3,4})$", r"\1"),  # a zone beside its offset
        (r"(?<=\d)T(\d\d)(\d\d)(\d\d)(?!\d)", r" \1:\2:\3"),  # 20240331T140509+0100
        (r"(?<=\d)T(\d\d)(\d\d)(?!\d)", r" \1:\2"),
        (r"^(\d{8})[ _]?(\d\d)(\d\d)(\d\d)(?=(\.\d+)? ?[-+])", r"\1 \2:\3:\4"),
        (r"(?<![\d:])(\d\d?)h(\d\d)$", r"\1:\2"),  # 14h05
        (r"^(\d\d?/?[a-z]{3}/?\d{2,4}):", r"\1 "),  # 31Mar2024:14:05
        (r"^(\d{4}-\d\d-\d\d)[-_ T](\d\d)[-.](\d\d)[-.](\d\d)", r"\1 \2:\3:\4"),
        (r"^(\d+[-./]\d+[-./]\d+) (\d\d)(\d\d)$", r"\1 \2:\3"),  # 31/03/2024 1405
        (rf"^(.+) ({_TIME}(?: [a-z]{{3,4}})?) (\d{{4}})$", r"\1 \3 \2"),  # Mar 31 14:05 2024
        (rf"^({_TIME}(?: ?[ap]m)?),? (\d+[-./]\w+[-./]\d+)$", r"\2 \1"),  # 14:05 31/03/2024
    )
]
# The common spellings need none of them, and are spared the time.
_USUAL_DAY = r"[\d./-]+|\d\d?[- ][A-Za-z]+[- ]\d+|[A-Za-z]+ \d\d?,? \d{4}"
_USUAL = re.compile(rf"(?:{_USUAL_DAY})(?:,? \d\d?:[\d:.]+(?: [AP]M)?)?|[\d:.]+(?: [AP]M)?")
_SHORT_NAMED_DAY = re.compile(r"(\d\d)[-/ ]?([A-Za-z]{3})[-/ ]?(\d\d)(?![\d:])")
_NUMERIC_DAY = re.compile(r"(?<![\d./-])(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)(?![\d:])")
_COMPACT = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:[T _]?(\d{4}|\d{6})(Z?))?")
_WEEK_DAY = re.compile(r"\d{4}-?W\d\d-?\d")  # 2024-W13-7


class Stamp(NamedTuple):
    """What one cell says of a moment, in seconds. A part that it does not give is None."""

    day: float | None  # from the start of 1970 to the start of that day
    clock: float | None  # from the start of the day
    offset: float | None = None  # ahead of UTC


def read_stamp(cell: Any, order: Order | None) -> Stamp:
    """A date, a time of day, or both. Raises ValueError with the rule."""
    if isinstance(cell, str):
        return _without_first_day(_from_text(cell, order))
    if isinstance(cell, datetime):
        return _without_first_day(_from_datetime(cell))
    if isinstance(cell, date):
        return Stamp(_midnight(cell), None)
    if isinstance(cell, time):
        return Stamp(None, _since_midnight(cell))
    if isinstance(cell, timedelta):
        return Stamp(None, cell.total_seconds())
    return _from_text(str(cell), order)


def _without_first_day(stamp: Stamp) -> Stamp:
    """Spreadsheets and databases keep a time of day as a moment on their first day."""
    if stamp.day is not None and stamp.clock is not None and stamp.day < _YEAR_1905:
        return stamp._replace(day=None)
    return stamp


def is_compact_date(cell: Any) -> bool:
    """Whether a number is a date such as 20240131."""
    return bool(_COMPACT.fullmatch(str(cell)))


def settle_order(cells: Iterable[Any], path: object) -> Order | None:
    """The order of day and month that the cells prove; None if no date depends on it."""
    days, named_days = _dates_in_doubt(cells)
    for found in (days, named_days):
        if _may_be_year_first(list(found.values())):
            raise InputError(
                f"{path}: a date such as {next(iter(found))!r} may start or end with its year; "
                "say which with --dates ymd, --dates dmy or --dates mdy"
            )
    day_first = [text for text, (a, b, _) in days.items() if int(b) <= 12 < int(a) <= 31]
    month_first = [text for text, (a, b, _) in days.items() if int(a) <= 12 < int(b) <= 31]
    if day_first and month_first:
        raise InputError(
            f"{path}: {day_first[0]!r} has the day first, but {month_first[0]!r} the month; "
            "say which is right with --dates dmy or --dates mdy"
        )
    if day_first or month_first:
        return "dmy" if day_first else "mdy"
    for text, (a, b, _) in days.items():
        if int(a) != int(b) and max(int(a), int(b)) <= 12:
            raise InputError(
                f"{path}: {text!r} may have the day or the month first, and no row settles it; "
                "say which with --dates dmy or --dates mdy"
            )
    return None


def _dates_in_doubt(cells: Iterable[Any]) -> tuple[_Fields, _Fields]:
    """The dates such as 03/04/24, and those such as 24-Mar-04."""
    days: _Fields = {}
    named_days: _Fields = {}
    for cell in cells:
        if not isinstance(cell, str) or _ISO.match(cell):
            continue
        if match := _NUMERIC_DAY.search(_respelt(cell)):
            days[match[0]] = match.groups()
        elif match := _SHORT_NAMED_DAY.match(cell):
            named_days[match[0]] = match.groups()
    return days, named_days


def _may_be_year_first(days: list[tuple[str, ...]]) -> bool:
    """In 24-03-01, 24-03-15, ... the field that varies less is more likely to be the year."""
    if not days or any(len(last) == 4 or int(last) > 31 for _, _, last in days):
        return False
    firsts, lasts = ({int(day[field]) for day in days} for field in (0, 2))
    return len(lasts) > max(len(firsts), 2)


def _from_text(text: str, order: Order | None) -> Stamp:
    if not text:
        raise ValueError("is empty")
    try:
        if _ISO.match(text):
            try:
                return _from_datetime(datetime.fromisoformat(text))
            except ValueError:
                pass  # perhaps with AM, the name of a zone, or 24:00
        if compact := _COMPACT.fullmatch(text):
            day, clock, zone = compact.groups()
            return _from_datetime(datetime.fromisoformat(f"{day}T{clock or '00'}{zone or ''}"))
        usual = _respelt(text)
        if not (found := _CLOCK.search(usual)):
            return Stamp(_read_day(usual, order), None)
        day = usual[: found.start()].rstrip(" ,-_@").removesuffix(" at")
        day = re.sub(r"(?<=\d)T$", "", day)
        clock, offset = _read_clock(found["clock"]), _read_offset(found["zone"], found["offset"])
        return Stamp(_read_day(day, order) if day else None, clock, offset)
    except (ValueError, OverflowError):
        how = f" with the {ORDERS[order]}" if order and _NUMERIC_DAY.search(text) else ""
        raise ValueError(f"{brief(text)} is not a date or time{how}") from None


def _respelt(text: str) -> str:
    """The text with its time of day last, and with colons in it."""
    if _USUAL.fullmatch(text) and (":" in text or len(text) <= 10):
        return text
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    if ":" in text:
        return text
    # Oracle and some locales write the time after a date as 14.05.09.
    return _DOTTED_CLOCK.sub(lambda clock: clock[0].replace(".", ":"), text)


@lru_cache(maxsize=1 << 14)
def _read_day(text: str, order: Order | None) -> float:
    if numeric := _NUMERIC_DAY.search(text):
        fields = dict(zip(order or "dmy", numeric.groups(), strict=True))
        year_format = "%Y" if len(fields["y"]) == 4 else "%y"
        day = datetime.strptime("{y} {m} {d}".format(**fields), f"{year_format} %m %d")
        if re.search(r"\d", text.replace(numeric[0], "")):  # a weekday may stand beside it
            raise ValueError(text)
        return _midnight(day)
    if _WEEK_DAY.fullmatch(text):
        return _midnight(date.fromisoformat(text))
    # A letter between the fields would make them something else, as in 2024-Q1-3.
    if year_first := re.fullmatch(r"(\d{4})[^\dA-Za-z]{1,2}(\d\d?)\D{1,2}(\d\d?)\D?", text):
        return _midnight(date(*map(int, year_first.groups())))
    if len(text) == 8 and _COMPACT.fullmatch(text):
        return _midnight(date.fromisoformat(text))
    if ":" in text or not re.search(r"[^\W\d_]{3}", text):
        raise ValueError(text)
    # The month has a name. What the text leaves out would differ between two defaults.
    one, other = (
        parser.parse(text, default=default, ignoretz=True, yearfirst=order == "ymd")
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
    )
    if one != other or one.time() != time():
        raise ValueError(text)
    return _midnight(one)


@lru_cache(maxsize=1 << 17)
def _read_clock(text: str) -> float:
    if re.fullmatch(r"24:00(:00)?", text):
        return DAY
    if usual := _TWELVE_HOURS.fullmatch(text):  # dateutil would take twenty times as long
        hours = int(usual["hours"]) % 12 + 12 * (usual["half"] == "PM")
        return 3600 * hours + 60 * int(usual["minutes"]) + int(usual["seconds"] or 0)
    try:
        return _since_midnight(time.fromisoformat(text if text[2:3] == ":" else f"0{text}"))
    except ValueError:
        return _since_midnight(parser.parse(text))


def _read_offset(zone: str | None, offset: str | None) -> float | None:
    if offset:
        hours, minutes = re.findall(r"(\d\d?):?(\d\d)?$", offset)[0]
        sign = -1 if offset.startswith("-") else 1
        if int(hours) > 14:
            raise ValueError(offset)
        return sign * (3600 * int(hours) + 60 * int(minutes or 0))
    if zone and zone.upper() not in ZONE_HOURS:
        raise ValueError(zone)
    return 3600 * ZONE_HOURS[zone.upper()] if zone else None


def _from_datetime(moment: datetime) -> Stamp:
    offset = moment.utcoffset()
    ahead = None if offset is None else offset.total_seconds()
    return Stamp(_midnight(moment), _since_midnight(moment), ahead)


def _midnight(day: date) -> float:
    return (day.toordinal() - _EPOCH) * DAY


def _since_midnight(clock: time | datetime) -> float:
    return 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6
