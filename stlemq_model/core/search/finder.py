"""The search from end to end, for any objective: its distinct local minima, best first."""

from typing import NamedTuple

import numpy as np

from stlemq_model.core.box import Box

from .coordinates import Coordinates
from .descent import descend
from .objective import FEASIBLE, FINE, Grid, Index, Objective
from .starts import find_starts


class LocalMinimum(NamedTuple):
    """Where a descent ended. One that is not feasible is a local minimum of the excess."""

    rate: float
    threshold: float
    safety_stock: float
    cost: float
    excess: float
    converged: bool

    @property
    def feasible(self) -> bool:
        return self.excess <= FEASIBLE

    def repeats(self, other: "LocalMinimum", demand: float) -> bool:
        """Whether the two are the same minimum, to within the accuracy of the search."""
        sizes = zip(self._sizes(demand), other._sizes(demand), strict=True)
        near = sum(abs(ours - theirs) / max(ours, theirs) for ours, theirs in sizes) < 0.02
        return near or abs(self.cost - other.cost) <= 1e-10 * abs(other.cost)

    def _sizes(self, demand: float) -> tuple[float, float]:
        return self.rate - demand, self.threshold - self.safety_stock


def local_minima(objective: Objective, grid: Grid = FINE) -> list[list[LocalMinimum]]:
    """Each problem's distinct local minima, at least one: feasible ones first, and by cost."""
    box = objective.box
    free = box.min_safety_stock < box.max_safety_stock
    found: list[list[LocalMinimum]] = [[] for _ in free]
    _search(objective, box, np.flatnonzero(~free), grid, found)
    _search(objective, box, np.flatnonzero(free), grid, found)

    # The coordinates know no upper limit on the safety stock. Where it binds, search along it.
    limited = []
    for i in np.flatnonzero(free & (box.max_safety_stock < box.max_threshold)):
        allowed = [end for end in found[i] if end.safety_stock <= box.max_safety_stock[i]]
        if len(allowed) < len(found[i]):
            found[i] = allowed
            limited.append(i)
    if limited:
        _search(objective, box.holding(box.max_safety_stock), np.array(limited), grid, found)
    return [_distinct(*pair) for pair in zip(found, objective.demand.tolist(), strict=True)]


def _search(
    objective: Objective, box: Box, problems: Index, grid: Grid, found: list[list[LocalMinimum]]
) -> None:
    """Add to `found` the ends of all descents in some problems of one number of decisions."""
    if not len(problems):
        return
    free = bool(box.min_safety_stock[problems[0]] < box.max_safety_stock[problems[0]])
    with np.errstate(all="ignore"):
        problem, start = find_starts(objective, box, free, problems, grid)
        coordinates = Coordinates(objective.demand[problem], box.select(problem), start, free)
        point, *rest = descend(objective, problem, coordinates, grid.newton_steps)
        columns = (*coordinates.exact_policy(point), *rest)
    for i, *row in zip(problem.tolist(), *(column.tolist() for column in columns), strict=True):
        found[i].append(LocalMinimum(*row))


def _distinct(ends: list[LocalMinimum], demand: float) -> list[LocalMinimum]:
    if len(ends) == 1:
        return ends
    kept: list[LocalMinimum] = []
    for end in sorted(ends, key=lambda end: (0 if end.feasible else end.excess, end.cost)):
        if not any(end.repeats(other, demand) for other in kept):
            kept.append(end)
    return kept
