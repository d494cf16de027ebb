"""Logs of runs and of repairs."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from stlemq_model.core.errors import InputError, brief, suggest

from .numbers import number_reader
from .sheets import Dialect, Sheet, plain_name, read_sheet
from .text import FileName

_UNITS = ("", "hours", "h", "minutes", "min", "days", "seconds")
_TIMES = ("duration", "time", "runtime", "repairtime", "downtime", "lifetime")
HEADINGS = {
    "duration": {*(time + unit for time in _TIMES for unit in _UNITS), *_UNITS[1::2], *_UNITS[-2:]},
    "failed": {"failed", "failure", "status", "event"},
    "censored": {"censored"},
    "rate": {"rate", "productionrate", "speed"},
}
_YES = {"1", "1.0", "1,0", "yes", "y", "true", "t"}
_NO = {"0", "0.0", "0,0", "no", "n", "false", "f"}


class Log(NamedTuple):
    durations: list[float]
    failed: list[bool] | None
    rates: list[float] | None
    notes: list[str]


def read_log(path: FileName, named: Mapping[str, str | None], dialect: Dialect) -> Log:
    """Read the columns whose roles are the keys of `named`; a value names that role's column."""
    wanted = {role: {plain_name(name)} if name else HEADINGS[role] for role, name in named.items()}
    if "failed" in named and not named["failed"]:
        wanted["censored"] = HEADINGS["censored"]
    every = set().union(*wanted.values())
    sheet = read_sheet(path, lambda heading: plain_name(heading) in every, dialect)
    columns = {role: _column(sheet, role, names, named.get(role)) for role, names in wanted.items()}
    found = {role: column for role, column in columns.items() if column is not None}
    if "duration" not in found:
        raise InputError(
            f"{path}: no column is headed 'duration'; the headings are {brief(sheet.header)}. "
            "Name the column of times with --duration"
        )
    for row in sheet.rows:
        if problem := sheet.overflow(row):
            raise InputError(problem)
    number = number_reader(
        sheet, (found[r] for r in ("duration", "rate") if r in found), dialect.decimal
    )

    def positive(cell: Any) -> float:
        if not 0 < (value := number(cell)) < float("inf"):
            raise ValueError(f"{brief(cell)} must be a finite number greater than 0")
        return value

    durations = _values(sheet, found["duration"], positive)
    rates = _values(sheet, found["rate"], positive) if "rate" in found else None
    failed = None
    if "failed" in found:
        failed = _values(sheet, found["failed"], _flag)
    elif "censored" in found:
        failed = [not flag for flag in _values(sheet, found["censored"], _flag)]
    elif "failed" in named:
        sheet.notes.append(
            f"{path} has no 'failed' column, so every run counts as ending in a failure. If some "
            "reached their threshold, the fitted life is too short; name the column with --failed."
        )
    if "rate" in named and rates is None:
        sheet.notes.append(
            f"{path} has no 'rate' column, so the stress exponent cannot be estimated; "
            "--rate names one."
        )
    return Log(durations, failed, rates, sheet.notes)


def _column(sheet: Sheet, role: str, names: set[str], given: str | None) -> int | None:
    exact = [i for i, heading in enumerate(sheet.header) if heading == given]
    matches = exact or [i for i, heading in enumerate(sheet.header) if plain_name(heading) in names]
    if len(matches) > 1:
        both = " and ".join(repr(sheet.header[i]) for i in matches)
        raise InputError(f"{sheet.path}: {both} could each be the {role}; name one with --{role}")
    if given and not matches:
        raise InputError(f"{sheet.path}: has no column {given!r}; {suggest(given, sheet.header)}")
    return matches[0] if matches else None


def _values(sheet: Sheet, column: int, read: Callable[[Any], Any]) -> list[Any]:
    values = []
    for number, cells in sheet.rows:
        try:
            values.append(read(cells[column]))
        except ValueError as error:
            raise InputError(f"{sheet.place(number, column)}: {error}") from None
    return values


def _flag(cell: Any) -> bool:
    if (word := str(cell).casefold()) not in _YES | _NO:
        raise ValueError(f"{brief(cell)} must be yes or no, true or false, 1 or 0")
    return word in _YES
