"""What a log's labels say of its rows: of which machine they are, and of which kind.

Labels never change how a log is read. They are shown, and a doubt names the flag that settles it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlemq_model.files.sheets import plain_name

from .columns import Column, Columns
from .conditions import common, label
from .entries import Entries

Positions = NDArray[np.intp]
Clashes = Callable[[Positions], int]  # how many of these rows one machine could not have written

_MOST_COLUMNS = 10  # of labels that are kept in memory
_MOST_KINDS = 12  # in a column of kinds; one with more holds descriptions
_MANY_CLASHES = 0.1  # as a share of the rows
_MACHINE = re.compile(
    r"(machine|maschine|maquina|asset|equipment|line|resource|workcent(er|re)|station|device"
    r"|turbine)(id|name|no|nr|num|number|code)?\d?|.+assetnumber"
)
_STATE = re.compile(r".*(status|state|severity|level|zustand|estado|etat)")
_KIND = re.compile(
    r"(is)?(planned|scheduled)|.*(type|cat(egory)?|class|kind|reason|cause)|event|mode"
)
_PLANNED = re.compile(
    r"(planned|scheduled|preventive|geplant)\b.*|pm|changeover|lunch( break)?|break", re.IGNORECASE
)
_IDLE = re.compile(r"idle|idling|stand-?by|no (orders?|demand)|off shift", re.IGNORECASE)
_NO_STOP = re.compile(r"warn(ing|ung)?|info(rmation(al)?)?|notice|hinweis|running", re.IGNORECASE)
# Under another heading than that of a kind, these may be a department or a priority.
_RUNNING = re.compile(
    r"run|produc(tion|ing|tive)|operating|normal|ok|full performance", re.IGNORECASE
)


def label_columns(columns: Columns) -> list[Column]:
    """The columns that may name a row's machine or kind, those with a telling heading first."""
    headed = [c for c in columns.all if _is_headed(c, _MACHINE, _STATE, _KIND)]
    repeating = [
        column
        for column in columns.without(headed).all
        if column.content in ("text", "number")
        and len(set(column.sample)) <= len(column.sample) / 2
    ]
    return (headed + repeating)[:_MOST_COLUMNS]


def machine_positions(entries: Entries, names: dict[int, str]) -> dict[str, Positions]:
    """The rows in use by machine, with M2 before M10. Without names there is one, named ""."""
    positions = defaultdict(list)
    for position in entries.used:
        positions[names.get(position, "")].append(position)
    spellings = defaultdict(list)
    for name in sorted(positions):
        spellings["".join(name.casefold().split())].append(repr(name))
    entries.notes += [
        f"{', '.join(alike)} were taken for different machines."
        for alike in spellings.values()
        if len(alike) > 1
    ]
    return {name: np.array(positions[name]) for name in sorted(positions, key=_natural_order)}


def machine_name(cell: Any) -> str:
    if cell == "":
        raise ValueError("is empty")
    return label(cell)


