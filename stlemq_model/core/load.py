"""A machine's load, and the bands of loads that share one rule for repeated breakdowns.

The load is the stock lost in a mean repair over the stock gained in a mean life at max_rate. The
machine keeps up just when it is below 1. Bands are laid out in its odds, load / (1 - load).
"""

from bisect import bisect_left
from typing import NamedTuple

_EDGES = (0.0, 0.02, 0.25, 1.5, 10.0, 100.0, 3000.0)
LINKED_LOAD = 0.9  # the highest at which a rule for linked inputs holds its accuracy


class Band(NamedTuple):
    """The odds from `low` to `high`. Up to `trusted`, errors are below `promise`."""

    low: float
    high: float
    trusted: float
    promise: float = 1e-4  # of the controllable cost, and in the fill rate

    @property
    def open_ended(self) -> bool:
        """Whether the band's rule goes on to a load of 1, smoothly but with less accuracy."""
        return self.trusted < self.high

    def trusts(self, load: float) -> bool:
        """Whether the promise holds at this load."""
        return load <= self.trusted / (1 + self.trusted) * (1 + 1e-9)


EVERY_LOAD = Band(0.0, 25.0, LINKED_LOAD / (1 - LINKED_LOAD), 1e-3)
HEAVIEST = Band(*_EDGES[-2:], 1000.0)


def band_of(load: float) -> Band:
    """The band for a load that no solver can move."""
    upper = max(1, bisect_left(_EDGES, load / max(1 - load, 1e-16)))
    if upper >= len(_EDGES) - 1:
        return HEAVIEST
    return Band(_EDGES[upper - 1], _EDGES[upper], _EDGES[upper])
