"""`stlemq sweep`: many variations of a plant."""

import contextlib
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import stlemq_model as emq
from stlemq_model.core.errors import InputError, missing_extra
from stlemq_model.core.progress import progress
from stlemq_model.core.results import tabulate

from .common import (
    OUTPUT,
    check_row_file,
    dialect_options,
    emit_rows,
    plant_options,
    protect,
    read_plant,
    rows_options,
    show,
    warn,
)

if TYPE_CHECKING:
    from stlemq_model.files.scenarios import Scenario

_WINDOW = 20_000  # plants made at once, so that rows start to come in a second or two
_MAIN = ("rate", "threshold", "cost_rate")
_STOCK = ("cycle_length", "mean_stock", "mean_backlog")
_SERVICE = ("failure_probability", "fill_rate", "utilization")
_PRICE = "fill_rate_multiplier"


@click.command()
@plant_options
@click.option(
    "--vary",
    multiple=True,
    metavar="PATH=VALUES",
    help="a,b,c or first:last:count or first:last:count:log. Repeat it for a grid.",
)
@click.option("--scenarios", "table", metavar="FILE", help="CSV or xlsx, one scenario a row.")
@click.option("--keep", multiple=True, metavar="COLUMN", help="Carry this column along as a label.")
@dialect_options
@rows_options
@click.option("--plot", type=OUTPUT, help="Draw a one-parameter sweep in this file.")
@click.option("--jobs", type=click.IntRange(1, 512), default=1, help="Processes to use.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
def sweep(
    path: str,
    changes: tuple[str, ...],
    as_json: bool,
    vary: tuple[str, ...],
    table: str | None,
    keep: tuple[str, ...],
    as_csv: bool,
    out: Path | None,
    plot: Path | None,
    jobs: int,
    scheduler: str | None,
    **dialect: Any,
) -> None:
    """Solve many variations of a plant. Ctrl-C keeps the rows that are finished."""
    check_row_file(out)
    protect(out, [path, table])
    base = read_plant(path, changes)
    scenarios = _scenarios(base, vary, table, keep, dialect)
    parameter = _parameter_to_plot(scenarios) if plot else ""

    rows, solutions = {}, {}
    with contextlib.suppress(KeyboardInterrupt), _executor(jobs, scheduler) as executor:
        for i, solution in _solutions(base, scenarios, executor):
            rows[i] = _row(scenarios[i].shown, solution)
            if plot and solution.status == "optimal" and scenarios[i].changes:
                solutions[i] = solution
    ordered = [rows[i] for i in sorted(rows)]
    if not emit_rows(ordered, out, as_json, as_csv) and ordered and not out:
        _show_table(ordered, inputs=len(scenarios[0].shown))
    _report(rows)
    if len(rows) < len(scenarios):
        click.echo(f"Interrupted: kept {len(rows)} of {len(scenarios)} rows.", err=True)
        click.get_current_context().exit(130)
    if plot and solutions:
        values = [scenarios[i].changes[parameter] for i in solutions]
        log = any(spec.strip().endswith(":log") for spec in vary) or None
        _draw(plot, parameter, values, list(solutions.values()), log)
    click.get_current_context().exit(all(row["status"] != "optimal" for row in ordered))


def _scenarios(
    base: "emq.Plant",
    vary: tuple[str, ...],
    table: str | None,
    keep: tuple[str, ...],
    dialect: dict[str, Any],
) -> list["Scenario"]:
    from stlemq_model.files.scenarios import grid, read_scenarios
    from stlemq_model.files.sheets import Dialect

    if bool(vary) == bool(table):
        raise InputError("give either --vary or --scenarios")
    if not table:
        return grid(base, vary)
    scenarios, notes = read_scenarios(table, base, keep, Dialect(**dialect))
    warn(notes)
    return scenarios


def _parameter_to_plot(scenarios: list["Scenario"]) -> str:
    varied = {name for scenario in scenarios for name in scenario.changes}
    if len(varied) != 1:
        raise InputError(f"--plot needs a sweep of one parameter, and this has {len(varied)}")
    import_module("stlemq_model.plots")  # find out now if Matplotlib is missing
    return varied.pop()


def _solutions(
    base: "emq.Plant", scenarios: list["Scenario"], executor: Executor | None
) -> Iterator[tuple[int, "emq.Solution"]]:
    """Each scenario's position and solution, as they are finished."""
    from stlemq_model.studies.sweep import solved_batches

    done = 0
    with progress() as report:
        for first in range(0, len(scenarios), _WINDOW):
            plants = [scenario.plant(base) for scenario in scenarios[first : first + _WINDOW]]
            for batch in solved_batches(plants, executor, report, checked=True):
                yield from ((first + k, solution) for k, solution in batch.items())
                done += len(batch)
                report(f"Solved {done:,} of {len(scenarios):,} scenarios")


def _row(given: dict[str, Any], solution: "emq.Solution") -> dict[str, Any]:
    figures = {name: getattr(solution.evaluation, name, None) for name in _MAIN + _STOCK + _SERVICE}
    warnings = " ".join(solution.warnings) if solution.status == "optimal" else ""
    found = {
        "status": solution.status,
        **figures,
        "message": solution.message,
        "warnings": warnings,
        "safety_stock": getattr(solution.evaluation, "safety_stock", None),
        _PRICE: solution.multipliers.get("min_fill_rate"),
    }
    return {f"input {name}" if name in found else name: v for name, v in given.items()} | found


def _show_table(rows: list[dict[str, Any]], inputs: int) -> None:
    """The main columns, after those of the scenario, which are the first `inputs`."""
    optional = [name for name in ("safety_stock", _PRICE) if any(row[name] for row in rows)]
    shown = [*list(rows[0])[:inputs], "status", *_MAIN, "fill_rate", *optional]
    show(tabulate([{name: row[name] for name in shown} for row in rows]), as_json=False)


def _draw(
    path: Path, parameter: str, values: list[Any], solutions: list["emq.Solution"], log: bool | None
) -> None:
    figures = list(_MAIN)
    if any(solution.safety_stock for solution in solutions):
        figures.insert(2, "safety_stock")

    def panels(*axes: Any) -> None:
        for ax, figure in zip(axes, figures, strict=True):
            emq.plots.sweep(parameter, values, solutions, figure=figure, log=log, ax=ax)

    emq.plots.save(panels, path, panels=len(figures))


def _report(rows: dict[int, dict[str, Any]]) -> None:
    """Say on standard error what a reader of the results alone might miss."""
    bad = sorted(i for i, row in rows.items() if row["status"] != "optimal")
    warn(f"Scenario {i + 1}: {rows[i]['message']}" for i in bad[:10])
    if bad:
        warn([f"{len(bad)} of {len(rows)} scenarios have no optimum; see their message column."])
    if flagged := sorted(i for i, row in rows.items() if row["warnings"]):
        count = (
            f"{len(flagged)} of {len(rows)} scenarios have warnings, listed in CSV or JSON output"
        )
        warn([f"{count}. Scenario {flagged[0] + 1}: {rows[flagged[0]]['warnings']}"])


@contextlib.contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[Any]:
    if scheduler and jobs > 1:
        raise InputError("give either --jobs or --scheduler")
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise missing_extra("dask[distributed]", "dask") from None
        try:
            client = Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: cannot connect: {error}") from None
        with client:
            yield client
    elif jobs > 1:
        # Ctrl-C reaches the workers too; only this process should act on it.
        deaf = signal.SIGINT, signal.SIG_IGN
        pool = ProcessPoolExecutor(jobs, get_context("spawn"), signal.signal, deaf)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None
