"""The flags that say how a log is read, which `fit` and `backtest` share."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, get_args

import click

from stlemq_model.core.units import TimeUnit

from .common import Command, dialect_options, warn

if TYPE_CHECKING:
    from stlemq_model.logs.fitting.history import LogHistories
    from stlemq_model.logs.reading.entries import ReadOptions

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
        _condition_option("--where", "Use only such rows"),
        click.option(
            "--skip-bad-rows", is_flag=True, help="Go on without rows that cannot be read."
        ),
        column_option("--by", "Keep the machines in this column apart."),
        column_option("--start", of_stops("When each stop began.")),
        column_option("--end", of_stops("When each stop ended.")),
        column_option("--date", of_stops("The date, where those are times of day.")),
        column_option("--end-date", of_stops("The date of the end, if it has its own.")),
        click.option(
            "--dates",
            type=click.Choice(["dmy", "mdy", "ymd"]),
            help="The order of day, month and year, if no row tells.",
        ),
        _condition_option("--planned", of_stops("Such a stop is no failure")),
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

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def read_options(options: Mapping[str, Any]) -> "ReadOptions":
    """What the flags say about any kind of log."""
    from stlemq_model.files.sheets import Dialect
    from stlemq_model.logs.reading.entries import ReadOptions

    dialect = Dialect(options["encoding"], options["decimal"], options["sheet"])
    return ReadOptions(
        options["where"], options["duration_unit"], options["skip_bad_rows"], dialect
    )


def read_histories(path: str, options: Mapping[str, Any], unit: str) -> "LogHistories":
    """Each machine's history in `unit`, by the flags of `log_options`.

    The warnings about the file are printed at once, since they may explain a later error.
    """
    from stlemq_model.logs.fitting.history import histories_of
    from stlemq_model.logs.fitting.shifts import read_shifts
    from stlemq_model.logs.reading.stops import read_stops

    shifts = read_shifts(options["shifts"]) if options["shifts"] else None
    named = {role: options[role] for role in ("start", "end", "duration", "date", "end_date")}
    log = read_stops(
        path,
        named,
        unit,
        read_options(options),
        by=options["by"],
        planned=options["planned"],
        order=options["dates"],
    )
    warn(log.notes)
    return histories_of(log, shifts, unit, path)
