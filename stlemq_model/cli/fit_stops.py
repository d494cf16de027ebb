"""`stlemq fit stops`."""

from pathlib import Path
from typing import Any

import stlemq_model as emq
from stlemq_model.core.errors import InputError
from stlemq_model.core.results import tabulate
from stlemq_model.files.plant_updates import Tables, files_beside
from stlemq_model.logs.fitting.history import History, LogHistories
from stlemq_model.logs.fitting.stops import StopsFit, chosen_families, data_means, fit_history

from .common import show, warn
from .fit_options import read_histories
from .fit_output import DEFAULT_UNIT, Output, as_toml


def fit_stops(path: str, options: dict[str, Any], output: Output) -> None:
    unit, by = output.unit or DEFAULT_UNIT, options["by"]
    failure, repair = chosen_families(
        options["distribution"], options["failure_distribution"], options["repair_distribution"]
    )
    log = read_histories(path, options, unit)

    fits: dict[str, StopsFit] = {}
    unfitted: dict[str, dict[str, Any]] = {}
    for name, history in log.machines.items():
        try:
            fits[name] = fit_history(history, failure, repair)
        except InputError as error:
            if not by:
                raise
            unfitted[name] = _without_fit(history, error)
    if not fits:
        reasons = (f"\n  {name}: {found['warnings'][0]}" for name, found in unfitted.items())
        raise InputError(f"no machine can be fitted:{''.join(reasons)}")

    if by:
        _report_each(log, fits, unfitted, unit, output)
    else:
        _report_one(log, fits[""], output)
    if output.plot:
        pictures = files_beside(output.plot, log.machines) if by else {"": output.plot}
        for name, found in fits.items():
            _draw(found, name, pictures[name])


def _without_fit(history: History, error: InputError) -> dict[str, Any]:
    return data_means(history) | {"failure": None, "repair": None, "warnings": [f"No fit: {error}"]}


def _tables(found: StopsFit) -> Tables:
    return {"failure": found.failure.to_dict(), "repair": found.repair.to_dict()}


def _reading(log: LogHistories) -> dict[str, Any]:
    return {"columns": log.columns, "skipped_rows": log.skipped_rows}


def _report_one(log: LogHistories, found: StopsFit, output: Output) -> None:
    stored = output.store(_tables(found))
    warnings = log.warnings + found.warnings + output.warnings
    if output.as_json:
        notes = log.notes + found.notes
        show(found.to_dict() | _reading(log) | {"notes": notes, "warnings": warnings}, True)
    else:
        remarks = [*log.notes, f"Times are in {found.unit}.", str(found)]
        text = "\n".join([*remarks, "", *stored]) if stored else as_toml(remarks, _tables(found))
        show(text, False)
    warn(warnings)


def _report_each(
    log: LogHistories,
    fits: dict[str, StopsFit],
    unfitted: dict[str, dict[str, Any]],
    unit: str,
    output: Output,
) -> None:
    tables = {name: _tables(found) for name, found in fits.items()}
    files = output.store_each(tables, list(log.machines))
    machines = {name: unfitted.get(name) or fits[name].to_dict() for name in log.machines}
    for name, file in files.items():
        machines[name]["file"] = str(file)
    own = [f"{name}: {text}" for name, found in machines.items() for text in found["warnings"]]
    warnings = log.warnings + own + output.warnings
    if output.as_json:
        document = {"machines": machines, "unit": unit, **_reading(log), "notes": log.notes}
        show(document | {"warnings": warnings}, True)
    else:
        heading = [*log.notes, f"Times are in {unit}."]
        overview = [tabulate([_overview(name, found) for name, found in machines.items()])]
        details = {name: [f"== {name} ==", str(found)] for name, found in fits.items()}
        if files:
            written = [f"Wrote {file} for {name}." for name, file in files.items()]
            parts = ["\n".join(part) for part in (heading, *details.values(), overview, written)]
        else:
            each = [as_toml(remarks, tables[name], name) for name, remarks in details.items()]
            parts = [as_toml(heading, {}), *each, as_toml(overview, {})]
        show("\n\n".join(parts), False)
    warn(warnings)


def _overview(name: str, found: dict[str, Any]) -> dict[str, Any]:
    return {
        "machine": name,
        "stops": found["stops"],
        "mean life": found["mean_up_time"],
        "mean repair": found["mean_repair_time"],
        "availability": found.get("availability"),
        "life": found["failure"] and found["failure"]["distribution"],
        "repair": found["repair"] and found["repair"]["distribution"],
    }


def _draw(found: StopsFit, machine: str, path: Path) -> None:
    def panels(*axes: Any) -> None:
        for ax, fit, title in zip(
            axes, (found.failure, found.repair), ("life", "repair"), strict=True
        ):
            emq.plots.fitted_survival(fit, unit=found.unit, ax=ax)
            ax.set_title(f"{machine} {title}".strip(), parse_math=False)

    emq.plots.save(panels, path, panels=2, share_x=False)
