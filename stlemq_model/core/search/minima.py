"""The local minima of the cost rate of plants."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.blas import one_blas_thread
from stlemq_model.core.box import Box, Policy, box_of
from stlemq_model.core.integration.layout import stacked
from stlemq_model.core.integration.rules import FixedRule, fixed_rule
from stlemq_model.core.parameters import Parameters, stack, structure_of
from stlemq_model.core.plant import FREE, Plant
from stlemq_model.core.results import Record

from .finder import LocalMinimum, local_minima
from .objective import Grid
from .plant_cost import PlantCost, fill_rate_at

MOST_AT_ONCE = 2000  # plants in one search, which bounds the memory
GRID = Grid(rates=17, lots=7, line_steps=8, safety_steps=10, newton_steps=80)


@dataclass(frozen=True, slots=True)
class Minimum(Record):
    """A local minimum of the cost rate.

    Attributes:
        rate: The production rate P, in units per time.
        threshold: The stock threshold S, in units.
        cost_rate: The long-run cost per time there.
        safety_stock: The level r at which the machine starts again, in units.

    Example:
        >>> import stlemq_model as emq
        >>> best = emq.solve(emq.paper.plant(gamma=2, holding=0.01)).local_minima[0]
        >>> round(best.cost_rate, 2)
        4277.6
    """

    rate: float
    threshold: float
    cost_rate: float
    safety_stock: float = 0.0

    @property
    def policy(self) -> Policy:
        """The three decisions."""
        return Policy(self.rate, self.threshold, self.safety_stock)


@dataclass(frozen=True, slots=True)
class OutOfReach(Minimum):
    """Where no policy meets the plant's floor: the one with the best fill rate in reach."""

    fill_rate: float = 0.0


@one_blas_thread
def search(rule: FixedRule, p: Parameters, box: Box) -> list[list[Minimum]]:
    """Each plant's local minima that meet its floor, best first, or else one `OutOfReach`.

    `p` and `box` hold an array entry for each plant. `rule` serves them all, or is `stacked`.
    """
    found = local_minima(PlantCost(rule, p, box), GRID)
    return [_minima(*pair) for pair in zip(found, p.min_fill_rate.tolist(), strict=True)]


def _minima(ends: list[LocalMinimum], min_fill_rate: float) -> list[Minimum]:
    best, *others = ends
    if not best.feasible:
        fill_rate = fill_rate_at(best.excess, min_fill_rate)
        return [OutOfReach(best.rate, best.threshold, best.cost, best.safety_stock, fill_rate)]
    kept = [best, *(end for end in others if end.converged and end.feasible)]
    return [Minimum(end.rate, end.threshold, end.cost, end.safety_stock) for end in kept]


def search_plant(plant: Plant, box: Box) -> list[Minimum]:
    """`search` for one plant."""
    arrays = Box(*np.array(box, dtype=float)[:, None])
    return search(fixed_rule(structure_of(plant)), stack([plant]), arrays)[0]


def batches(keys: Mapping[int, Hashable], size: int = MOST_AT_ONCE) -> Iterator[list[int]]:
    """The positions that have equal keys, `size` at most at a time."""
    groups = defaultdict(list)
    for i, key in keys.items():
        groups[key].append(i)
    for members in groups.values():
        yield from (members[i : i + size] for i in range(0, len(members), size))


def best_policies(
    plants: Sequence[Plant], limits: Array | None = None, rules: Sequence[FixedRule] = ()
) -> list[Minimum]:
    """Each plant's best policy, or an `OutOfReach`.

    `limits` has a row like `Box` for each plant, with NaN for no limit. Those on the safety stock
    may be left out, and bind only a free one. `rules` stand in for the plants' own.
    """
    best: dict[int, Minimum] = {}
    rules = rules or [fixed_rule(structure_of(plant)) for plant in plants]
    kinds = {i: (rule.layout, not plants[i].min_fill_rate) for i, rule in enumerate(rules)}
    for batch in batches(kinds):
        members = [plants[i] for i in batch]
        p = stack(members)
        box = box_of(p, np.array([plant.safety_stock == FREE for plant in members]))
        if limits is not None:
            box = box.within(*limits[batch].T)
        found = search(stacked([rules[i] for i in batch]), p, box)
        best |= {i: minima[0] for i, minima in zip(batch, found, strict=True)}
    return [best[i] for i in range(len(plants))]
