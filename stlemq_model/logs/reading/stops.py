"""Logs with one row for each stop."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.files.sheets import plain_name, quoted
from stlemq_model.files.text import FileName

from .columns import Column, Columns, length_score, open_log
from .entries import Conditions, Entries, ReadOptions, common, label
from .stop_columns import StopColumns, find_stop_columns, half_days, is_usual
from .stop_times import StopTimes
from .time_columns import with_half_days
from .timestamps import Order
from .totals import totals_among_stops

_MACHINE = re.compile(
    r"(machine|maschine|maquina|asset|equipment|line|resource|workcent(er|re)|station|device)"
    r"(id|name|no|nr|number|code)?|.+assetnumber"
)
_KIND_OF_STOP = re.compile(r"(is)?(planned|scheduled)|.*(type|category|class|kind|reason|cause)")
_FAILED = ("failure", "failed", "fault", "breakdown", "down", "stopped", "reported")
_PLANNED = re.compile(r"(planned|scheduled|preventive|geplant)\b.*|pm|changeover", re.IGNORECASE)


class Stops(NamedTuple):
    """One machine's rows. Times are in seconds, from the start of 1970 if they are dates."""

    start: Array
    end: Array
    planned: NDArray[np.bool_]
    start_offset: Array  # of the log's clock from UTC
    end_offset: Array

    def rows(self, indices: Any) -> "Stops":
        return Stops._make(column[indices] for column in self)


@dataclass(frozen=True)
class StopLog:
    machines: dict[str, Stops]  # one, named "", unless the log is split by a column
    dated: bool
    columns: dict[str, str]  # headings by role
    account: list[str]  # how the file was read
    skipped_rows: list[int]
    notes: list[str]


def read_stops(
    path: FileName,
    named: dict[str, str | None],
    unit: str,
    how: ReadOptions,
    *,
    by: str | None = None,
    planned: Sequence[str] = (),
    order: Order | None = None,
) -> StopLog:
    """Read a log of stops. Times that are bare numbers are in `unit`, unless something says.

    `named` has the user's headings by role: "start", "end", "duration", "date" and "end_date".
    """
    filters = [text.partition("=")[0] for text in (*how.where, *planned)]
    columns = open_log(path, is_usual, [*named.values(), by, *filters], how.dialect, needed=2)
    found = find_stop_columns(columns, named)
    machine = columns.named(by, "--by") if by else None
    is_planned = Conditions(columns, planned, "--planned")
    units = columns.units_of(found.duration) if found.duration else None
    machine_hints = [] if by else _headed(columns, _MACHINE)
    planned_hints = [] if planned else _headed(columns, _KIND_OF_STOP)
    needed = [*found, units, machine, *is_planned.columns.values(), *machine_hints, *planned_hints]
    halves = half_days(columns, found)
    entries = Entries(columns, needed + [half for _, half in halves], how)
    for clock, half in halves:
        with_half_days(entries, clock, half)

    times = StopTimes(entries, found, units, order, unit)
    entries.leave_out_totals(totals_among_stops(entries, times.starts.wall, times.ends.wall))
    names = entries.read(machine, _name) if machine else {}
    skipped = entries.settle("; a life that such a stop ended runs on to the next stop")
    if found.spare_duration:
        times.check_against(found.spare_duration)

    flags = np.zeros(len(entries.numbers), dtype=bool)
    for matches in is_planned.matches(entries):
        flags |= matches
    positions = defaultdict(list)
    for position in entries.used:
        positions[names.get(position, "")].append(position)
    offsets = np.nan_to_num([times.starts.offset, times.ends.offset])
    every_row = Stops(times.starts.utc, times.ends.utc, flags, *offsets)
    machines = {name: every_row.rows(positions[name]) for name in sorted(positions, key=_order)}

    entries.notes += _doubts(columns, found, list(machines))
    entries.notes += _several_machines(entries, machine_hints)
    entries.notes += _unmarked_planned_stops(entries, planned_hints)
    headings = found.headings() | ({"machine": machine.name} if machine else {})
    roles = ", ".join(f"{role.replace('_', ' ')} = {name!r}" for role, name in headings.items())
    account = [f"Columns: {roles}.", *times.account, entries.account()]
    return StopLog(machines, times.dated, headings, account, skipped, entries.notes)


def _name(cell: Any) -> str:
    if cell == "":
        raise ValueError("is empty")
    return label(cell)


def _order(name: str) -> list[tuple[str, int]]:
    """Sorts M2 before M10."""
    return [(text, int(digits or 0)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]


def _headed(columns: Columns, pattern: re.Pattern[str]) -> list[Column]:
    return [column for column in columns.all if pattern.fullmatch(plain_name(column.name))][:4]


def _doubts(columns: Columns, found: StopColumns, machines: list[str]) -> list[str]:
    """What the headings and names leave in doubt."""
    notes = []
    edge = found.start or found.end
    if edge and edge.content == "day":
        notes.append(
            f"Column {edge.name!r} has dates without times, so lives are only known to a day, "
            "and a machine's stops on one day were merged into the longest."
        )
    others = columns.without(found).all
    runs = [c for c in others if c.heading.kind == "life" and length_score(c, "life")]
    if runs and not (found.duration or found.spare_duration):
        notes.append(
            f"Each row was taken for a stop, but there is a column {runs[0].name!r}. "
            "If the rows are runs, use 'stlemq fit failure'."
        )
    failures = [
        c for c in others if c.content in ("timestamp", "clock") and c.heading.says_only(*_FAILED)
    ]
    if failures and found.start and "repair" in found.start.heading.words:
        notes.append(
            f"Stops begin at {found.start.name!r}, so the wait for a repair counts as life. "
            f"If the machine stood still, give --start {failures[0].name!r}."
        )
    if found.date and found.date.heading.words & {"shift", "production"}:
        notes.append(
            f"Column {found.date.name!r} was taken for the calendar date. If a night shift keeps "
            "its date after midnight, those stops are a day early."
        )
    if found.duration and found.duration.heading.kind == "life":
        notes.append(f"Column {found.duration.name!r} was taken for stops, against its heading.")
    spellings = defaultdict(list)
    for name in machines:
        spellings["".join(name.casefold().split())].append(name)
    for alike in spellings.values():
        if len(alike) > 1:
            notes.append(f"{quoted(alike)} were taken for different machines.")
    return notes


def _several_machines(entries: Entries, candidates: list[Column]) -> list[str]:
    values = {c.name: [entries.cells[c.index][i] for i in entries.used] for c in candidates}
    return [
        f"All rows were taken for one machine, but column {name!r} has {common(cells, 5)}. "
        f"For a fit of each, add --by {name!r}."
        for name, cells in values.items()
        if len(set(cells) - {""}) > 1
    ][:1]


def _unmarked_planned_stops(entries: Entries, candidates: list[Column]) -> list[str]:
    for column in candidates:
        values = sorted({label(entries.cells[column.index][i]) for i in entries.used})
        if re.search("planned|scheduled", plain_name(column.name)):
            planned = [value for value in values if value.casefold() in ("1", "yes", "y", "true")]
        else:
            planned = [value for value in values if _PLANNED.fullmatch(value)]
        if planned:
            flag = f"{column.name}={planned[0]}"
            return [f"Every stop was taken for a failure. If some are not, add --planned {flag!r}."]
    return []
