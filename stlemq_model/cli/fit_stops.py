"""`stlemq fit stops`."""

from typing import Any

from stlemq_model.core.errors import InputError
from stlemq_model.logs.fitting.stops import chosen_families, data_means, fit_history

from .fit_options import read_histories
from .fit_output import DEFAULT_UNIT, Output
from .fit_report import LogReport, MachineReport, report


def fit_stops(path: str, options: dict[str, Any], output: Output) -> None:
    unit, by = output.unit or DEFAULT_UNIT, options["by"]
    failure, repair = chosen_families(
        options["distribution"], options["failure_distribution"], options["repair_distribution"]
    )
    log = read_histories(path, options, unit)
    machines = {}
    for name, history in log.machines.items():
        try:
            found = fit_history(history, failure, repair)
        except InputError as error:
            if not by:
                raise
            document = data_means(history) | {"failure": None, "repair": None}
            document["warnings"] = [f"No fit: {error}"]
            machines[name] = MachineReport({}, document, "", _overview(document))
        else:
            fits, document = {"failure": found.failure, "repair": found.repair}, found.to_dict()
            machines[name] = MachineReport(fits, document, str(found), _overview(document))
    notes = [*log.notes, f"Times are in {unit}."]
    report(LogReport(unit, log.columns, log.skipped_rows, notes, log.warnings), machines, output)


def _overview(found: dict[str, Any]) -> dict[str, Any]:
    return {
        "stops": found["stops"],
        "mean life": found["mean_up_time"],
        "mean repair": found["mean_repair_time"],
        "availability": found.get("availability"),
        "life": found["failure"] and found["failure"]["distribution"],
        "repair": found["repair"] and found["repair"]["distribution"],
    }
