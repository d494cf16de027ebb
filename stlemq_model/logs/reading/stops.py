"""Logs with one row for each stop, for each state, or for each failure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.files.text import FileName

from .columns import Columns, length_score, open_log
from .conditions import Conditions, column_names
from .edge_columns import half_days, is_usual
from .entries import Entries, ReadOptions
from .row_kinds import (
    Clashes,
    Positions,
    RowKinds,
    column_that_separates,
    label_columns,
    machine_name,
    machine_positions,
    several_machines,
)
from .states import State, StateFlags, ends_at_next_rows, gaps_between_states, in_order_of_time
from .stop_columns import StopColumns, find_stop_columns, find_time_column
from .stop_times import StopTimes
from .time_columns import with_half_days
from .timestamps import Order
from .totals import totals_among_stops

_FAILED = ("failure", "failed", "fault", "breakdown", "down", "stopped", "reported")


class StopOptions(NamedTuple):
    """What a user may say about a log of stops. The conditions are such as COLUMN=VALUE."""

    named: dict[str, str | None]  # headings by role: start, end, duration, date, end_date, time
    order: Order | None = None
    planned: Sequence[str] = ()
    down: Sequence[str] = ()
    idle: Sequence[str] = ()


class Stops(NamedTuple):
    """One machine's rows. Times are in seconds, from the start of 1970 if they are dates."""

    start: Array
    end: Array
    state: NDArray[np.int_]
    start_offset: Array  # of the log's clock from UTC
    end_offset: Array

    @property
    def planned(self) -> NDArray[np.bool_]:
        return np.asarray(self.state == State.PLANNED)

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


def read_stops(path: FileName, options: StopOptions, unit: str, how: ReadOptions) -> StopLog:
    """Read a log of stops. Times that are bare numbers are in `unit`, unless something says.

    If a "time" is named, and no state is `down`, each row is a failure that ends as it starts.
    """
    log = _OpenLog(path, options, how)
    entries, found = log.entries, log.found
    times = StopTimes(entries, found, log.units, options.order, unit)
    starts, ends = times.starts, times.ends if found.has_ends else times.starts
    entries.leave_out_totals(totals_among_stops(entries, starts.wall, ends.wall))
    states = log.flags.states(entries)
    if found.has_ends:  # then the times of a row in which the machine ran are not needed
        running = [i for i in entries.problems if states[i] == State.RUNNING]
        entries.leave_out(running, "in other states, without times that can be read")
    names = entries.read(log.machine, machine_name) if log.machine else {}
    skipped = entries.settle(
        "; the state before such a row runs on to the next row"
        if log.lists_changes
        else "; a life that such a stop ended runs on to the next stop"
    )
    if times.spare:
        entries.notes += times.spare.warnings(times.spans)

    positions = machine_positions(entries, names)
    if log.lists_changes:
        ends = ends_at_next_rows(entries, positions, starts, states)
        times.account.append("Each row lasts until its machine's next row.")
    elif options.down and found.has_ends:
        entries.notes += gaps_between_states(positions, starts.utc, ends.utc)
    rows = Stops(starts.utc, ends.utc, states, *np.nan_to_num([starts.offset, ends.offset]))
    is_kept = (states != State.RUNNING) & np.isfinite(rows.end)
    machines = {name: rows.rows(own[is_kept[own]]) for name, own in positions.items()}

    entries.notes += _doubts(log.columns, found) + log.mixed_machines(rows, positions)
    kinds = log.kinds_of_row(states)
    headings = found.headings() | ({"machine": log.machine.name} if log.machine else {})
    if log.lists_failures:
        headings = {"time": headings.pop("start"), **headings}
    roles = ", ".join(f"{role.replace('_', ' ')} = {name!r}" for role, name in headings.items())
    account = [f"Columns: {roles}.", *times.account, entries.account(), *kinds]
    notes = list(dict.fromkeys(entries.notes))
    return StopLog(machines, times.dated, headings, list(dict.fromkeys(account)), skipped, notes)