def _natural_order(name: str) -> list[tuple[str, int]]:
    return [(text, int(digits or 0)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]


def several_machines(entries: Entries, labels: list[Column]) -> list[str]:
    """A warning if columns that are headed like the machine's have several values."""
    findings, flags = [], []
    for column in labels:
        # An "id" that repeats is not the row's own.
        if _is_headed(column, _MACHINE) or plain_name(column.name) == "id":
            cells = [entries.cells[column.index][position] for position in entries.used]
            if len(set(cells) - {""}) > 1:
                findings.append(f"column {column.name!r} has {common(cells, 5)}")
                flags.append(f"--by {column.name!r}")
    if not findings:
        return []
    return [
        f"All rows were taken for one machine, but {'; '.join(findings)}. "
        f"To keep machines apart, add {' or '.join(flags)}."
    ]


def column_that_separates(
    entries: Entries, labels: list[Column], machines: Iterable[Positions], clashes: Clashes
) -> tuple[int, Column] | None:
    """The number of rows that clash, and a column within whose values far fewer do."""
    machines = list(machines)
    count = sum(map(clashes, machines))
    if count < 3:
        return None
    are_many, found = count >= _MANY_CLASHES * len(entries.used), []
    for column in labels:
        cells = entries.cells[column.index]
        groups = [group for own in machines for group in _split(own, cells)]
        if len(groups) > len(entries.used) / 3:  # any column with a value for each row would do
            continue
        left, by_chance = sum(map(clashes, groups)), count * len(machines) / len(groups)
        if (are_many and left <= count / 4) or (left == 0 and by_chance >= 3):
            found.append((left, len(groups), column.index, column))
    return (count, min(found)[-1]) if found else None


def _split(positions: Positions, cells: list[Any]) -> list[Positions]:
    groups = defaultdict(list)
    for position in positions.tolist():
        groups[cells[position]].append(position)
    return [np.array(group) for group in groups.values()]


class RowKinds:
    """The values that the columns of kinds have in some rows."""

    def __init__(self, entries: Entries, labels: list[Column], positions: Sequence[int]) -> None:
        self.counts: list[tuple[Column, Counter[str]]] = []
        for column in labels:
            cells, counts = entries.cells[column.index], Counter[str]()
            for cell, count in Counter(map(cells.__getitem__, positions)).items():
                counts[label(cell)] += count
            self.counts.append((column, counts))

    def account(self, role: str, also: Iterable[int] = ()) -> list[str]:
        """A line for each column of kinds, and for those whose indices are in `also`."""
        return [
            f"Rows {role} by {column.name!r}: {_listed(counts)}."
            for column, counts in self.counts
            if (column.index in also and counts)
            or (_is_headed(column, _STATE, _KIND) and 1 < len(counts) <= _MOST_KINDS)
        ]

    def no_stops(self, noun: str, chosen_by: Iterable[int], with_states: bool) -> list[str]:
        """A warning if the rows may include some that are no stops, such as mere messages.

        `chosen_by` has the indices of the columns that the user's conditions have dealt with.
        """
        for column, counts in self.counts:
            telling = [_NO_STOP, _IDLE] + [_RUNNING] * _is_headed(column, _STATE, _KIND)
            others = [value for value in counts if any(word.fullmatch(value) for word in telling)]
            is_state = _is_headed(column, _STATE) and column.index not in chosen_by
            if len(counts) < 2 or not (others or (is_state and len(counts) <= _MOST_KINDS)):
                continue
            rest = [value for value, _ in counts.most_common() if value not in others]
            choice = f"{column.name}={rest[0] if len(rest) == 1 else 'VALUE'}"
            remedy = f"If only some are, choose them with --where {choice!r}"
            if with_states:
                remedy += f", or with --down {choice!r} if the rows are the machine's states"
            return [
                f"Rows of several kinds were each taken for a {noun}: column {column.name!r} has "
                f"{_listed(counts)}. {remedy}."
            ]
        return []

    def unmarked_planned_stops(self) -> list[str]:
        for column, counts in self.counts:
            if not _is_headed(column, _STATE, _KIND):
                continue
            if re.fullmatch(r"(is)?(planned|scheduled)", plain_name(column.name)):
                planned = [v for v in counts if v.casefold() in ("1", "yes", "y", "true")]
            else:
                planned = [value for value in counts if _PLANNED.fullmatch(value)]
            if planned:
                flag = f"{column.name}={min(planned)}"
                return [
                    f"Every stop was taken for a failure. If some are not, add --planned {flag!r}."
                ]
        return []

    def unmarked_idle_time(self) -> list[str]:
        for column, counts in self.counts:
            for value in counts:
                if _IDLE.fullmatch(value) or _PLANNED.fullmatch(value):
                    flag = f"{column.name}={value}"
                    return [
                        f"The time in {value!r} counts as life. If the machine does not wear then, "
                        f"add --idle {flag!r}."
                    ]
        return []


def _is_headed(column: Column, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(plain_name(column.name)) for pattern in patterns)


def _listed(counts: Counter[str]) -> str:
    shown = ", ".join(f"{value!r} ({count:,})" for value, count in counts.most_common(_MOST_KINDS))
    return shown + (f" and {len(counts) - _MOST_KINDS:,} more" if len(counts) > _MOST_KINDS else "")
