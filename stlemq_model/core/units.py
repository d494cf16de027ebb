"""Units of time. The model needs none; fits convert between them, and results name them."""

from typing import Literal

from .errors import InputError, brief, suggest

TimeUnit = Literal["seconds", "minutes", "hours", "days", "weeks", "years"]

SECONDS: dict[str, float] = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 7 * 86_400,
    "years": 365.25 * 86_400,
}


def seconds_in(unit: object) -> float:
    """The length of a unit that a user named."""
    if not isinstance(unit, str) or unit not in SECONDS:
        raise InputError(f"unit = {brief(unit)}: {suggest(unit, SECONDS)}")
    return SECONDS[unit]
