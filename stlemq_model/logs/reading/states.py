"""Logs whose rows are a machine's states: running, idle, in a planned stop, or failed."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError

from .conditions import Conditions
from .entries import Entries
from .row_kinds import Positions
from .stop_times import Timestamps

_EVEN_STEPS = 0.6  # their share in a sampled log, which may also miss samples and list changes
_LONG_GAP = 10  # the steps of a sampled log that make a gap in it
_COVERED = 0.5, 0.95  # rows that cover such a share of a log's time seem meant to cover it all


class State(IntEnum):
    RUNNING = 0
    FAILED = 1
    PLANNED = 2
    IDLE = 3


class StateFlags(NamedTuple):
    down: Conditions
    planned: Conditions
    idle: Conditions

    def states(self, entries: Entries) -> NDArray[np.int_]:
        """Each row's state. Of the flags that a row meets, the later one here counts."""
        states = np.full(len(entries.numbers), State.RUNNING if self.down.columns else State.FAILED)
        for state, conditions in zip((State.FAILED, State.PLANNED, State.IDLE), self, strict=True):
            states[conditions.in_any_column(entries)] = state
        if self.down.columns and not (states[entries.used] == State.FAILED).any():
            reasons = " ".join(note for note in entries.notes if note.startswith("--down"))
            raise InputError(f"{entries.sheet.path}: no row is a failure. {reasons}".strip())
        return states


def in_order_of_time(positions: Positions, times: Array) -> Positions:
    """Rows of one time keep the log's order, which may run from the newest to the oldest."""
    steps = np.diff(times[positions])
    if (steps < 0).sum() > (steps > 0).sum():
        positions = positions[::-1]
    return positions[np.argsort(times[positions], kind="stable")]


def ends_at_next_rows(
    entries: Entries, machines: dict[str, Positions], starts: Timestamps, states: NDArray[np.int_]
) -> Timestamps:
    """Each row lasts until its machine's next row. A stop that the log ends in has no end."""
    wall, offset, times = starts.wall.copy(), starts.offset.copy(), starts.utc
    for name, positions in machines.items():
        rows, whose = in_order_of_time(positions, times), f"{name}: " if name else ""
        wall[rows[:-1]], offset[rows[:-1]] = starts.wall[rows[1:]], starts.offset[rows[1:]]
        not_stopped = np.flatnonzero(np.isin(states[rows], (State.RUNNING, State.IDLE)))
        unfinished = rows[not_stopped.max(initial=-1) + 1 :]
        if len(unfinished):
            wall[unfinished] = np.nan
            entries.notes.append(
                f"{whose}The log ends during the stop that begins in "
                f"{entries.rows(unfinished[:1].tolist())}, so that stop was left out."
            )
        entries.notes += [whose + text for text in _gaps_in_samples(entries, rows, times)]
    return Timestamps(wall, offset)


def _gaps_in_samples(entries: Entries, rows: Positions, times: Array) -> list[str]:
    steps = np.diff(times[rows])
    usual = float(np.median(steps)) if len(steps) else 0.0
    is_sampled = usual > 0 and np.mean(abs(steps - usual) <= 0.1 * usual) > _EVEN_STEPS
    gaps = np.flatnonzero(steps > _LONG_GAP * usual)
    if not is_sampled or not len(gaps):
        return []
    return [
        f"The rows come at even steps, but {steps[gaps].sum() / steps.sum():.1%} of the time lies "
        f"in gaps, the first after {entries.rows(rows[gaps[:1]].tolist())}. The state before a "
        "gap was taken to last through it."
    ]


def gaps_between_states(machines: dict[str, Positions], start: Array, end: Array) -> list[str]:
    """A warning if rows with a start and an end cover most of the log's time, but not all."""
    uncovered = whole = 0.0
    for positions in machines.values():
        rows = in_order_of_time(positions, start)
        reached = np.maximum.accumulate(end[rows])
        uncovered += np.maximum(start[rows][1:] - reached[:-1], 0).sum()
        whole += reached[-1] - start[rows[0]]
    if not _COVERED[0] * whole < whole - uncovered < _COVERED[1] * whole:
        return []
    return [
        f"No row covers {uncovered / whole:.0%} of the log's time, and that time counts as life. "
        "If the machine was off then, give its working hours with --shifts."
    ]