class _OpenLog:
    """A log whose columns are found, and whose cells in them are read."""

    def __init__(self, path: FileName, options: StopOptions, how: ReadOptions) -> None:
        named, time = options.named, options.named.get("time")
        conditions = *how.where, *options.planned, *options.down, *options.idle
        headings = [*named.values(), how.by, *column_names(conditions)]
        self.columns = columns = open_log(path, is_usual, headings, how.dialect, 1 if time else 2)
        self.flags = StateFlags(
            Conditions(columns, options.down, "--down"),
            Conditions(columns, options.planned, "--planned"),
            Conditions(columns, options.idle, "--idle"),
        )
        if time:
            self.found = find_time_column(columns, time, named.get("date"))
        else:
            self.found = find_stop_columns(columns, named, start_is_enough=bool(options.down))
        self.lists_failures = bool(time) and not options.down
        self.lists_changes = not self.lists_failures and not self.found.has_ends
        self.machine = columns.named(how.by, "--by") if how.by else None
        duration = self.found.duration or self.found.spare_duration
        self.units = columns.units_of(duration) if duration else None

        halves = half_days(columns, [self.found.start, self.found.end])
        needed = [*self.found, self.units, self.machine, *(half for _, half in halves)]
        self.flagged = {i: column for flag in self.flags for i, column in flag.columns.items()}
        unflagged = columns.without([*needed, *self.flagged.values()])
        self.labels = [*self.flagged.values(), *label_columns(unflagged)]
        self.entries = Entries(columns, needed, how, self.labels)
        for clock, half in halves:
            with_half_days(self.entries, clock, half)

    def mixed_machines(self, rows: Stops, machines: dict[str, Positions]) -> list[str]:
        """A warning if the rows that were taken for one machine's seem to be of several."""
        entries = self.entries
        labels = [column for column in self.labels if column.index not in self.flagged]
        if not self.machine and (by_heading := several_machines(entries, labels)):
            return by_heading
        tests: dict[str, Clashes] = {"overlap an earlier one": partial(_overlaps, rows)}
        if self.lists_changes:
            tests = {
                "have the time of the row before": partial(_ties, rows),
                "repeat the state of the row before": partial(_repeats, rows),
            }
        for what, clashes in tests.items():
            if found := column_that_separates(entries, labels, machines.values(), clashes):
                count, name = found[0], found[1].name
                return [
                    f"{count:,} of {len(entries.used):,} rows {what}, but hardly any among those "
                    f"with one value of {name!r}. If that column names machines, give --by "
                    f"{name!r}. If it names kinds of row, choose among them with --where."
                ]
        return []

    def kinds_of_row(self, states: NDArray[np.int_]) -> list[str]:
        """Lines that show the kinds of row. Any doubt about them is added to the warnings."""
        entries, flags, used = self.entries, self.flags, np.array(self.entries.used)
        failures = RowKinds(entries, self.labels, used[states[used] == State.FAILED].tolist())
        dealt_with = entries.chosen_by | self.flagged.keys()
        with_states = not self.lists_failures and not flags.down.columns
        entries.notes += failures.no_stops("failure", dealt_with, with_states)
        if not flags.planned.columns:
            entries.notes += failures.unmarked_planned_stops()
        lines = failures.account("taken for failures", flags.down.columns)
        if flags.down.columns:
            labels = list(flags.down.columns.values())
            running = RowKinds(entries, labels, used[states[used] == State.RUNNING].tolist())
            entries.notes += running.unmarked_idle_time()
            lines += running.account("in which the machine ran", flags.down.columns)
        return lines


def _overlaps(rows: Stops, positions: Positions) -> int:
    """Among the rows of each state. A message or a service may well overlap a failure."""
    count, ordered = 0, positions[np.argsort(rows.start[positions], kind="stable")]
    for state in State:
        own = ordered[rows.state[ordered] == state]
        count += int((rows.start[own[1:]] < np.maximum.accumulate(rows.end[own[:-1]])).sum())
    return count


def _ties(rows: Stops, positions: Positions) -> int:
    return len(positions) - len(np.unique(rows.start[positions]))


def _repeats(rows: Stops, positions: Positions) -> int:
    return int((np.diff(rows.state[in_order_of_time(positions, rows.start)]) == 0).sum())


def _doubts(columns: Columns, found: StopColumns) -> list[str]:
    """What the headings leave in doubt."""
    notes = []
    if found.edge.content == "day":
        notes.append(
            f"Column {found.edge.name!r} has dates without times, so lives are only known to a "
            "day, and a machine's stops on one day count as one."
        )
    others = columns.without(found).all
    runs = [c for c in others if c.heading.kind == "life" and length_score(c, "life")]
    if runs and found.end and not (found.duration or found.spare_duration):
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
    return notes
