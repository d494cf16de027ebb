"""The search from end to end: plants in, their distinct local minima out."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.blas import one_blas_thread
from stlemq_model.core.box import Box, box_of
from stlemq_model.core.integration.layout import stacked
from stlemq_model.core.integration.rules import FixedRule, fixed_rule
from stlemq_model.core.parameters import Parameters, stack, structure_of
from stlemq_model.core.plant import Plant
from stlemq_model.core.results import Record

from .descent import descend
from .seeds import find_seeds
from .surface import Surface

MOST_AT_ONCE = 2000  # plants in one search, which bounds the memory


@dataclass(frozen=True, slots=True)
class Minimum(Record):
    """A local minimum of the cost rate.

    Attributes:
        rate: The production rate P, in units per time.
        threshold: The stock threshold S, in units.
        cost_rate: The long-run cost per time there.

    Example:
        >>> import stlemq_model as emq
        >>> best = emq.solve(emq.paper.plant(gamma=2, holding=0.01)).local_minima[0]
        >>> round(best.cost_rate, 2)
        4277.6
    """

    rate: float
    threshold: float
    cost_rate: float


class _End(NamedTuple):
    """Where one descent ended."""

    x: float
    y: float
    rate: float
    threshold: float
    cost: float
    converged: bool

    def repeats(self, other: "_End") -> bool:
        near = abs(self.x - other.x) + abs(self.y - other.y) < 0.02
        return near or abs(self.cost - other.cost) <= 1e-10 * abs(other.cost)


@one_blas_thread
def search(rule: FixedRule, p: Parameters, box: Box) -> list[list[Minimum]]:
    """Each plant's local minima, best first.

    `p` and `box` hold an array entry for each plant. `rule` serves them all, or is `stacked`.
    """
    surface = Surface(rule, p, box)
    with np.errstate(all="ignore"):
        plant, start = find_seeds(surface)
        point, cost, converged = descend(surface, plant, start)
    order = np.lexsort((cost, plant))
    table = np.array([*point, *surface.policy(plant, point), cost, converged])[:, order]
    distinct: list[list[_End]] = [[] for _ in p.demand_rate]
    for i, end in zip(plant[order].tolist(), map(_End._make, table.T.tolist()), strict=True):
        kept = distinct[i]
        if not kept or (end.converged and not any(map(end.repeats, kept))):
            kept.append(end)
    return [[Minimum(end.rate, end.threshold, end.cost) for end in kept] for kept in distinct]


def search_plant(plant: Plant, box: Box) -> list[Minimum]:
    """One plant's local minima within a box, best first."""
    arrays = Box(*np.array(box, dtype=float)[:, None])
    return search(fixed_rule(structure_of(plant)), stack([plant]), arrays)[0]


def batches(keys: Mapping[int, Hashable], size: int = MOST_AT_ONCE) -> Iterator[list[int]]:
    """The positions that have equal keys, `size` at most at a time."""
    groups = defaultdict(list)
    for i, key in keys.items():
        groups[key].append(i)
    for members in groups.values():
        yield from (members[i : i + size] for i in range(0, len(members), size))


def best_policies(plants: Sequence[Plant], limits: Array | None = None) -> list[Minimum]:
    """Each plant's best policy. `limits` has a row like `Box` for each, NaN for no limit."""
    best: dict[int, Minimum] = {}
    rules = [fixed_rule(structure_of(plant)) for plant in plants]
    for batch in batches({i: rule.layout for i, rule in enumerate(rules)}):
        p = stack([plants[i] for i in batch])
        box = np.array(box_of(p))
        if limits is not None:
            narrower = np.clip(limits[batch].T, box[[0, 0, 2, 2]], box[[1, 1, 3, 3]])
            box = np.where(np.isnan(narrower), box, narrower)
        found = search(stacked([rules[i] for i in batch]), p, Box(*box))
        best |= {i: minima[0] for i, minima in zip(batch, found, strict=True)}
    return [best[i] for i in range(len(plants))]
