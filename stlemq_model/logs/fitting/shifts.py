"""A weekly calendar of working hours, such as "Mon-Fri 06:00-22:00; Sat 06:00-14:00"."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError, brief

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY, _WEEK = 1440, 7 * 1440  # minutes
_FIRST_MONDAY = 4 * 86_400  # seconds into 1970
_LEAST_BREAK = 240  # minutes without a stop, every day or week, that suggest shifts
_BY_CHANCE = 1e-3  # if a machine that always runs would show such a break less often than this
_TOKEN = re.compile(
    r"(?P<first>[a-z]{2,})(?: *- *(?P<last>[a-z]{2,}))?"
    r"|(?P<opens>\d\d?(?::[0-5]\d)?) *- *(?P<closes>\d\d?(?::[0-5]\d)?)"
)


class Shifts(NamedTuple):
    text: str
    worked: Array  # the minutes worked before each minute of the week, from Monday 00:00

    def between(self, start: Array, end: Array) -> Array:
        """The working seconds between times on the wall clock, in seconds from 1970."""
        return np.maximum(self._until(end) - self._until(start), 0)

    def _until(self, times: Array) -> Array:
        weeks, into_week = np.divmod(times - _FIRST_MONDAY, 60 * _WEEK)
        this_week = np.interp(into_week, 60 * np.arange(_WEEK + 1), 60 * self.worked)
        return np.asarray(60 * weeks * self.worked[-1] + this_week)


def read_shifts(shifts: str | Sequence[str]) -> Shifts:
    """Days, then their hours. Either may be left out, and a shift may run past midnight."""
    text = shifts if isinstance(shifts, str) else "; ".join(map(str, shifts))
    working = np.zeros(_WEEK, dtype=bool)
    try:
        for part in text.casefold().replace("–", "-").split(";"):
            for days, hours in _groups(part):
                for day in days or range(7):
                    for opens, closes in hours or [(0, _DAY)]:
                        working[(day * _DAY + np.arange(opens, closes)) % _WEEK] = True
        if not working.any():
            raise ValueError(text)
    except ValueError:
        raise InputError(
            f"shifts = {brief(shifts)}: must be days and hours, "
            "such as 'Mon-Fri 06:00-22:00' or 'Mon-Fri 22:00-06:00; Sat 06:00-14:00'"
        ) from None
    return Shifts(text, np.append(0.0, np.cumsum(working)))


def unstated_shifts(starts: Array) -> list[str]:
    """A warning if stops never begin in some hours of the day or week, as when nobody works."""
    minutes = starts // 60
    days = len(np.unique(minutes // _DAY))  # stops come in bursts, so a day counts only once
    for period, clock in ((_DAY, "%H:%M"), (_WEEK, "%a %H:%M")):
        times = np.unique(minutes % period)
        breaks, count = np.diff(times, append=times[0] + period), min(days, len(times))
        chance = count * (1 - breaks.max() / period) ** (count - 1)
        if breaks.max() >= _LEAST_BREAK and chance < _BY_CHANCE:
            last = times[breaks.argmax()]
            since, until = (
                datetime.fromtimestamp(60 * t, UTC) for t in (last, last + breaks.max())
            )
            return [
                f"No stop ever begins between {since:{clock}} and {until:{clock}}, yet that time "
                "counts as life. If the machine is off then, its lives are too long: give its "
                "working hours with --shifts (shifts= in Python)."
            ]
    return []


def _groups(text: str) -> list[tuple[list[int], list[tuple[int, int]]]]:
    """Lists of days, each with the hours that follow it."""
    if _TOKEN.sub("", text).strip(" ,"):
        raise ValueError(text)
    groups: list[tuple[list[int], list[tuple[int, int]]]] = []
    for token in _TOKEN.finditer(text):
        if not groups or (token["first"] and groups[-1][1]):
            if groups and not groups[-1][0]:
                raise ValueError(text)  # hours before their days
            groups.append(([], []))
        days, hours = groups[-1]
        if token["first"]:
            first, last = _day(token["first"]), _day(token["last"] or token["first"])
            days += [(first + later) % 7 for later in range((last - first) % 7 + 1)]
        else:
            opens, closes = _minute(token["opens"]), _minute(token["closes"])
            hours.append((opens, closes if closes > opens else closes + _DAY))
    return groups


def _day(word: str) -> int:
    return [name.startswith(word) for name in _DAYS].index(True)


def _minute(clock: str) -> int:
    hours, _, minutes = clock.partition(":")
    if (minute := 60 * int(hours) + int(minutes or 0)) > _DAY:
        raise ValueError(clock)
    return minute
