"""The flags that say how a log is read, which `fit` and `backtest` share."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, get_args

import click

from stlemq_model.core.errors import InputError
from stlemq_model.core.units import TimeUnit

from .common import Command, dialect_options, together, warn

if TYPE_CHECKING:
    from stlemq_model.logs.fitting.history import LogHistories
    from stlemq_model.logs.fitting.shifts import Shifts
    from stlemq_model.logs.reading.entries import ReadOptions
    from stlemq_model.logs.reading.stops import StopLog

Decorator = Callable[[Command], Command]
UNIT = click.Choice(get_args(TimeUnit), case_sensitive=False)


def column_option(flag: str, text: str) -> Decorator:
    return click.option(flag, metavar="COLUMN", help=text)


def _condition_option(flag: str, text: str) -> Decorator:
    return click.option(flag, metavar="COLUMN=VALUE", multiple=True, help=f"{text}; repeatable.")


def log_options(tag: str = "") -> Decorator:
    """Every flag that `read_histories` needs. `tag` marks those that only a log of stops takes."""

    def of_stops(text: str) -> str:
        return f"{tag}: {text[0].lower()}{text[1:]}" if tag else text

    options = [
        column_option("--duration", "The length of each stop, run or repair."),
        click.option("--duration-unit", type=UNIT, metavar="UNIT", help="Of a bare number in it."),
        _condition_option(
            "--where", "Use only such rows. Conditions also take !=, <, <=, > and >="
        ),
        click.option(
            "--skip-bad-rows", is_flag=True, help="Go on without rows that cannot be read."
        ),
        column_option("--by", "Keep the machines in this column apart."),
        column_option("--time", "The one time of each row: of a failure, or of a state."),
        column_option("--start", of_stops("When each stop began.")),
        column_option("--end", of_stops("When each stop ended.")),
        column_option("--date", of_stops("The date, where those are times of day.")),
        column_option("--end-date", of_stops("The date of the end, if it has its own.")),
        click.option(
            "--dates",
            type=click.Choice(["dmy", "mdy", "ymd"]),
            help=of_stops("The order of day, month and year, if no row tells."),
        ),
        _condition_option("--planned", of_stops("Such a stop is no failure")),
        _condition_option("--down", of_stops("Rows are states, and such a one is a failure")),
        _condition_option("--idle", of_stops("Such a row's time is no life, and ends none")),
        click.option(
            "--shifts",
            metavar="HOURS",
            multiple=True,
            help=of_stops(
                "The time that counts as life, such as 'Mon-Fri 06:00-22:00'; repeatable."
            ),
        ),
        dialect_options,
    ]

    return together(*options)


def read_options(options: Mapping[str, Any]) -> "ReadOptions":
    """What the flags say about any kind of log."""
    from stlemq_model.files.sheets import Dialect
    from stlemq_model.logs.reading.entries import ReadOptions

    dialect = Dialect(options["encoding"], options["decimal"], options["sheet"])
    return ReadOptions(
        options["where"], options["duration_unit"], options["skip_bad_rows"], dialect, options["by"]
    )


def read_stop_log(
    path: str, options: Mapping[str, Any], unit: str
) -> tuple["StopLog", "Shifts | None"]:
    """The rows of a log of stops or failures, and the shifts, by the flags of `log_options`.

    The warnings about the file are printed at once, since they may explain a later error.
    """
    from stlemq_model.logs.fitting.shifts import read_shifts
    from stlemq_model.logs.reading.stops import StopOptions, read_stops

    shifts = read_shifts(options["shifts"]) if options["shifts"] else None
    roles = "start", "end", "duration", "date", "end_date", "time"
    named = {role: options[role] for role in roles if options[role]}
    if "time" in named and named.keys() & {"start", "end", "duration", "end_date"}:
        raise InputError("--time is for rows with one time, and no start, end or duration")
    conditions = {flag: options[flag] for flag in ("planned", "down", "idle")}
    stop_options = StopOptions(named, options["dates"], **conditions)
    log = read_stops(path, stop_options, unit, read_options(options))
    warn(log.notes)
    if shifts and not log.dated:
        raise InputError(f"--shifts needs dates, but the times in {path} are bare numbers")
    return log, shifts


def read_histories(path: str, options: Mapping[str, Any], unit: str) -> "LogHistories":
    """Each machine's history in `unit`, by the flags of `log_options`."""
    from stlemq_model.logs.fitting.history import histories_of

    if options["time"] and not options["down"]:
        raise InputError(
            "--time needs --down to name the states that are failures. If each row is a failure, "
            "use 'stlemq fit failure --time'"
        )
    return histories_of(*read_stop_log(path, options, unit), unit)
