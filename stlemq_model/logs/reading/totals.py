"""Which rows of a log sum up the others."""

import math
from itertools import takewhile

import numpy as np

from stlemq_model.core.algebra import Array

from .entries import Entries
from .lengths import Length


def totals_among_lengths(entries: Entries, lengths: dict[int, Length]) -> list[int]:
    """The rows of totals. "Total" in an ordinary row may be a kind of stop, so its sum must fit."""
    totals: list[int] = []
    whole = part = 0.0
    near_the_end = entries.used[-3:] if len(entries.labelled_totals) <= 3 else []
    labels = entries.labelled_totals | entries.like_totals
    footer = set(takewhile(labels.__contains__, reversed(entries.used)))
    for count, position in enumerate(entries.used):
        length = lengths.get(position, Length(math.nan, None))
        value = length.to("hours") if length.unit else length.value
        is_sum = any(math.isclose(value, above, rel_tol=1e-3) for above in (whole, part))
        sparse = position in entries.sparse
        follows_total = entries.used[count - 1] in totals[-1:]
        if position in entries.labelled_totals:
            is_total = is_sum or sparse or position in near_the_end
        elif position in entries.like_totals:
            is_subtotal = is_sum and count > 1 and "total" in labels[position].casefold()
            is_total = is_subtotal or (position in footer and (sparse or follows_total))
        else:
            # A label in another language is told by its value: the sum, and below that the mean.
            mean = whole / max(count - len(totals), 1)
            is_mean = follows_total and math.isclose(value, mean, rel_tol=1e-2)
            at_the_end = position in entries.used[-2:]
            is_total = (is_sum or is_mean) and at_the_end and count >= (3 if sparse else 10)
        if is_total:
            totals.append(position)
            part = 0.0
        elif math.isfinite(value):
            whole, part = whole + value, part + value
    return totals


def totals_among_stops(entries: Entries, start: Array, end: Array) -> list[int]:
    """Beside a start and an end, "Total" is a kind of stop, unless it spans the whole log."""
    whole = (start == np.fmin.reduce(start, initial=np.inf)) & (
        end == np.fmax.reduce(end, initial=-np.inf)
    )
    totals = [i for i in entries.labelled_totals if np.isnan(start[i] + end[i]) or whole[i]]
    return totals + [i for i in entries.like_totals if np.isnan(start[i]) and np.isnan(end[i])]
