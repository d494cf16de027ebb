"""Which columns of a log of stops say when each stop began and ended."""

from typing import NamedTuple

from stlemq_model.core.errors import InputError

from .columns import Column, Columns
from .cross_checks import pairs_that_fit
from .date_columns import (
    date_score,
    end_date_score,
    has_days,
    heads_a_clock,
    is_clock,
    may_be_clock,
)
from .edge_columns import find_both_edges, find_one_edge
from .headings import Edge
from .time_columns import holds_counted_dates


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
    found = _cross_checked(columns, found, may_change=not given.keys() & {"start", "end"})
    if start_is_enough and not (found.start or found.end):
        found = _with_counted_start(free, found)
    has_two = sum(column is not None for column in (found.start, found.end, found.duration)) >= 2
    if not has_two and not (found.start and start_is_enough):
        raise _too_few(columns, found)
    return _with_dates(free.without(found), found, start_is_named="start" in given)


def find_time_column(columns: Columns, time: str, date: str | None) -> StopColumns:
    """The column that has the one time of each row, as the `start`, and that of its dates."""
    found = StopColumns(
        start=columns.named(time, "--time"), date=columns.named(date, "--date") if date else None
    )
    return _with_dates(columns.without(found), found, start_is_named=True)


def _cross_checked(columns: Columns, found: StopColumns, may_change: bool) -> StopColumns:
    """Let the durations show which column is the start and which the end, where they can."""
    duration, start, end = found.duration or found.spare_duration, found.start, found.end
    pairs = pairs_that_fit(columns, duration) if duration else []
    if not duration or not pairs:
        return found
    for first, last in pairs:
        if (start or end) and start in (None, first) and end in (None, last):
            spare = None if start and end else last if start else first
            return found._replace(spare_edge=spare)

    instead = [(a, b) for a, b in pairs if start in (None, b) and end in (None, a)]
    if all(column.content == "day" for column in (start, end) if column):
        instead = pairs  # any times say more than none, or than dates alone
    first, last = (instead or pairs)[0]
    finding = f"{duration.name!r} is the time from {first.name!r} to {last.name!r}"
    if may_change and len(instead) == 1:
        columns.sheet.notes.append(f"{finding}, so these were taken for the start and the end.")
        return found._replace(start=first, end=last, duration=None, spare_duration=duration)
    columns.sheet.notes.append(
        f"{finding}. If these are the start and the end of each stop, give "
        f"--start {first.name!r} --end {last.name!r}."
    )
    return found


def _find_times(free: Columns, given: dict[str, Column]) -> StopColumns:
    """The start, end and duration. Where there are all three, the duration is the spare one."""
    found = StopColumns(**given)
    start, end, duration = found.start, found.end, found.duration
    if len(given.keys() & {"start", "end", "duration"}) < 2:
        if duration:
            start, end = find_one_edge(free)
        else:
            start, end = find_both_edges(free, start, end)
    free = free.without([start, end])
    found = found._replace(start=start, end=end)
    if not (start and end):
        return found._replace(duration=duration or free.length("repair"))
    if "day" in (start.content, end.content) and "end" not in given:
        duration = free.length("repair")  # two dates do not tell how long a stop took
        return found._replace(end=None if duration else end, duration=duration)
    return found._replace(duration=None, spare_duration=duration or _sole_length(free))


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


def _with_counted_start(free: Columns, found: StopColumns) -> StopColumns:
    """In a log of states, "Time" over day counts or Unix times is no duration."""
    time = free.best(lambda c: c.heading.is_a_timestamp and holds_counted_dates(c), "time")
    if not time:
        raise InputError(
            f"{free.sheet.path}: name the column of the states' times with --time, or their "
            f"starts and ends with --start and --end. {free.sheet.contents()}"
        )
    return found._replace(start=time, duration=None if found.duration == time else found.duration)


def _sole_length(columns: Columns) -> Column | None:
    try:
        return columns.length("repair")
    except InputError:  # there are several, and none is needed
        return None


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
