"""`stlemq compare`: every solver from one start."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import click

import stlemq_model as emq
from stlemq_model.core.results import plain

from .common import (
    OUTPUT,
    check_row_file,
    emit_rows,
    json_option,
    protect,
    read_plant,
    rows_options,
    set_option,
    solver_options,
    warn,
)


@click.command()
@click.argument("paths", metavar="PLANT...", nargs=-1, required=True)
@set_option
@json_option
@click.option("--solver", "solvers", multiple=True, help="Only this one; repeatable.")
@solver_options
@rows_options
@click.option("--plot", type=OUTPUT, help="Draw a performance profile in this file.")
def compare(
    paths: tuple[str, ...],
    changes: tuple[str, ...],
    as_json: bool,
    solvers: tuple[str, ...],
    as_csv: bool,
    out: Path | None,
    plot: Path | None,
    **how: Any,
) -> None:
    """Run every solver from one start. Several plants give a summary for each solver."""
    check_row_file(out)
    protect(out, [*paths, how["settings"]])
    plants = [read_plant(path, changes) for path in paths]
    with contextlib.redirect_stdout(sys.stderr):  # a solver's log is not a result
        found = emq.compare(plants, solvers=solvers or None, **how)
    rows = [row | {"plant": paths[row["plant"]]} for row in plain(found)]
    if not emit_rows(rows, out, as_json, as_csv):
        click.echo(found)
    solved = [row for row in found if row.status == "optimal"]
    if len(plants) == 1 and solved:
        best = min(solved, key=lambda row: row.cost_rate)
        warn(emq.check(plants[0], best.rate, best.threshold).warnings)
    if plot:
        emq.plots.save(lambda ax: emq.plots.performance_profile(found, ax=ax), plot)
    click.get_current_context().exit(not solved)
