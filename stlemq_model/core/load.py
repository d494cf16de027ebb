"""A machine's load, and the bands of loads that share one rule for repeated breakdowns.

The load is the stock lost in a mean repair over the stock gained in a mean life at max_rate. The
machine keeps up just when it is below 1. Bands are laid out in its odds, load / (1 - load).
"""

import math
from typing import NamedTuple

LIGHTEST = 1e-9  # a lighter load counts as this one
HEAVIEST = 0.999  # the highest load at which a rule holds its accuracy
LINKED_LOAD = 0.9  # the same, for a rule with linked inputs
_WIDTH = 0.12  # of a band, in log odds: narrow enough for a parabola to span it
_LAST = 75  # the number of the band that takes all higher odds


class Band(NamedTuple):
    """The odds from `low` to `high`. Up to `trusted`, errors are below `promise`."""

    low: float
    high: float
    trusted: float
    promise: float = 1e-4  # of the controllable cost, and in the fill rate
    open_ended: bool = False  # its rule goes on to a load of 1, smoothly but with less accuracy

    def trusts(self, load: float) -> bool:
        """Whether the promise holds at this load."""
        return load <= self.trusted / (1 + self.trusted) * (1 + 1e-9)


EVERY_LOAD = Band(0.0, 14.0, LINKED_LOAD / (1 - LINKED_LOAD), 1e-3, open_ended=True)


def band_of(load: float) -> Band:
    """The band for a load that no solver can move."""
    odds = (load + LIGHTEST) / max(1 - load, 1e-16)
    number, trusted = min(math.floor(math.log(odds) / _WIDTH), _LAST), HEAVIEST / (1 - HEAVIEST)
    low, high = math.exp(number * _WIDTH), math.exp((number + 1) * _WIDTH)
    if number == _LAST:
        return Band(low / 2, 2 * high, trusted, open_ended=True)
    return Band(low, high, trusted)
