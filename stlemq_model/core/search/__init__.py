"""A search of the box for every local minimum, for many plants at once.

P1 is not convex, and its cost is far flatter along P than along S. So the search first finds the
valley floors in S on each of a ladder of rates (`seeds`), then follows each floor's low points
downhill with Newton steps (`descent`). It works in x = log(P - D) and y = log S (`surface`). It is
a search, not a proof.
"""

from .minima import MOST_AT_ONCE, Minimum, batches, best_policies, search, search_plant
from .scales import natural_thresholds, typical_policy

__all__ = [
    "MOST_AT_ONCE",
    "Minimum",
    "batches",
    "best_policies",
    "natural_thresholds",
    "search",
    "search_plant",
    "typical_policy",
]
