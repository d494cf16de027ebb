"""Which columns of a log of stops say when each stop began and ended."""

import re
from contextlib import suppress
from typing import NamedTuple

from stlemq_model.core.errors import InputError
from stlemq_model.files.sheets import plain_name

from .columns import Column, Columns, length_score
from .cross_checks import pairs_that_fit
from .date_columns import (
    date_score,
    end_date_score,
    has_days,
    heads_a_clock,
    is_clock,
    may_be_clock,
)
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


class StopColumns(NamedTuple):
    """Two of `start`, `end` and `duration` are set, or else `start` alone."""

    start: Column | None = None
    end: Column | None = None
    duration: Column | None = None
    date: Column | None = None  # for clock times
    end_date: Column | None = None
    spare_duration: Column | None = None  # beside a start and an end, to check them
    spare_edge: Column | None = None  # the start or end that the other two columns bear out

    @property
    def edge(self) -> Column:
        """The start, or else the end."""
        edge = self.start or self.end
        assert edge is not None
        return edge

    @property
    def has_ends(self) -> bool:
        """Whether a row says itself how long it lasts."""
        return bool(self.end or self.duration)

    def headings(self) -> dict[str, str]:
        columns = self._asdict().items()
        return {role: column.name for role, column in columns if column and "spare" not in role}


def is_usual(text: str) -> bool:
    """Whether a log of stops may have this heading over one of its times."""
    heading = read_heading(text)
    is_edge = heading.as_edge("start") or heading.as_edge("end") or heading.says_only(*_STOPPED)
    return bool(is_edge or heading.is_a_timestamp or heading.as_length("repair"))


def find_stop_columns(
    columns: Columns, named: dict[str, str | None], start_is_enough: bool
) -> StopColumns:
    """The columns that the user `named` by role, and usual headings for the rest."""
    given = {
        role: columns.named(name, f"--{role.replace('_', '-')}")
        for role, name in named.items()
        if name
    }
    free = columns.without(given.values())
    found = _find_times(free, given)
    has_two = sum(column is not None for column in (found.start, found.end, found.duration)) >= 2
    if not has_two and not (found.start and start_is_enough):
        raise _too_few(columns, found)
    found = _cross_checked(columns, found, may_turn=not given.keys() & {"start", "end"})
    return _with_dates(free.without(found), found, start_is_named="start" in given)


def find_time_column(columns: Columns, time: str, date: str | None) -> StopColumns:
    """The column that has the one time of each row, as the `start`, and that of its dates."""
    found = StopColumns(
        start=columns.named(time, "--time"), date=columns.named(date, "--date") if date else None
    )
    return _with_dates(columns.without(found), found, start_is_named=True)


def _cross_checked(columns: Columns, found: StopColumns, may_turn: bool) -> StopColumns:
    """Let the durations show which column is the start and which the end, where they can."""
    duration, start, end = found.duration or found.spare_duration, found.start, found.end
    pairs = pairs_that_fit(columns, duration) if duration else []
    if not duration or not pairs:
        return found
    for first, last in pairs:
        if start in (None, first) and end in (None, last):
            spare = None if start and end else last if start else first
            return found._replace(spare_edge=spare)

    turned = [(a, b) for a, b in pairs if start in (None, b) and end in (None, a)]
    first, last = (turned or pairs)[0]
    finding = f"{duration.name!r} is the time from {first.name!r} to {last.name!r}"
    if may_turn and len(turned) == 1:
        columns.sheet.notes.append(f"{finding}, so these were taken for the start and the end.")
        return found._replace(start=first, end=last, duration=None, spare_duration=duration)
    columns.sheet.notes.append(
        f"{finding}, which are not the start and end that were used. If they should be, give "
        f"--start {first.name!r} --end {last.name!r}."
    )
    return found


def _find_times(free: Columns, given: dict[str, Column]) -> StopColumns:
    """The start, end and duration. Where there are all three, the duration is the spare one."""
    found = StopColumns(**given)
    start, end, duration = found.start, found.end, found.duration
    if len(given.keys() & {"start", "end", "duration"}) < 2:
        if duration:
            start, end = _find_one_edge(free)
        else:
            start, end = _find_both_edges(free, start, end)
    free = free.without([start, end])
    found = found._replace(start=start, end=end)
    if not (start and end):
        return found._replace(duration=duration or free.length("repair"))
    if "day" in (start.content, end.content) and "end" not in given:
        duration = free.length("repair")  # two dates do not tell how long a stop took
        return found._replace(end=None if duration else end, duration=duration)
    return found._replace(duration=None, spare_duration=duration or _sole_length(free))


def _find_one_edge(free: Columns) -> tuple[Column | None, Column | None]:
    """The start, or else the end, to go with a duration."""
    if start := _edge(free, "start"):
        return start, None
    if end := _edge(free, "end"):
        return None, end
    return _unmarked_start(free), None


def _find_both_edges(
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


def _with_dates(free: Columns, found: StopColumns, start_is_named: bool) -> StopColumns:
    """Add the columns of dates that times of day need."""
    start, end = found.start, found.end
    may_lack_its_clock = start and start.content == "day" and not start_is_named and not found.date
    if may_lack_its_clock and (clock := free.best(heads_a_clock, "start")):
        found = found._replace(start=clock, date=start)  # "Start date" and "Time"
    if start and end and (is_clock(end) or may_be_clock(end)) and not found.end_date:
        found = found._replace(end_date=free.best(lambda c: end_date_score(c, end), "end-date"))

    first = found.edge
    has_dates = any(map(has_days, free.all))
    if found.date or not (is_clock(first) or (has_dates and may_be_clock(first))):
        return found
    edge: Edge = "start" if start else "end"
    date = free.without([found.end_date]).best(lambda c: date_score(c, edge, first), "date")
    if not date:
        raise InputError(
            f"{free.sheet.path}: {first.name!r} holds times of day; name the column of "
            f"their dates with --date. {free.sheet.contents()}"
        )
    return found._replace(date=date)


def half_days(columns: Columns, found: StopColumns) -> list[tuple[Column, Column]]:
    """The start or end with the column after it, where that is headed like "AM/PM"."""
    halves = {c.index: c for c in columns.all if _HALF_DAY.search(plain_name(c.name))}
    edges = filter(None, (found.start, found.end))
    return [(edge, halves[edge.index + 1]) for edge in edges if edge.index + 1 in halves]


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


def _sole_length(columns: Columns) -> Column | None:
    try:
        return columns.length("repair")
    except InputError:  # there are several, and none is needed
        return None


def _when(column: Column) -> bool:
    return column.content in ("timestamp", "day", "clock")


def _too_few(columns: Columns, found: StopColumns) -> InputError:
    have = [
        f"only the {role}, {name!r}"
        for role, name in found.headings().items()
        if "date" not in role
    ]
    problem = (
        "a stop needs two of a start, an end and a duration, but the headings show "
        f"{have[0] if have else 'none'}. Name the columns with --start, --end or --duration"
    )
    if found.duration:
        problem += ", or fit the durations alone with 'stlemq fit repair'"
    elif found.start:
        problem += (
            ". If each row gives the machine's state from then on, name the failures with --down "
            "COLUMN=VALUE. If each row is a failure, use 'stlemq fit failure --time "
            f"{found.start.name}'"
        )
    return InputError(f"{columns.sheet.path}: {problem}. {columns.sheet.contents()}")
