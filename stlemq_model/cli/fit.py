"""`stlemq fit`: failure and repair times from a plant's records."""

from pathlib import Path
from typing import Any, get_args

import click

from stlemq_model.core.errors import InputError
from stlemq_model.core.units import TimeUnit

from .common import OUTPUT, json_option, protect
from .fit_options import UNIT, column_option, log_options

# The options that belong to one kind of log alone.
_OWN_OPTIONS = {
    "stops": (
        *("start", "end", "date", "end_date", "dates", "planned", "down", "idle", "shifts"),
        *("failure_distribution", "repair_distribution"),
    ),
    "failure": ("failed", "rate", "entry"),
}
# A log of the times of failures is read like one of stops, and has no runs.
_WITH_TIME = "date", "dates", "planned", "shifts"
_NOT_WITH_TIME = "duration", "failed", "rate", "entry"


@click.command()
@click.argument("kind", type=click.Choice(["stops", "failure", "repair"]))
@click.argument("path", metavar="LOG")
@click.option("--into", metavar="PLANT", help="Put the fit in this plant file, keeping the rest.")
@click.option(
    "--unit",
    type=UNIT,
    metavar="UNIT",
    help=f"Of the results: {', '.join(get_args(TimeUnit))}. By default the plant's time_unit.",
)
@click.option(
    "--distribution",
    metavar="FAMILY",
    help="By default the best by AIC. 'observed' keeps the mean life and the shape of the "
    "repair times, and 'empirical' keeps every repair time.",
)
@log_options(tag="stops")
@click.option("--failure-distribution", metavar="FAMILY", help="stops: for the life alone.")
@click.option("--repair-distribution", metavar="FAMILY", help="stops: for the repair alone.")
@column_option("--failed", "failure: whether a run ended in a failure.")
@column_option("--rate", "failure: the production rate of each run.")
@column_option("--entry", "failure: the age at which a run was first seen.")
@click.option("--plot", type=OUTPUT, help="Draw the fit against the data in this file.")
@json_option
def fit(kind: str, path: str, plot: Path | None, as_json: bool, **options: Any) -> None:
    """Fit a machine's life and repair time to a CSV or xlsx log.

    \b
    stops    one row for each stop, with two of its start, end and duration: fits both
             or for each state of the machine, with --down
    failure  one row for each run, or with --time for each failure: fits the life
    repair   one row for each repair: fits the repair time

    Columns with usual headings are found without flags.
    """
    from .fit_durations import fit_durations
    from .fit_output import Output
    from .fit_stops import fit_stops

    _check_flags(kind, {name for name, value in options.items() if value})
    protect(plot, [path, options["into"]])
    output = Output.checked(options["into"], options["unit"], plot, as_json)
    if kind == "stops":
        fit_stops(path, options, output)
    else:
        fit_durations(kind, path, options, output)


def _check_flags(kind: str, given: set[str]) -> None:
    if kind == "repair" and "time" in given:
        raise InputError("--time belongs to 'fit failure' and 'fit stops'")
    if kind == "failure" and "time" in given:
        if clashing := [name for name in _NOT_WITH_TIME if name in given]:
            raise InputError(
                f"--{clashing[0]} is for a log of runs, and --time for one of failures"
            )
        given = given - set(_WITH_TIME)
    for owner, names in _OWN_OPTIONS.items():
        if owner != kind and (foreign := [name for name in names if name in given]):
            also = " and to 'fit failure --time'" * (foreign[0] in _WITH_TIME)
            raise InputError(f"--{foreign[0].replace('_', '-')} belongs to 'fit {owner}'{also}")
