"""Whether the model's assumptions hold for a plant and a policy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .algebra import Array
from .box import Policy, checked_policy
from .distributions import Empirical
from .evaluation import controllable_cost
from .integration.quadrature import gauss, panels
from .integration.rules import cached_rule
from .parameters import (
    Parameters,
    Structure,
    any_structure,
    life_unit,
    parameters_of,
    stack,
    sustainable_rate,
)
from .plant import Plant, require_plant
from .repeated_figures import CostAndFill, cost_and_fill, repeated_cost_and_fill
from .results import Record
from .search import batches

MATERIAL = 0.01  # of the cost rate, or for breakdowns of the controllable cost
MATERIAL_FILL = 0.005  # of demand

_FAILS_AGAIN = "The refill run would fail again, which breakdowns = 'single' leaves out"


@dataclass(frozen=True)
class Check(Record):
    """How far a plant is from the paper's assumption A4, at most one failure in a cycle.

    Attributes:
        second_failure_probability: The chance, in each cycle, of a failure during the refill.
        sustainable_rate: The output per time at `max_rate`, with repairs counted.
        warnings: Which assumptions fail, and what to do about each.
    """

    second_failure_probability: float
    sustainable_rate: float
    warnings: list[str]


def check(
    plant: Plant, rate: float, threshold: float, *, safety_stock: float | None = None
) -> Check:
    """Test the model's assumptions at a policy, and say what to do where they fail.

    Args:
        plant: The machine.
        rate: The production rate P, in units per time.
        threshold: The stock threshold S, in units.
        safety_stock: The level at which the machine starts again, in units. By default it is the
            plant's number.

    Returns:
        `second_failure_probability`, the chance in a cycle that the refill fails too;
        `sustainable_rate`, the output per time at `max_rate` with repairs counted; and `warnings`.
        These say if the machine cannot keep up, if published accounting miscounts, and what the
        policy really costs if `breakdowns = "single"` misses that by 1% of the controllable cost,
        or the fill rate by half a point.

    Raises:
        InputError: The policy is outside the plant's limits.

    Example:
        >>> import stlemq_model as emq
        >>> found = emq.check(emq.paper.plant(), rate=1465.91, threshold=3396.43)
        >>> round(found.sustainable_rate), found.warnings[0][:26]
        (119, 'The machine cannot keep up')
    """
    policy = checked_policy(require_plant(plant), rate, threshold, safety_stock)
    sustainable = float(sustainable_rate(plant, parameters_of(plant)))
    (warnings,) = assumption_warnings([plant], [policy])
    return Check(_second_failure_probability(plant, policy), sustainable, warnings)


def assumption_warnings(plants: Sequence[Plant], policies: Sequence[Policy]) -> list[list[str]]:
    """The warnings of `check` for each plant and its policy. Like plants are worked out at once."""
    structures = {}
    for i, (plant, policy) in enumerate(zip(plants, policies, strict=True)):
        structure = any_structure(plant)
        structures[i] = replace(structure, safety=True) if policy.safety_stock else structure
    found: dict[int, list[str]] = {}
    for group in batches(structures):
        warnings = _for_like_plants(
            structures[group[0]], [plants[i] for i in group], [policies[i] for i in group]
        )
        found |= zip(group, warnings, strict=True)
    return [found[i] for i in range(len(plants))]


def _for_like_plants(
    structure: Structure, plants: list[Plant], policies: list[Policy]
) -> list[list[str]]:
    rates, thresholds, safety_stocks = np.array(policies).T
    p, policy = stack(plants)._replace(safety_stock=safety_stocks), np.array([rates, thresholds])
    sustainable = sustainable_rate(plants[0], p)
    keeps_up = sustainable > p.demand_rate
    found: list[list[str]] = [[] for _ in plants]
    for i in np.flatnonzero(~keeps_up):
        found[i].append(
            f"The machine cannot keep up: with repairs counted it sustains {sustainable[i]:.5g} at "
            f"max_rate, against a demand of {p.demand_rate[i]:g}. The backlog would grow "
            "without end; it needs a longer life, faster repairs or less demand."
        )
        if not structure.repeated:
            found[i].append(f"{_FAILS_AGAIN}, so the cost rate is not to be trusted.")
    if structure.repeated:
        return found

    rule = cached_rule(structure)
    balanced = cost_and_fill(replace(rule, published=False), p, policy)
    able = np.flatnonzero(keeps_up)
    if len(able):
        own = Parameters(*(column[able] for column in p))
        single = CostAndFill(*(column[able] for column in balanced))
        real = repeated_cost_and_fill(structure, own, policy[:, able], single)
        for i, cost, fill in zip(able, *real, strict=True):
            promised = balanced.cost_rate[i], balanced.fill_rate[i]
            found[i] += _breakdown_warning(plants[i], promised, (cost, fill))
    if structure.published:
        printed = cost_and_fill(rule, p, policy).cost_rate
        for i in np.flatnonzero(abs(printed - balanced.cost_rate) > MATERIAL * balanced.cost_rate):
            found[i].append(
                f"Published accounting miscounts the units made: it gives a cost rate of "
                f"{printed[i]:.6g} for a policy that costs {balanced.cost_rate[i]:.6g}. "
                "Use accounting = 'balanced'."
            )
    return found


def differ_materially(
    plant: Plant, promised: tuple[float, float], real: tuple[float, float]
) -> bool:
    """Whether two pairs of a cost rate and a fill rate differ by enough for a warning."""
    same_cost = abs(real[0] - promised[0]) <= MATERIAL * controllable_cost(plant, real[0])
    return not (same_cost and abs(real[1] - promised[1]) <= MATERIAL_FILL)


def _breakdown_warning(
    plant: Plant, promised: tuple[float, float], real: tuple[float, float]
) -> list[str]:
    (promised_cost, promised_fill), (cost, fill) = promised, real
    if not differ_materially(plant, promised, real):
        return []
    keys = "breakdowns = 'repeated'"
    if plant.accounting == "published":
        keys += " and accounting = 'balanced'"
    if not math.isfinite(cost + fill):
        return [f"{_FAILS_AGAIN}, and its effect could not be worked out. Simulate with {keys}."]
    return [
        f"{_FAILS_AGAIN}. This policy really has a cost rate of {cost:.5g}, not "
        f"{promised_cost:.5g}, and a fill rate of {fill:.3f}, not {promised_fill:.3f}. Set {keys}."
    ]


def _second_failure_probability(plant: Plant, policy: Policy) -> float:
    """The chance that a life at max_rate is shorter than the refill, over failures and repairs."""
    p, (marks, repairs, chances) = parameters_of(plant), _nodes(any_structure(plant))
    demand, climb = plant.demand_rate, policy.threshold - policy.safety_stock
    w = math.log(climb / (policy.rate - demand) / life_unit(p, policy.rate))
    edges = np.unique(np.minimum(np.append(marks - w, [-16, -4, -1, -0.25, -0.05, 0]), 0))
    x, weights = panels(edges, 10)  # x is the log of the share of the run that is completed
    mass = weights * plant.failure.density(np.exp(x + w))
    missing = -climb * np.expm1(x)[:, None] + demand * p.repair_unit * repairs
    refill = missing / (plant.max_rate - demand) / life_unit(p, plant.max_rate)
    return min(float(mass @ plant.failure.partial(0, refill)[0] @ chances), 1.0)


@lru_cache(maxsize=256)
def _nodes(structure: Structure) -> tuple[Array, Array, Array]:
    """Panel edges in log failure time, and repair times with their chances."""
    marks = structure.failure.log_quantiles(10.0 ** np.array([-12, -6, -3, -1, 0, 1, 3, 12]))
    if isinstance(structure.repair, Empirical) and len(times := structure.repair.corners) <= 1000:
        return marks, times, structure.repair.chances
    s, weights = gauss(24)
    level = s**2 * (3 - 2 * s)  # draws the quantiles towards both tails
    times = np.exp(structure.repair.log_quantiles(level / (1 - level)))
    return marks, times, weights * 6 * s * (1 - s)
