"""Numbers in no more digits than a log can support."""

import math
from collections.abc import Callable

import numpy as np

Rounding = Callable[[float], float]


def short(value: float, digits: int = 4, rounding: Rounding = round) -> str:
    """A number to so many significant digits, without an exponent."""
    if value == 0:
        return "0"
    return _multiple(value, _power_of_ten(value) / 10 ** (digits - 1), rounding)


def cost_range(low: float, high: float) -> str:
    """Such as "810 and 900": rounded outwards, to a step that the range's width can support."""
    if high == 0:
        return "0 and 0"
    step = _power_of_ten(max((high - low) / 3, high / 1000))
    low_step = min(step, _power_of_ten(low) / 10) if low else step  # two digits, however wide
    return f"{_multiple(low, low_step, math.floor)} and {_multiple(high, step, math.ceil)}"


def fill_range(low: float, high: float) -> str:
    """Such as "between 93% and 99%": rounded outwards, in tenths only if it is narrow."""
    step = 1 if high - low > 0.03 else 0.1
    least = _multiple(min(100 * low, 99.9), step, math.floor)  # no log can promise all of demand
    most = _multiple(100 * high, step, math.ceil)
    return f"at least {least}%" if most == "100" else f"between {least}% and {most}%"


def _power_of_ten(value: float) -> float:
    """The largest that is not above the value."""
    return 10.0 ** math.floor(math.log10(value))


def _multiple(value: float, step: float, rounding: Rounding) -> str:
    steps = rounding(round(value / step, 6))  # a hair of rounding must not add a step
    return np.format_float_positional(steps * step, precision=12, fractional=False, trim="-")
