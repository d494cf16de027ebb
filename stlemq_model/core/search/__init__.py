"""A search of the box for every local minimum, for many problems at once.

The cost of a machine is not convex, and it is far flatter along the rate P than along the lot
S - r. So the search first finds the local minima in the lot at each of a range of rates
(`line_search`), picks those from which a minimum in all decisions is likely to lie downhill
(`starts`), and follows them with Newton steps (`descent`). It is a search, not a proof.

`finder` does this for any `Objective`. `minima` applies it to the cost rate of plants.
"""

from .finder import LocalMinimum, local_minima
from .minima import (
    MOST_AT_ONCE,
    Minimum,
    OutOfReach,
    batches,
    best_policies,
    search,
    search_plant,
)
from .objective import COARSE, FINE, Grid, Objective, Values
from .plant_cost import floor_excess, floor_excess_slope
from .scales import typical_policy

__all__ = [
    "COARSE",
    "FINE",
    "MOST_AT_ONCE",
    "Grid",
    "LocalMinimum",
    "Minimum",
    "Objective",
    "OutOfReach",
    "Values",
    "batches",
    "best_policies",
    "floor_excess",
    "floor_excess_slope",
    "local_minima",
    "search",
    "search_plant",
    "typical_policy",
]
