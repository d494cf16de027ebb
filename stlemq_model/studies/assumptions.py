"""Whether the model's assumptions hold for a plant and a policy."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import checked
from stlemq_model.core.distributions import Empirical
from stlemq_model.core.evaluation import evaluate
from stlemq_model.core.integration.quadrature import gauss
from stlemq_model.core.parameters import (
    Structure,
    any_structure,
    life_unit,
    parameters_of,
    sustainable_rate,
)
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.results import Record

LIKELY = 0.05  # a second failure in this share of cycles is too common to leave out
MATERIAL = 0.01  # of the cost rate


@dataclass(frozen=True)
class Check(Record):
    """How far a plant is from the paper's assumption A4, at most one failure in a cycle."""

    second_failure_probability: float  # per cycle, of a failure during the refill run
    sustainable_rate: float  # output per time at max_rate, with repairs counted
    warnings: list[str]


def check(plant: Plant, rate: float, threshold: float) -> Check:
    """Test assumption A4 and the published accounting at a policy, and say what to do about it."""
    require_plant(plant)
    rate, threshold = checked(plant, "rate", rate), checked(plant, "threshold", threshold)
    second = _second_failure_probability(plant, rate, threshold)
    sustainable = float(sustainable_rate(plant, parameters_of(plant)))
    warnings = []
    if sustainable <= plant.demand_rate:
        warnings.append(
            f"The machine cannot keep up: with repairs counted it sustains {sustainable:.5g} at "
            f"max_rate, against a demand of {plant.demand_rate:g}. The backlog would grow "
            "without end; it needs a longer life, faster repairs or less demand."
        )
    if second > LIKELY and plant.breakdowns == "single":
        exact = plant.failure.memoryless and plant.repair.memoryless
        advice = "Solve" if exact else "Simulate the policy"
        warnings.append(
            f"The refill run would fail again in {second:.0%} of cycles, which the model leaves "
            "out, so the cost rate is not to be trusted."
            + (f" {advice} with breakdowns = 'repeated'." * (sustainable > plant.demand_rate))
        )
    if plant.accounting == "published":
        published, balanced = (
            evaluate(version, rate, threshold).cost_rate
            for version in (plant, plant.replace({"accounting": "balanced"}))
        )
        if abs(published - balanced) > MATERIAL * balanced:
            warnings.append(
                f"Published accounting miscounts the units made: it gives a cost rate of "
                f"{published:.6g} for a policy that costs {balanced:.6g}. "
                "Use accounting = 'balanced'."
            )
    return Check(second, sustainable, warnings)


def _second_failure_probability(plant: Plant, rate: float, threshold: float) -> float:
    """The chance that a life at max_rate is shorter than the refill, over failures and repairs."""
    p, (marks, repairs, chances) = parameters_of(plant), _nodes(any_structure(plant))
    demand, (nodes, weights) = plant.demand_rate, gauss(10)
    w = math.log(threshold / (rate - demand) / life_unit(p, rate))
    edges = np.unique(np.minimum(np.append(marks - w, [-16, -4, -1, -0.25, -0.05, 0]), 0))
    widths = np.diff(edges)[:, None]
    x = (edges[:-1, None] + widths * nodes).ravel()  # the log of the share of the run completed
    mass = (widths * weights).ravel() * plant.failure.density(np.exp(x + w))
    missing = -threshold * np.expm1(x)[:, None] + demand * p.repair_unit * repairs
    refill = missing / (plant.max_rate - demand) / life_unit(p, plant.max_rate)
    return min(float(mass @ plant.failure.partial(0, refill)[0] @ chances), 1.0)


@lru_cache(maxsize=256)
def _nodes(structure: Structure) -> tuple[Array, Array, Array]:
    """Panel edges in log failure time, and repair times with their chances."""
    marks = structure.failure.log_quantiles(10.0 ** np.array([-12, -6, -3, -1, 0, 1, 3, 12]))
    if isinstance(structure.repair, Empirical) and len(times := structure.repair.corners) <= 1000:
        return marks, times, np.full(len(times), 1 / len(times))
    s, weights = gauss(24)
    level = s**2 * (3 - 2 * s)  # draws the quantiles towards both tails
    times = np.exp(structure.repair.log_quantiles(level / (1 - level)))
    return marks, times, weights * 6 * s * (1 - s)
