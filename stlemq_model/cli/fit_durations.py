"""`stlemq fit failure` and `stlemq fit repair`."""

from typing import Any

import stlemq_model as emq
from stlemq_model.core.errors import InputError
from stlemq_model.logs.fitting import Fit
from stlemq_model.logs.fitting.failure_times import lives_between_failures
from stlemq_model.logs.fitting.fits import data_mean_of, require_families
from stlemq_model.logs.reading.durations import DurationLog, read_durations

from .common import warn
from .fit_options import read_options, read_stop_log
from .fit_output import DEFAULT_UNIT, Output
from .fit_report import LogReport, MachineReport, report


def fit_durations(kind: str, path: str, options: dict[str, Any], output: Output) -> None:
    require_families(**{kind: options["distribution"]})
    log = _read(kind, path, options, output.unit)
    warn(log.notes)
    machines = {}
    for name, rows in log.machines.items():
        try:
            found = _fit(kind, log, rows, options["distribution"])
        except InputError as error:
            if not options["by"]:
                raise
            document = {"rows": len(rows), kind: None, "warnings": [f"No fit: {error}"]}
            machines[name] = MachineReport({}, document, "", _overview(document))
        else:
            machines[name] = _fitted(kind, found, "lives" if options["time"] else "rows")
    how_read = LogReport(log.unit, log.columns, log.skipped_rows, log.account, log.notes)
    report(how_read, machines, output)


def _read(kind: str, path: str, options: dict[str, Any], unit: str | None) -> DurationLog:
    if options["time"]:
        unit = unit or DEFAULT_UNIT
        return lives_between_failures(*read_stop_log(path, options, unit), unit)
    named = {role: options[role] for role in ("duration", "failed", "rate", "entry")}
    how = read_options(options)
    return read_durations(path, "life" if kind == "failure" else "repair", named, unit, how)


def _fit(kind: str, log: DurationLog, rows: list[int], family: str | None) -> Fit:
    def own(values: list[Any] | None) -> Any:
        return None if values is None else [values[row] for row in rows]

    if kind == "repair":
        return emq.fit_repair(own(log.durations), family)
    durations, failed, rates = own(log.durations), own(log.failed), own(log.rates)
    return emq.fit_failure(durations, failed, rates, family, entry=own(log.entry))


def _fitted(kind: str, found: Fit, noun: str) -> MachineReport:
    count, data_mean = len(found.sample.durations), data_mean_of(found)
    document = {name: value for name, value in vars(found).items() if name != "sample"}
    document |= {kind: found.to_dict(), "rows": count, "mean": found.mean, "data_mean": data_mean}
    counts = f"{count} {noun}, {found.sample.failed.sum()} {kind}s"
    text = "\n".join([counts, _means(found, data_mean), "", str(found)])
    return MachineReport({kind: found}, document, text, _overview(document))


def _overview(found: dict[str, Any]) -> dict[str, Any]:
    return {
        "times": found["rows"],
        "data's mean": found.get("data_mean"),
        "fit's mean": found.get("mean"),
        "family": found.get("distribution"),
    }


def _means(found: Fit, data_mean: float | None) -> str:
    fitted = f"The fit's mean is {found.mean:.6g}"
    seen = "" if data_mean is None else f", and the data's {data_mean:.6g}"
    return f"{fitted}{seen}{' at the reference rate' * ('reference_rate' in found.parameters)}."
