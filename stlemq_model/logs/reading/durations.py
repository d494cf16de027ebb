"""Logs with one row for each run, or for each repair."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stlemq_model.core.errors import InputError, brief
from stlemq_model.files.sheets import plain_name
from stlemq_model.files.text import FileName

from .columns import Column, Columns, length_score, open_log
from .conditions import column_names
from .entries import Entries, Number, ReadOptions
from .headings import UNIT_SECONDS, Kind, read_heading, unit_per
from .lengths import Length
from .row_kinds import RowKinds, label_columns, machine_name, machine_positions
from .totals import totals_among_lengths

HEADINGS = {
    "failed": {"failed", "failure", "status", "event"},
    "censored": {"censored"},
    "rate": {"rate", "productionrate", "speed"},
    "entry": {"entry", "entryage", "entrytime", "ageatentry", "startage", "truncation"},
}
_YES = {"1", "1.0", "1,0", "yes", "y", "true", "t"}
_NO = {"0", "0.0", "0,0", "no", "n", "false", "f"}
_FAILED = {"failed", "failure"}
_SURVIVED = {"censored", "suspended", "suspension"}


@dataclass(frozen=True)
class DurationLog:
    durations: list[float]
    failed: list[bool] | None
    rates: list[float] | None
    entry: list[float] | None
    unit: str | None  # of all these; None if nothing says
    columns: dict[str, str]  # headings by role
    account: list[str]  # how the file was read
    skipped_rows: list[int]
    notes: list[str]
    machines: dict[str, list[int]]  # indices into the lists; one, named "", without --by


def read_durations(
    path: FileName, kind: Kind, named: dict[str, str | None], unit: str | None, how: ReadOptions
) -> DurationLog:
    """Read lives or repair times, in `unit` or else in the log's own.

    `named` has the user's headings by role: "duration", and for lives "failed", "rate", "entry".
    """

    def usual(text: str) -> bool:
        is_extra = kind == "life" and any(_has_role(text, role) for role in HEADINGS)
        return is_extra or bool(read_heading(text).as_length(kind))

    headings = [*named.values(), how.by, *column_names(how.where)]
    columns = open_log(path, usual, headings, how.dialect)
    machine = columns.named(how.by, "--by") if how.by else None
    found = _extra_columns(columns.without([machine]), named) if kind == "life" else {}
    times = _duration_column(columns.without(found.values()), kind, named.get("duration"))
    units = columns.units_of(times)
    needed = [times, units, machine, *found.values()]
    labels = label_columns(columns.without(needed)) if kind == "repair" else []
    entries = Entries(columns, needed, how, labels)
    number = entries.number_reader([times, found.get("rate"), found.get("entry")])

    lengths = entries.lengths(times, units, number)
    entries.leave_out_totals(totals_among_lengths(entries, lengths))
    lengths = {i: lengths[i] for i in entries.used if i in lengths}
    own_units = {length.unit for length in lengths.values() if length.unit}
    if not own_units and unit:
        entries.notes.append(
            f"Column {times.name!r} names no unit, so its numbers were taken as {unit}; "
            "--duration-unit names another."
        )
    if not unit and own_units:
        unit = min(own_units) if len(own_units) == 1 else "hours"
    durations = _converted(entries, times, lengths, unit, bool(own_units))
    for position, value in durations.items():
        if not 0 < value < math.inf:
            cell = brief(entries.cells[times.index][position])
            entries.complain(position, times, f"{cell} must be a finite number greater than 0")

    failed = _failed(entries, found)
    rates = _rates(entries, found["rate"], number, unit, own_units) if "rate" in found else None
    ages = None
    if "entry" in found:
        ages = _entry_ages(entries, found["entry"], number, lengths, durations, unit)
    names = entries.read(machine, machine_name) if machine else {}
    skipped = entries.settle()
    kinds = RowKinds(entries, labels, entries.used)
    entries.notes += kinds.no_stops("repair", entries.chosen_by, with_states=False)
    in_use, by_machine = np.array(entries.used), machine_positions(entries, names)
    machines = {name: np.searchsorted(in_use, own).tolist() for name, own in by_machine.items()}
    if kind == "life":
        entries.notes += _missing_columns(columns, found, times)

    def used(values: dict[int, Any] | None) -> Any:
        return None if values is None else [values[position] for position in entries.used]

    roles = {"duration": times, **found, "machine": machine}
    used_headings = {role: column.name for role, column in roles.items() if column}
    account = [
        "Columns: " + ", ".join(f"{role} = {name!r}" for role, name in used_headings.items()) + ".",
        _unit_line(own_units, unit),
        entries.account(),
        *kinds.account("taken for repairs"),
    ]
    return DurationLog(
        durations=used(durations),
        failed=used(failed),
        rates=used(rates),
        entry=used(ages),
        unit=unit,
        columns=used_headings,
        account=account,
        skipped_rows=skipped,
        notes=list(dict.fromkeys(entries.notes)),
        machines=machines,
    )


def _has_role(text: str, role: str) -> bool:
    heading = read_heading(text)
    name = plain_name(text).removesuffix(heading.unit_word or "") if role == "entry" else None
    if role == "rate" and unit_per(text):
        name = plain_name(text.casefold().partition("per")[0])
    return bool({plain_name(text), name} & HEADINGS[role])


def _extra_columns(columns: Columns, named: dict[str, str | None]) -> dict[str, Column]:
    """The columns that a log of runs may have beside its durations."""
    found = {}
    for role in HEADINGS:
        if name := named.get(role):
            found[role] = columns.named(name, f"--{role}")
        elif role != "censored" or "failed" not in found:

            def score(column: Column, role: str = role) -> bool:
                is_age = column.content in ("number", "length") or column.heading.unit is not None
                return _has_role(column.name, role) and (role != "entry" or is_age)

            if column := columns.without(found.values()).best(score, role):
                found[role] = column
    return found


def _duration_column(columns: Columns, kind: Kind, name: str | None) -> Column:
    sheet = columns.sheet
    other: Kind = "repair" if kind == "life" else "life"
    if name:
        column = columns.named(name, "--duration")
        if column.heading.kind == other:
            sheet.notes.append(
                f"Column {column.name!r} was fitted as a {kind}, against its heading."
            )
        return column
    if found := columns.length(kind):
        for column in columns.without([found]).all:
            if length_score(column, kind) and plain_name(column.name) == "duration":
                sheet.notes.append(
                    f"Column {found.name!r} was fitted, and not {column.name!r}; "
                    "--duration names another."
                )
        return found
    wrong = [column.name for column in columns.all if length_score(column, other)]
    if wrong and kind == "life":
        problem = (
            f"{wrong[0]!r} holds the lengths of stops, which are not lives. For a log of stops, "
            "'stlemq fit stops' finds the lives between them"
        )
    elif wrong:
        problem = f"{wrong[0]!r} holds the lengths of runs, which are not repair times"
    else:
        problem = "no column is headed 'duration'"
        if any(column.heading.as_edge("start") for column in columns.all):
            problem += "; for start and end times use 'stlemq fit stops'"
        elif kind == "life" and any(c.content in ("timestamp", "day") for c in columns.all):
            problem += "; if each row is a failure, name the column of their times with --time"
    raise InputError(
        f"{sheet.path}: {problem}. --duration names the column of times. {sheet.contents()}"
    )


def _converted(
    entries: Entries, column: Column, lengths: dict[int, Length], unit: str | None, some_say: bool
) -> dict[int, float]:
    values = {}
    for position, length in lengths.items():
        if some_say and not length.unit:
            problem = f"{length.value:g} has no unit, unlike other rows; see --duration-unit"
            entries.complain(position, column, problem)
        values[position] = length.to(unit) if unit and length.unit else length.value
    return values


def _failed(entries: Entries, found: dict[str, Column]) -> dict[int, bool] | None:
    yes_is_failure = "failed" in found

    def read(cell: Any) -> bool:
        word = str(cell).casefold()
        if word in _FAILED | _SURVIVED:
            return word in _FAILED
        if word not in _YES | _NO:
            raise ValueError(f"{brief(cell)} must be yes or no, true or false, 1 or 0")
        return (word in _YES) == yes_is_failure

    column = found.get("failed") or found.get("censored")
    return entries.read(column, read) if column else None


def _rates(
    entries: Entries,
    column: Column,
    number: Number,
    unit: str | None,
    own_units: set[str],
) -> dict[int, float]:
    """Rates per `unit`, since the reference rate goes into the same plant as the life."""
    per = unit_per(column.name) or unit_per(column.below)
    factor = UNIT_SECONDS[unit] / UNIT_SECONDS[per] if unit and per else 1.0
    if factor != 1:
        entries.notes.append(f"Column {column.name!r} was converted to a rate in {unit}.")
    elif per and not unit:
        entries.notes.append(f"Column {column.name!r} is a rate in {per}; the plant must be too.")
    elif not per and own_units - {unit}:
        entries.notes.append(
            f"Column {column.name!r} was not converted, so it must be a rate in {unit} already. "
            "If it is not, add its unit to the heading, as in (pieces/h)."
        )

    def read(cell: Any) -> float:
        if not 0 < (value := number(cell)) < math.inf:
            raise ValueError(f"{brief(cell)} must be a finite number greater than 0")
        return value * factor

    return entries.read(column, read)


def _entry_ages(
    entries: Entries,
    column: Column,
    number: Number,
    lengths: dict[int, Length],
    durations: dict[int, float],
    unit: str | None,
) -> dict[int, float]:
    """The ages at which runs were first seen. A bare one has the unit of its row's duration."""
    ages = {}
    for position, age in entries.lengths(column, None, number, use_flag=False).items():
        if position in lengths:
            age = age._replace(unit=age.unit or lengths[position].unit)
            ages[position] = age.to(unit) if unit and age.unit else age.value
            if not 0 <= ages[position] < durations[position]:
                rule = "must be at least 0, and less than the age at which the run ended"
                entries.complain(position, column, f"{age.value:g} {rule}")
    return ages


def _missing_columns(columns: Columns, found: dict[str, Column], times: Column) -> list[str]:
    path, notes = columns.sheet.path, []
    if not found.keys() & {"failed", "censored"}:
        notes.append(
            f"{path} has no 'failed' column, so every run counts as ending in a failure. If some "
            "reached their threshold, the fitted life is too short; name the column with --failed."
        )
        if not times.heading.kind and any(c.content in ("timestamp", "day") for c in columns.all):
            notes.append(
                f"Column {times.name!r} was fitted as the time that the machine ran. If each row "
                "is a stop, use 'stlemq fit stops'."
            )
    if "entry" not in found:
        notes += [
            f"Column {column.name!r} holds no ages, so every run counts as seen from its start."
            for column in columns.all
            if _has_role(column.name, "entry")
        ]
    if "rate" not in found:
        notes.append(
            f"{path} has no 'rate' column, so the stress exponent cannot be estimated; "
            "--rate names one."
        )
    return notes


def _unit_line(own_units: set[str], unit: str | None) -> str:
    if own_units - {unit}:
        return f"Times are in {unit}, converted from {' and '.join(sorted(own_units))}."
    return (
        f"Times are in {unit}." if unit else "Times are in the log's unit, which it does not name."
    )
