"""Which rows of a log sum up the others."""

import math
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from stlemq_model.core.algebra import Array

from .entries import Entries
from .lengths import Length


@dataclass
class _Above:
    """The rows above the one in question."""

    count: int = 0  # of all rows
    observations: int = 0
    sum: float = 0.0
    since_total: float = 0.0  # the sum below the last total
    ends_in_total: bool = False

    def add_up_to(self, value: float) -> bool:
        return any(math.isclose(value, s, rel_tol=1e-3) for s in (self.sum, self.since_total))

    def average(self, value: float) -> bool:
        return math.isclose(value, self.sum / max(self.observations, 1), rel_tol=1e-2)

    def append(self, value: float, is_total: bool) -> None:
        self.count += 1
        self.observations += not is_total
        self.ends_in_total = is_total
        if is_total:
            self.since_total = 0.0
        elif math.isfinite(value):
            self.sum += value
            self.since_total += value


def totals_among_lengths(entries: Entries, lengths: dict[int, Length]) -> list[int]:
    """The rows of totals. "Total" in an ordinary row may be a kind of stop, so its sum must fit."""
    labelled = entries.labelled_totals.keys() | entries.like_totals.keys()
    footer = set(takewhile(labelled.__contains__, reversed(entries.used)))
    last_two = entries.used[-2:]
    totals, above = [], _Above()
    for position in entries.used:
        length = lengths.get(position, Length(math.nan, None))
        value = length.to("hours") if length.unit else length.value
        if position in entries.labelled_totals:
            is_total = _is_labelled_total(entries, position, above.add_up_to(value))
        elif position in entries.like_totals:
            is_total = _is_statistic(entries, position, value, above, position in footer)
        else:
            is_total = position in last_two and _is_unlabelled_total(
                entries, position, value, above
            )
        if is_total:
            totals.append(position)
        above.append(value, is_total)
    return totals


def _is_labelled_total(entries: Entries, position: int, is_sum: bool) -> bool:
    """A row that says "Total" needs one more sign: its value, its blank cells, or its place."""
    near_the_end = len(entries.labelled_totals) <= 3 and position in entries.used[-3:]
    return is_sum or position in entries.sparse or near_the_end


def _is_statistic(
    entries: Entries, position: int, value: float, above: _Above, in_footer: bool
) -> bool:
    """A label such as "Max" or "Total line 2" may also be a name."""
    says_total = "total" in entries.like_totals[position].casefold()
    if says_total and above.count > 1 and above.add_up_to(value):
        return True
    return in_footer and (position in entries.sparse or above.ends_in_total)


def _is_unlabelled_total(entries: Entries, position: int, value: float, above: _Above) -> bool:
    """A label in another language is told by its value: the sum, and below that the mean."""
    if above.count < (3 if position in entries.sparse else 10):  # a few rows add up by chance
        return False
    return above.add_up_to(value) or (above.ends_in_total and above.average(value))


def totals_among_stops(entries: Entries, start: Array, end: Array) -> list[int]:
    """Beside a start and an end, "Total" is a kind of stop, unless it spans the whole log."""
    whole = (start == np.fmin.reduce(start, initial=np.inf)) & (
        end == np.fmax.reduce(end, initial=-np.inf)
    )
    totals = [i for i in entries.labelled_totals if np.isnan(start[i] + end[i]) or whole[i]]
    return totals + [i for i in entries.like_totals if np.isnan(start[i]) and np.isnan(end[i])]
