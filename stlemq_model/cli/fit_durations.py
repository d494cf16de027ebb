"""`stlemq fit failure` and `stlemq fit repair`."""

from typing import Any

import stlemq_model as emq
from stlemq_model.logs.fitting import Fit
from stlemq_model.logs.fitting.fits import data_mean_of
from stlemq_model.logs.reading.durations import read_durations
from stlemq_model.logs.reading.entries import ReadOptions

from .common import show, warn
from .fit_output import Output, as_toml


def fit_durations(
    kind: str, path: str, options: dict[str, Any], reading: ReadOptions, output: Output
) -> None:
    named = {role: options[role] for role in ("duration", "failed", "rate", "entry")}
    log = read_durations(
        path, "life" if kind == "failure" else "repair", named, output.unit, reading
    )
    warn(log.notes)
    family = options["distribution"]
    if kind == "failure":
        found = emq.fit_failure(log.durations, log.failed, log.rates, family, entry=log.entry)
    else:
        found = emq.fit_repair(log.durations, family)
    tables = {kind: found.to_dict()}
    stored = output.store(tables)
    warnings = log.notes + found.warnings + output.warnings

    data_mean = data_mean_of(found)
    if output.as_json:
        document = {name: value for name, value in vars(found).items() if name != "sample"}
        document |= {"warnings": warnings, **tables, "unit": log.unit, "columns": log.columns}
        document |= {"rows": len(log.durations), "skipped_rows": log.skipped_rows}
        show(document | {"mean": found.mean, "data_mean": data_mean, "notes": log.account}, True)
    else:
        counts = f"{len(log.durations)} rows, {found.sample.failed.sum()} {kind}s"
        remarks = [counts, *log.account, _means(found, data_mean), "", str(found)]
        show("\n".join([*remarks, "", *stored]) if stored else as_toml(remarks, tables), False)
    warn(warnings)
    if output.plot:
        emq.plots.save(
            lambda ax: emq.plots.fitted_survival(found, unit=log.unit, ax=ax), output.plot
        )


def _means(found: Fit, data_mean: float | None) -> str:
    fitted = f"The fit's mean is {found.mean:.6g}"
    seen = "" if data_mean is None else f", and the data's {data_mean:.6g}"
    return f"{fitted}{seen}{' at the reference rate' * ('reference_rate' in found.parameters)}."
