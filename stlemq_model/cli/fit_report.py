"""What `stlemq fit` prints, stores and draws, for one machine or for each."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings

import stlemq_model as emq
from stlemq_model.core.errors import InputError
from stlemq_model.core.results import tabulate
from stlemq_model.files.plant_updates import Tables, files_beside
from stlemq_model.logs.fitting import Fit

from .common import show, warn
from .fit_output import Output, as_toml


class LogReport(NamedTuple):
    """How a log was read."""

    unit: str | None
    columns: dict[str, str]
    skipped_rows: list[int]
    notes: list[str]
    warnings: list[str]

    def document(self, notes: Iterable[str], warnings: list[str]) -> dict[str, Any]:
        return self._replace(notes=[*self.notes, *notes], warnings=warnings)._asdict()


class MachineReport(NamedTuple):
    """What was found for one machine."""

    fits: dict[str, Fit]  # by their key in a plant; empty if the data allow none
    document: dict[str, Any]  # for --json, with its "warnings"
    text: str
    overview: dict[str, Any]  # its row in the table of all machines

    @property
    def tables(self) -> Tables:
        return {key: fit.to_dict() for key, fit in self.fits.items()}


def report(log: LogReport, machines: dict[str, MachineReport], output: Output) -> None:
    """`machines` has one, named "", unless the log was split by a column."""
    fitted = {name: found for name, found in machines.items() if found.fits}
    if not fitted:
        reasons = (f"\n  {name}: {own.document['warnings'][0]}" for name, own in machines.items())
        raise InputError(f"no machine can be fitted:{''.join(reasons)}")
    if "" in machines:
        _report_one(log, machines[""], output)
    else:
        _report_each(log, machines, output)
    if output.plot:
        pictures = {"": output.plot} if "" in machines else files_beside(output.plot, machines)
        for name, found in fitted.items():
            _draw(found.fits, name, log.unit, pictures[name])


def _report_one(log: LogReport, found: MachineReport, output: Output) -> None:
    stored = output.store(found.tables)
    warnings = log.warnings + found.document["warnings"] + output.warnings
    if output.as_json:
        show(found.document | log.document(found.document.get("notes", ()), warnings), True)
    else:
        remarks = [*log.notes, found.text]
        show(
            "\n".join([*remarks, "", *stored]) if stored else as_toml(remarks, found.tables), False
        )
    warn(warnings)


def _report_each(log: LogReport, machines: dict[str, MachineReport], output: Output) -> None:
    tables = {name: found.tables for name, found in machines.items() if found.fits}
    files = output.store_each(tables, list(machines))
    documents = {name: found.document for name, found in machines.items()}
    for name, file in files.items():
        documents[name]["file"] = str(file)
    own = [f"{name}: {text}" for name, found in documents.items() for text in found["warnings"]]
    warnings = log.warnings + own + output.warnings
    if output.as_json:
        show({"machines": documents} | log.document((), warnings), True)
    else:
        rows = [{"machine": name, **found.overview} for name, found in machines.items()]
        overview = [tabulate(rows)]
        details = {name: [f"== {name} ==", machines[name].text] for name in tables}
        if files:
            written = [f"Wrote {file} for {name}." for name, file in files.items()]
            parts = ["\n".join(part) for part in (log.notes, *details.values(), overview, written)]
        else:
            each = [as_toml(remarks, tables[name], name) for name, remarks in details.items()]
            parts = [as_toml(log.notes, {}), *each, as_toml(overview, {})]
        show("\n\n".join(parts), False)
    warn(warnings)


def _draw(fits: dict[str, Fit], machine: str, unit: str | None, path: Path) -> None:
    def panels(*axes: Any) -> None:
        for ax, (key, fit) in zip(axes, fits.items(), strict=True):
            emq.plots.fitted_survival(fit, unit=unit, ax=ax)
            title = "life" if key == "failure" else key
            ax.set_title(f"{machine} {title}".strip(), parse_math=False)

    with catch_warnings(record=True, action="always") as caught:
        emq.plots.save(panels, path, panels=len(fits), share_x=False)
    if any("missing from" in str(warning.message) for warning in caught):
        warn([f"{path}: the font lacks some letters of {machine!r}."])
