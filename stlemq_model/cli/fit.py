"""`stlemq fit`: failure and repair times from a plant's records."""

from pathlib import Path
from typing import Any

import click

import stlemq_model as emq
from stlemq_model.core.errors import InputError

from .common import OUTPUT, dialect_options, json_option, show, warn


@click.command()
@click.argument("kind", type=click.Choice(["failure", "repair"]))
@click.argument("path", metavar="LOG")
@click.option("--distribution", metavar="FAMILY", help="By default the best by AIC.")
@click.option("--duration", metavar="COLUMN", help="The column of run or repair times.")
@click.option("--failed", metavar="COLUMN", help="The column that says if a run ended in failure.")
@click.option("--rate", metavar="COLUMN", help="The column of production rates.")
@dialect_options
@click.option("--plot", type=OUTPUT, help="Draw the fit against the data in this file.")
@json_option
def fit(
    kind: str,
    path: str,
    distribution: str | None,
    duration: str | None,
    failed: str | None,
    rate: str | None,
    plot: Path | None,
    as_json: bool,
    **dialect: Any,
) -> None:
    """Fit a failure or repair time to a CSV or xlsx log, and print it for a plant file."""
    from stlemq_model.files.logs import read_log
    from stlemq_model.files.sheets import Dialect

    if kind == "repair" and (failed or rate):
        raise InputError("--failed and --rate belong to 'fit failure'")
    columns = {"duration": duration} | (
        {"failed": failed, "rate": rate} if kind == "failure" else {}
    )
    log = read_log(path, columns, Dialect(**dialect))
    warn(log.notes)
    found = emq.fit_failure(log.durations, log.failed, log.rates, distribution)
    if as_json:
        document = {name: value for name, value in vars(found).items() if name != "sample"}
        show(document | {"warnings": log.notes + found.warnings, kind: found.to_dict()}, as_json)
    else:
        # The statistics are comments, so that the whole output can go into a plant file.
        counts = f"{len(log.durations)} rows, {found.sample.failed.sum()} {kind}s"
        lines = [f"# {line}".rstrip() for line in f"{counts}\n\n{found}".splitlines()]
        lines += ["", f"[{kind}]", f'distribution = "{found.distribution}"']
        click.echo("\n".join(lines + [f"{k} = {v:.7g}" for k, v in found.parameters.items()]))
    warn(found.warnings)
    if plot:
        emq.plots.save(lambda ax: emq.plots.fitted_survival(found, ax=ax), plot)
