"""What policies really cost once the refill may fail too, to three digits and in little time."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .algebra import NUMPY, Array
from .cycle import cycle
from .integration.repeated.direct import DirectRefill
from .integration.rules import REFUSED, FixedRule, cached_rule
from .load import Band, band_of
from .parameters import Parameters, Structure, life_unit, load
from .search import batches

MANY = 4  # for so many policies in one band of loads, a fit is faster than direct integration
ROUGH = 1e-4  # the tolerance of that fit
UNLIKELY = 1e-4  # a refill that fails no more often than this changes nothing


class CostAndFill(NamedTuple):
    """Two figures, with an entry for each policy."""

    cost_rate: Array
    fill_rate: Array


def repeated_cost_and_fill(
    structure: Structure, p: Parameters, policy: Array, promised: CostAndFill
) -> CostAndFill:
    """The figures that plants with single breakdowns would have with repeated ones.

    The plants have one structure, and all keep up. `p` has an array entry for each plant, and
    `policy` a row of rates and one of thresholds. `promised` are the figures with single
    breakdowns, which are kept where the refill hardly ever fails.
    """
    rule = replace(cached_rule(structure), published=False)
    if structure.failure.memoryless and structure.repair.memoryless:
        return cost_and_fill(replace(rule, repeated=True), p, policy)

    means = structure.failure.moment(1), structure.repair.moment(1)
    loads = load(p, p.max_rate - p.demand_rate, *means)
    may_fail = np.flatnonzero(_refill_may_fail(structure, p, policy[1]))
    bands = {i: band_of(loads[i]) for i in may_fail.tolist()}
    figures = np.array(promised)
    for plants in batches(bands):
        band = bands[plants[0]]
        fitted = _rough_fit(structure, band) if len(plants) >= MANY else None
        own_rule = fitted or replace(rule, refill=_direct(structure))
        for chosen in [plants] if fitted else plants:  # quadrature takes one policy at a time
            own = Parameters(*(column[chosen] for column in p))
            figures[:, chosen] = cost_and_fill(own_rule, own, policy[:, chosen])
    return CostAndFill(*figures)


def cost_and_fill(rule: FixedRule, p: Parameters, policy: Array) -> CostAndFill:
    with np.errstate(all="ignore"):
        figures = cycle(NUMPY, rule, p, policy[0], policy[1])[0]
    return CostAndFill(figures.cost_rate, np.clip(figures.fill_rate, 0, 1))


def _refill_may_fail(structure: Structure, p: Parameters, threshold: Array) -> Array:
    """Whether a life at max_rate can fall short of the refill after a very long repair."""
    missing = threshold + p.demand_rate * p.repair_unit * _long_repair(structure)
    refill = missing / (p.max_rate - p.demand_rate) / life_unit(p, p.max_rate)
    return np.asarray(structure.failure.partial(0, refill)[0] > UNLIKELY)


@lru_cache(maxsize=256)
def _long_repair(structure: Structure) -> float:
    return float(np.exp(structure.repair.log_quantiles(np.array([1e6]))[0]))


@lru_cache(maxsize=16)
def _direct(structure: Structure) -> DirectRefill:
    return DirectRefill(structure.failure, structure.repair)


def _rough_fit(structure: Structure, band: Band) -> FixedRule | None:
    rule = cached_rule(replace(structure, key=(structure.key, ROUGH), tolerance=ROUGH, band=band))
    return rule if rule.error <= REFUSED else None
