"""Which column holds the dates of a column of times of day."""

import re

from stlemq_model.files.sheets import plain_name

from .columns import Column
from .headings import Edge


def heads_a_clock(column: Column) -> bool:
    says_hour = plain_name(column.name) in ("hour", "heure", "timeofday")
    return is_clock(column) and (column.heading.is_a_timestamp or says_hour)


def end_date_score(column: Column, end: Column) -> int:
    if not has_days(column):
        return 0
    same_subject = bool(end.heading.subject) and column.heading.subject == end.heading.subject
    return 2 * same_subject + bool(column.heading.as_edge("end"))


def date_score(column: Column, edge: Edge, clock: Column) -> int:
    if not has_days(column):
        return 0
    if clock.heading.subject and column.heading.subject == clock.heading.subject:
        return 4
    return 3 if column.heading.as_edge(edge) else 2 if column.heading.is_a_timestamp else 1


def has_days(column: Column) -> bool:
    is_day_count = column.content == "number" and "date" in column.heading.words
    return column.content in ("day", "timestamp") or is_day_count


def is_clock(column: Column) -> bool:
    return column.content == "clock"


def may_be_clock(column: Column) -> bool:
    """Whether it holds numbers such as 830 or 0.35, which are too small to be dates."""
    if column.content != "number":
        return False
    cells = list(map(str, column.sample))
    if column.heading.unit:  # hours from midnight
        within_a_day = r"([01]?\d|2[0-4])([.,]\d*)?"
        return column.heading.unit == "hours" and all(re.fullmatch(within_a_day, c) for c in cells)
    if all(re.fullmatch(r"([01]?\d|2[0-3])?([0-5]?\d){1,2}", cell) for cell in cells):
        return any(len(cell) != 5 for cell in cells)  # five digits may count days
    return all(re.fullmatch(r"\d{1,4}([.,]\d*)?", cell) for cell in cells)
