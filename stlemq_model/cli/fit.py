"""`stlemq fit`: failure and repair times from a plant's records."""

from pathlib import Path
from typing import Any, get_args

import click

from stlemq_model.core.errors import InputError
from stlemq_model.core.units import TimeUnit

from .common import OUTPUT, json_option, protect
from .fit_options import UNIT, column_option, log_options, read_options

# The options that belong to one kind of log alone.
_OWN_OPTIONS = {
    "stops": (
        *("start", "end", "date", "end_date", "dates", "planned", "shifts", "by"),
        *("failure_distribution", "repair_distribution"),
    ),
    "failure": ("failed", "rate", "entry"),
}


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
    failure  one row for each run: fits the life
    repair   one row for each repair: fits the repair time

    Columns with usual headings are found without flags.
    """
    from .fit_durations import fit_durations
    from .fit_output import Output
    from .fit_stops import fit_stops

    for owner, names in _OWN_OPTIONS.items():
        if owner != kind and (given := [name for name in names if options[name]]):
            raise InputError(f"--{given[0].replace('_', '-')} belongs to 'fit {owner}'")
    protect(plot, [path, options["into"]])
    output = Output.checked(options["into"], options["unit"], plot, as_json)
    if kind == "stops":
        fit_stops(path, options, output)
    else:
        fit_durations(kind, path, options, read_options(options), output)
