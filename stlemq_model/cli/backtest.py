"""`stlemq backtest`: a policy run against a log of real stops."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import stlemq_model as emq
from stlemq_model.core.errors import InputError

from .common import OUTPUT, plant_options, protect, read_plant, show, warn
from .fit_options import log_options, read_histories

if TYPE_CHECKING:
    from stlemq_model.logs.fitting.history import History, LogHistories
    from stlemq_model.studies.backtesting.result import Backtest


class _Request(NamedTuple):
    """What the flags ask of every machine."""

    changes: tuple[str, ...]
    rate: float | None
    threshold: float | None
    safety_stock: float | None
    seed: int


@click.command()
@plant_options
@click.argument("log_path", metavar="LOG")
@click.option("--rate", type=float, help="The production rate P; by default the best.")
@click.option("--threshold", type=float, help="The stock threshold S; by default the best.")
@click.option("--safety-stock", type=float, help="The restart level; by default the plant's.")
@click.option("--seed", default=0, show_default=True, help="The seed of the range's resamples.")
@click.option("--plot", type=OUTPUT, help="Draw the stock and the range in this file.")
@log_options()
def backtest(path: str, log_path: str, as_json: bool, plot: Path | None, **options: Any) -> None:
    """Run a policy against a log of stops, and give a 90% range.

    The log is read as by 'stlemq fit stops'. With --by, a machine M uses the file plant-M.toml
    that 'fit stops --by --into plant.toml' wrote, or else the plant itself.
    """
    from stlemq_model.files.plant_updates import files_beside
    from stlemq_model.studies.backtesting.study import NO_TIME_UNIT

    protect(plot, [path, log_path])
    request = _Request(*(options[name] for name in _Request._fields))
    unit = read_plant(path, request.changes).time_unit
    if unit is None:
        raise InputError(f"{path}: {NO_TIME_UNIT} at the top of the file")
    log = read_histories(log_path, options, unit)
    if options["by"]:
        results = _report_each(path, log, request, as_json)
    else:
        results = {"": _report_one(path, log, request, as_json)}
    if plot:
        pictures = files_beside(plot, log.machines) if options["by"] else {"": plot}
        for name, found in results.items():
            _draw(found, name, pictures[name])


def _run(path: str, history: "History", request: _Request) -> "Backtest":
    from stlemq_model.studies.backtesting.study import backtest_history

    plant = read_plant(path, request.changes)
    if plant.time_unit != history.unit:
        raise InputError(f"{path} must have time_unit = {history.unit!r}, like the plant given")
    policy = request.rate, request.threshold, request.safety_stock
    return backtest_history(plant, history, *policy, request.seed)


def _report_one(path: str, log: "LogHistories", request: _Request, as_json: bool) -> "Backtest":
    found = _run(path, log.machines[""], request)
    notes = log.notes + found.notes
    warn(found.warnings)  # first, so that the conclusion comes last
    if as_json:
        show(found, True, {"notes": notes, "warnings": log.warnings + found.warnings})
    else:
        show("\n".join([*notes, "", str(found)]), False)
    return found


def _report_each(
    path: str, log: "LogHistories", request: _Request, as_json: bool
) -> dict[str, "Backtest"]:
    """A machine that cannot be backtested gets a warning, and the others go on."""
    from stlemq_model.files.plant_updates import files_beside

    own_files = files_beside(Path(path), log.machines)
    results, machines, texts = {}, {}, ["\n".join(log.notes)]
    for name, history in log.machines.items():
        file = str(own_files[name]) if own_files[name].is_file() else path
        try:
            results[name] = found = _run(file, history, request)
            machines[name] = found.to_dict() | {"plant": file}
            texts.append("\n".join([f"== {name}, with {file} ==", *found.notes, "", str(found)]))
        except InputError as error:
            machines[name] = {"plant": file, "replay": None, "warnings": [f"No backtest: {error}"]}
    warnings = [f"{name}: {text}" for name, own in machines.items() for text in own["warnings"]]
    if not results:
        raise InputError("\n  ".join(["no machine can be backtested:", *warnings]))
    warn(warnings)
    document = {"machines": machines, "notes": log.notes, "warnings": log.warnings + warnings}
    show(document if as_json else "\n\n".join(texts), as_json)
    return results


def _draw(found: "Backtest", machine: str, path: Path) -> None:
    def panels(above: Any, below: Any) -> None:
        emq.plots.replayed_stock(found, ax=above).set_title(machine, parse_math=False)
        emq.plots.promise_and_replay(found, ax=below)

    emq.plots.save(panels, path, panels=2, share_x=False)
