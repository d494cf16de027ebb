"""`stlemq compare`: every solver from one start."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from stlemq_model.studies.comparison import Trial


@click.command()
@click.argument("paths", metavar="PLANT...", nargs=-1, required=True)
@set_option
@json_option
@click.option("--solver", "solvers", multiple=True, help="Only this one; repeatable.")
@solver_options
@rows_options
@click.option(
    "--plot", type=OUTPUT, help="Draw the solvers' paths here; for several plants, a profile."
)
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
    from stlemq_model.studies.comparison import Comparison, run_trials

    check_row_file(out)
    protect(out, [*paths, how["settings"]])
    plants = [read_plant(path, changes) for path in paths]
    with contextlib.redirect_stdout(sys.stderr):  # a solver's log is not a result
        trials = list(run_trials(plants, solvers or None, **how))
    found = Comparison(row for trial in trials for row in trial.rows)
    rows = [row | {"plant": paths[row["plant"]]} for row in plain(found)]
    if not emit_rows(rows, out, as_json, as_csv):
        click.echo(found)
    solved = [row for row in found if row.status == "optimal"]
    if len(plants) == 1 and solved:
        best = min(solved, key=lambda row: row.cost_rate)
        checked = emq.check(plants[0], best.rate, best.threshold, safety_stock=best.safety_stock)
        warn(checked.warnings)
    if plot and len(plants) == 1:
        _draw_one(plants[0], trials[0], plot)
    elif plot:
        emq.plots.save(lambda ax: emq.plots.performance_profile(found, ax=ax), plot)
    click.get_current_context().exit(not solved)


def _draw_one(plant: "emq.Plant", trial: "Trial", path: Path) -> None:
    from stlemq_model.plots.solvers import solve_times
    from stlemq_model.studies.comparison import Comparison

    def panels(above: Any, below: Any) -> None:
        ran = [solution for solution in trial.solutions if solution.evaluation]
        emq.plots.cost_contour(plant, ran, start=trial.start, ax=above)
        solve_times(Comparison(trial.rows), below)

    emq.plots.save(panels, path, panels=2, share_x=False)
