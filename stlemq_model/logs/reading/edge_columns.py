"""Which headings and cells show that a column holds an edge of a stop: its start or its end."""

import re
from contextlib import suppress

from stlemq_model.files.sheets import plain_name

from .columns import Column, Columns, length_score
from .date_columns import has_days, may_be_clock
from .headings import Edge, Match, read_heading
from .timestamps import read_stamp

# Of two columns with equally good headings, the one that says more is taken.
_DETAIL = {"timestamp": 4, "clock": 3, "number": 2, "day": 2, "text": 1, "blank": 1}
_HALF_DAY = re.compile("ampm|meridie")
_STOPPED = ("stop", "stopped", "down", "off")
# Words for a start and an end that say so only as a pair: "Time down" alone is a duration.
_PAIRS = (
    (("down", "downtime"), ("up", "uptime")),
    (("failure", "fail", "fault", "breakdown"), ("repair",)),
)


def is_usual(text: str) -> bool:
    """Whether a log of stops may have this heading over one of its times."""
    heading = read_heading(text)
    is_edge = heading.as_edge("start") or heading.as_edge("end") or heading.says_only(*_STOPPED)
    return bool(is_edge or heading.is_a_timestamp or heading.as_length("repair"))


def find_one_edge(free: Columns) -> tuple[Column | None, Column | None]:
    """The start, or else the end, to go with a duration."""
    if start := _edge(free, "start"):
        return start, None
    if end := _edge(free, "end"):
        return None, end
    return _unmarked_start(free), None


def find_both_edges(
    free: Columns, named_start: Column | None, named_end: Column | None
) -> tuple[Column | None, Column | None]:
    """The start and the end, as far as the user did not name them and headings show them."""
    start = named_start or _edge(free, "start")
    end = named_end or _edge(free.without([start]), "end")
    rest = free.without([start, end])
    if start and end:
        return (start, end) if named_start or named_end else _on_one_clock(free, start, end)
    if end:
        return _unmarked_start(rest), end
    if not start:
        return _down_and_up(rest) or (_unmarked_start(rest), None)
    # Beside a start, "Stop time" is the end, unless the machine stopped and then started.
    end = _stopped(rest, "end")
    if end and not named_start and end.index < start.index and _comes_first(end, start):
        return end, start
    return start, end


def _on_one_clock(free: Columns, start: Column, end: Column) -> tuple[Column, Column]:
    """A count of seconds goes with another count rather than with a written time."""
    if (start.content == "number") == (end.content == "number"):
        return start, end
    counts = free.without(column for column in free.all if column.content != "number")
    other_start, other_end = _edge(counts, "start"), _edge(counts, "end")
    return (other_start, other_end) if other_start and other_end else (start, end)


def _unmarked_start(columns: Columns) -> Column | None:
    """Beside a restart or a duration, "Stop time" or "Timestamp" is the start."""
    return _stopped(columns, "start") or columns.best(_timestamp_score, "start")


def _down_and_up(columns: Columns) -> tuple[Column, Column] | None:
    for pair in _PAIRS:
        down, up = (_saying_when(columns, words) for words in pair)
        if len(down) == len(up) == 1 and down[0].content == up[0].content:
            return down[0], up[0]
    return None


def _saying_when(columns: Columns, words: tuple[str, ...]) -> list[Column]:
    """The columns of times with such a heading; of a date and its time of day, the latter."""
    found = [c for c in columns.all if c.heading.says_only(*words) and _when(c)]
    return [column for column in found if column.content != "day"] or found


def _comes_first(one: Column, other: Column) -> bool:
    """Whether most first rows have the earlier time in `one`, with either order of the dates."""
    earlier = 0
    for cells in zip(one.sample, other.sample, strict=False):
        for order in ("dmy", "mdy"):
            with suppress(ValueError):
                a, b = (read_stamp(cell, order) for cell in cells)
                earlier += 1 if (a.day or 0, a.clock or 0) < (b.day or 0, b.clock or 0) else -1
    return earlier > 0


def _edge(columns: Columns, edge: Edge) -> Column | None:
    def score(column: Column) -> int:
        match = column.heading.as_edge(edge)
        if match == Match.LOOSE and not _when(column):
            return 0
        detail = _DETAIL.get(column.content, 0)
        if not _when(column) and not column.heading.words & {edge, "begin", "finish"}:
            return 0  # "Closed" or "Completed", over anything but times
        if not match or not detail or _HALF_DAY.search(plain_name(column.name)):
            return 0
        beside_its_date = may_be_clock(column) and any(
            has_days(c) and c.heading.subject == column.heading.subject
            for c in columns.without([column]).all
        )
        has_time_of_day = column.content in ("timestamp", "clock") or beside_its_date
        return 100 * has_time_of_day + 10 * match + detail

    return columns.best(score, edge)


def _stopped(columns: Columns, role: Edge) -> Column | None:
    def score(column: Column) -> int:
        is_stop = column.heading.says_only(*_STOPPED) and not length_score(column, "repair")
        return _DETAIL[column.content] if is_stop and _when(column) else 0

    return columns.best(score, role)


def _timestamp_score(column: Column) -> int:
    """For a log whose one time has a heading such as "Timestamp"."""
    if not column.heading.is_a_timestamp:
        return 0
    if column.content == "number":  # a spreadsheet's day count, or Unix time
        return column.heading.says_only("timestamp", "ts", "date", "datetime", "stamp")
    is_length = column.content == "clock" and length_score(column, "repair")
    return _DETAIL[column.content] if _when(column) and not is_length else 0


def _when(column: Column) -> bool:
    """Whether its cells are dates or times of day."""
    return column.content in ("timestamp", "day", "clock")


def half_days(columns: Columns, edges: list[Column | None]) -> list[tuple[Column, Column]]:
    """A start or an end with the column after it, where that is headed like "AM/PM"."""
    halves = {c.index: c for c in columns.all if _HALF_DAY.search(plain_name(c.name))}
    return [(edge, halves[edge.index + 1]) for edge in edges if edge and edge.index + 1 in halves]
