"""`stlemq fit`: failure and repair times from a plant's records."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from stlemq_model.core.errors import InputError
from stlemq_model.core.units import TimeUnit

from .common import OUTPUT, Command, dialect_options, json_option, protect

_UNIT = click.Choice(get_args(TimeUnit), case_sensitive=False)
# The options that belong to one kind of log alone.
_OWN_OPTIONS = {
    "stops": (
        *("start", "end", "date", "end_date", "dates", "planned", "shifts", "by"),
        *("failure_distribution", "repair_distribution"),
    ),
    "failure": ("failed", "rate", "entry"),
}


def _column(flag: str, text: str) -> Callable[[Command], Command]:
    return click.option(flag, metavar="COLUMN", help=text)


def _condition(flag: str, text: str) -> Callable[[Command], Command]:
    return click.option(flag, metavar="COLUMN=VALUE", multiple=True, help=f"{text}; repeatable.")


@click.command()
@click.argument("kind", type=click.Choice(["stops", "failure", "repair"]))
@click.argument("path", metavar="LOG")
@click.option("--into", metavar="PLANT", help="Put the fit in this plant file, keeping the rest.")
@click.option(
    "--unit",
    type=_UNIT,
    metavar="UNIT",
    help=f"Of the results: {', '.join(get_args(TimeUnit))}. By default the plant's time_unit.",
)
@click.option(
    "--distribution",
    metavar="FAMILY",
    help="By default the best by AIC. 'empirical' keeps the repair times as they are.",
)
@_column("--duration", "The length of each stop, run or repair.")
@click.option("--duration-unit", type=_UNIT, metavar="UNIT", help="Of a bare number in it.")
@_condition("--where", "Use only such rows")
@click.option("--skip-bad-rows", is_flag=True, help="Go on without rows that cannot be read.")
@_column("--start", "stops: when each began.")
@_column("--end", "stops: when each ended.")
@_column("--date", "stops: the date, where those are times of day.")
@_column("--end-date", "stops: the date of the end, if it has its own.")
@click.option("--dates", type=click.Choice(["dmy", "mdy", "ymd"]), help="stops: if no row tells.")
@_condition("--planned", "stops: such a stop is no failure")
@click.option(
    "--shifts",
    metavar="HOURS",
    multiple=True,
    help="stops: the time that counts as life, such as 'Mon-Fri 06:00-22:00'; repeatable.",
)
@_column("--by", "stops: fit each machine; --into then writes a file for each.")
@click.option("--failure-distribution", metavar="FAMILY", help="stops: for the life alone.")
@click.option("--repair-distribution", metavar="FAMILY", help="stops: for the repair alone.")
@_column("--failed", "failure: whether a run ended in a failure.")
@_column("--rate", "failure: the production rate of each run.")
@_column("--entry", "failure: the age at which a run was first seen.")
@dialect_options
@click.option("--plot", type=OUTPUT, help="Draw the fit against the data in this file.")
@json_option
def fit(kind: str, path: str, plot: Path | None, as_json: bool, **options: Any) -> None:
    """Fit a machine's life and repair time to a CSV or xlsx log.

    \b
    stops    one row for each stop, with two of its start, end and duration: fits both
    failure  one row for each run: fits the life
    repair   one row for each repair: fits the repair time

    Columns with usual headings are found without flags.
    """
    from stlemq_model.files.sheets import Dialect
    from stlemq_model.logs.reading.entries import Reading

    from .fit_durations import fit_durations
    from .fit_output import Output
    from .fit_stops import fit_stops

    for owner, names in _OWN_OPTIONS.items():
        if owner != kind and (given := [name for name in names if options[name]]):
            raise InputError(f"--{given[0].replace('_', '-')} belongs to 'fit {owner}'")
    protect(plot, [path, options["into"]])
    dialect = Dialect(options["encoding"], options["decimal"], options["sheet"])
    reading = Reading(options["where"], options["duration_unit"], options["skip_bad_rows"], dialect)
    output = Output.checked(options["into"], options["unit"], plot, as_json)
    if kind == "stops":
        fit_stops(path, options, reading, output)
    else:
        fit_durations(kind, path, options, reading, output)
