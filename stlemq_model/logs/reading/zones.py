"""The names of time zones. Some stand for several zones, and then the log must show which."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError

ZONE_HOURS = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "IST": 5.5, "IDT": 3},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "KST": 9, "SGT": 8, "MEZ": 1, "MESZ": 2},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    "JST": 9,
}
_AMERICAN = ("EST", "EDT", "CST", "CDT", "MST", "MDT", "PST", "PDT")
# For each ambiguous name: its meanings, and its hours by the other name that settles it.
_AMBIGUOUS = {
    "IST": ("India, Ireland or Israel", {"GMT": 1, "IDT": 2}),
    "CST": ("North America, China or Cuba", dict.fromkeys(_AMERICAN, -6)),
    "PST": ("North America or the Philippines", dict.fromkeys(_AMERICAN, -8)),
    "BST": ("Britain or Bangladesh", {"GMT": 1}),
}
_NAME = re.compile(rf"(?<![A-Z])({'|'.join(ZONE_HOURS)})(?![A-Z])")
_OFFSET = re.compile(r":\d\d[^-+]*[-+]\d")


def settled_offsets(
    offsets: Array, days: Array, cells: Callable[[], Iterable[Any]], where: object
) -> Array:
    """The offsets from UTC, with each ambiguous name read as the log's other times show.

    `cells` gives the text of each time, and `days` its date in seconds from 1970. Only differences
    between times matter, so a log that keeps to one zone needs nothing.
    """
    distinct = set(np.unique(offsets[np.isfinite(offsets)]).tolist())
    if len(distinct) < 2 or not distinct & {3600 * ZONE_HOURS[name] for name in _AMBIGUOUS}:
        return offsets
    names = np.array([_zone_name(cell) for cell in cells()])
    names[np.isnan(offsets)] = ""
    present, settled = set(names.tolist()), offsets.copy()
    for name in sorted(present & _AMBIGUOUS.keys()):
        places, hours_by_other = _AMBIGUOUS[name]
        others = present - {name}
        if name == "IST" and not _follows_irish_seasons(names, days):
            others.discard("GMT")
        hours = {hours_by_other[other] for other in others & hours_by_other.keys()}
        if len(hours) != 1:
            raise InputError(
                f"{where}: {name} may be the time of {places}, and the other times do not show "
                f"which. Replace {name} by its offset from UTC, in the form +01:00."
            )
        settled[names == name] = 3600 * hours.pop()
    return settled


def _zone_name(cell: Any) -> str:
    """The name that gave a cell its offset, or "" if it has none or spells the offset out."""
    found = isinstance(cell, str) and not _OFFSET.search(cell) and _NAME.search(cell.upper())
    return found[1] if found else ""


def _follows_irish_seasons(names: Array, days: Array) -> bool:
    """Ireland's clocks change in the last weeks of March and of October."""
    day_of_year = days / 86_400 % 365.25
    in_summer = (day_of_year > 91) & (day_of_year < 296)
    in_winter = (day_of_year < 81) | (day_of_year > 305)
    return not (in_summer[names == "GMT"].any() or in_winter[names == "IST"].any())
