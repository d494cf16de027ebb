"""The stock path of many cycles at once, followed from event to event."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import Policy
from stlemq_model.core.parameters import life_unit, parameters_of
from stlemq_model.core.plant import Plant


class Leg(NamedTuple):
    """A straight piece of the stock path, or an array of such pieces at one production rate."""

    start: Array  # stock
    end: Array
    time: Array
    rate: float  # of production
    repair: bool = False


class CycleLeg(NamedTuple):
    """A leg in each of some cycles."""

    cycles: NDArray[Any]
    leg: Leg


class Draws(NamedTuple):
    """Where a path's times come from."""

    lives: Callable[[float, int], Array]  # for a production rate, and how many
    repairs: Callable[[int], Array]


def random_draws(plant: Plant, rng: np.random.Generator) -> Draws:
    p = parameters_of(plant)
    return Draws(
        lambda rate, size: life_unit(p, rate) * plant.failure.sample(rng, size),
        lambda size: p.repair_unit * plant.repair.sample(rng, size),
    )


def legs(plant: Plant, policy: Policy, count: int, draws: Draws) -> Iterator[CycleLeg]:
    """The legs of `count` cycles; for any one cycle they come in order of time."""
    demand, everyone = plant.demand_rate, np.arange(count)
    rate, threshold, safety_stock = policy
    restart = np.full(count, safety_stock)
    cycles, stock, can_fail = everyone, restart, True
    while len(cycles):
        needed = (threshold - stock) / (rate - demand)
        life = draws.lives(rate, len(cycles)) if can_fail else needed
        failed, time = life < needed, np.minimum(life, needed)
        reached = np.where(failed, stock + (rate - demand) * time, threshold)
        yield CycleLeg(cycles, Leg(stock, reached, time, rate))
        cycles, reached = cycles[failed], reached[failed]
        if len(cycles):
            time = draws.repairs(len(cycles))
            stock = reached - demand * time
            yield CycleLeg(cycles, Leg(reached, stock, time, 0.0, repair=True))
        rate, can_fail = plant.max_rate, plant.breakdowns == "repeated"
    full = np.full(count, threshold)
    yield CycleLeg(everyone, Leg(full, restart, (full - restart) / demand, 0.0))
