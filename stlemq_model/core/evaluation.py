"""The figures of one policy, as numbers."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .algebra import NUMPY, Array, Expr
from .box import checked_policy
from .cycle import COST_TERMS, backlog_unit, cost_rate_alone, cycle
from .errors import AccuracyWarning, InputError, brief, suggest
from .integration.adaptive import Adaptive
from .integration.curves import FLOOR
from .integration.repeated.direct import DirectRefill
from .integration.repeated.tables import DEAR_SHORTAGE
from .integration.rules import Integrals, cached_rule, fixed_rule
from .load import Band
from .parameters import Parameters, Structure, life_unit, load_of, parameters_of, structure_of
from .plant import Plant, require_plant
from .results import Record


@dataclass(frozen=True, slots=True)
class Evaluation(Record):
    """The long-run figures of a policy, in the plant's units of stock, time and money.

    Attributes:
        rate: The production rate P, in units per time.
        threshold: The stock threshold S, in units.
        cost_rate: C = V / T, per time.
        cycle_length: T, the mean time from one start of the machine to the next.
        cycle_cost: V, the mean cost of a cycle.
        failure_probability: The chance that the run at P fails before it reaches S.
        mean_stock: In units.
        mean_backlog: In units.
        fill_rate: The share of demand that is met at once.
        utilization: The share of time that the machine is producing.
        units_made: Per cycle, as the accounting counts them.
        costs: The seven terms of `cost_rate`, by name.
        safety_stock: The level at which the machine starts again, in units.

    Example:
        >>> import stlemq_model as emq
        >>> at = emq.evaluate(emq.paper.plant(gamma=2, holding=0.01), rate=1790, threshold=7760)
        >>> round(at.costs["holding"], 1), round(at.to_dict()["cycle_length"], 1)
        (38.2, 29.9)
    """

    rate: float
    threshold: float
    cost_rate: float
    cycle_length: float
    cycle_cost: float
    failure_probability: float
    mean_stock: float
    mean_backlog: float
    fill_rate: float
    utilization: float
    units_made: float
    costs: dict[str, float]
    safety_stock: float = 0.0


def evaluate(
    plant: Plant,
    rate: float,
    threshold: float,
    *,
    safety_stock: float | None = None,
    method: Literal["fixed", "adaptive"] = "fixed",
) -> Evaluation:
    """The cost rate (Eq. 3) and service figures of a policy.

    Args:
        plant: The machine.
        rate: The production rate P, in units per time.
        threshold: The stock threshold S, in units.
        safety_stock: The level at which the machine starts again, in units. By default it is the
            plant's number.
        method: "fixed" uses the very expressions that Pyomo and CasADi get. "adaptive" integrates
            without them, and is slower.

    Returns:
        The policy's long-run figures.

    Raises:
        InputError: The policy is outside the plant's limits, or breakdowns are repeated and the
            machine cannot keep up.

    Example:
        >>> import stlemq_model as emq
        >>> at = emq.evaluate(emq.paper.plant(gamma=2, holding=0.01), rate=1790, threshold=7760)
        >>> round(at.cost_rate, 1), round(at.fill_rate, 3)
        (4277.6, 0.988)
    """
    structure = structure_of(require_plant(plant))
    if method not in ("fixed", "adaptive"):
        raise InputError(f"method = {brief(method)}: {suggest(method, ['fixed', 'adaptive'])}")
    policy = checked_policy(plant, rate, threshold, safety_stock)
    structure = replace(structure, safety=structure.safety or policy.safety_stock > 0)
    p = parameters_of(plant)._replace(safety_stock=policy.safety_stock)
    rule = Adaptive(structure) if method == "adaptive" else fixed_rule(structure)
    (result,) = evaluations(rule, p, policy.rate, policy.threshold)
    if not math.isfinite(result.cost_rate):
        raise InputError(
            f"rate = {rate!r}, threshold = {threshold!r}: the cost overflows; "
            "check the plant's scales and stress_exponent"
        )
    if method == "fixed" and (message := accuracy_warning(plant, result)):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def cost_rate(rule: Integrals, p: Parameters, rate: Expr, threshold: Expr) -> Array:
    """The cost rate alone, over arrays that broadcast together."""
    with np.errstate(all="ignore"):
        return np.asarray(cost_rate_alone(NUMPY, rule, p, rate, threshold))


def evaluations(rule: Integrals, p: Parameters, rate: Expr, threshold: Expr) -> list[Evaluation]:
    """An evaluation for each of many policies, or for one."""
    with np.errstate(all="ignore"):
        figures, costs = cycle(NUMPY, rule, p, rate, threshold)
    # The true values of these cannot be negative; rounding may leave them a hair below 0.
    figures = figures._replace(
        mean_stock=np.maximum(figures.mean_stock, 0),
        mean_backlog=np.maximum(figures.mean_backlog, 0),
        fill_rate=np.clip(figures.fill_rate, 0, 1),
    )
    rows = np.column_stack([rate, threshold, *figures]).tolist()
    terms = np.column_stack(list(costs.values())).tolist()
    reserves = np.broadcast_to(p.safety_stock, len(rows)).tolist()
    return [
        Evaluation(*row, dict(zip(COST_TERMS, own, strict=True)), reserve)  # type: ignore[call-arg]
        for row, own, reserve in zip(rows, terms, reserves, strict=True)
    ]


def controllable_cost(plant: Plant, cost_rate: float) -> float:
    """The cost rate less the base cost of what is sold, which no policy changes."""
    return abs(cost_rate - plant.demand_rate * plant.unit_cost.base)


def accuracy_warning(plant: Plant, at: Evaluation, linked: Iterable[str] = ()) -> str | None:
    """What to say if this plant's costs or load ask more of its rule than the rule can give.

    `linked` names the fields of `Parameters` that were symbols when `at` was worked out.
    """
    if plant.failure.memoryless and plant.repair.memoryless:
        return None
    structure = structure_of(plant, linked)
    if structure.band:
        return _fit_warning(plant, at, structure, structure.band)
    p, breakdown = parameters_of(plant), _breakdown_cost(plant)
    run = (at.threshold - at.safety_stock) / (at.rate - p.demand_rate) / life_unit(p, at.rate)
    doubt = plant.tolerance * FLOOR * min(run, 1) * breakdown
    if doubt <= 100 * plant.tolerance * abs(at.cycle_cost) or not at.cycle_cost:
        return None
    return (
        f"A breakdown at empty stock costs {breakdown / abs(at.cycle_cost):.0e} times an average "
        f"cycle, so the cost rate may be off by {doubt / abs(at.cycle_cost):.0e} of itself. "
        "Check it with method='adaptive', or lower tolerance."
    )


def _fit_warning(plant: Plant, at: Evaluation, structure: Structure, band: Band) -> str | None:
    """Compares with direct integration, unless the fit's measured error is small enough here."""
    rule, costs, load = cached_rule(structure), plant.costs, load_of(plant)
    controllable = controllable_cost(plant, at.cost_rate)
    # The rule's measured error is relative to the cost terms, and to this much besides.
    extra = costs.shortage * at.threshold / (2 * DEAR_SHORTAGE) + costs.holding * at.mean_backlog
    if band.trusts(load) and rule.error * extra <= rule.promise * controllable:
        return None
    p = parameters_of(plant)._replace(safety_stock=at.safety_stock)
    direct = Adaptive(
        replace(structure, safety=True), DirectRefill(plant.failure, plant.repair, level=1)
    )
    (exact,) = evaluations(direct, p, at.rate, at.threshold)
    same_cost = abs(at.cost_rate - exact.cost_rate) <= rule.promise * controllable
    if same_cost and abs(at.fill_rate - exact.fill_rate) <= rule.promise:
        return None
    return (
        f"At this policy and a load of {load:.6g}, the fit for repeated breakdowns gives a cost "
        f"rate of {at.cost_rate:.6g} and a fill rate of {at.fill_rate:.4f}, where direct "
        f"integration gives {exact.cost_rate:.6g} and {exact.fill_rate:.4f}."
    )


def _breakdown_cost(plant: Plant) -> float:
    """The mean cost of one breakdown at empty stock."""
    p = parameters_of(plant)
    area = backlog_unit(p, p.max_rate / (p.max_rate - p.demand_rate)) * plant.repair.moment(2)
    return float((p.shortage + p.holding) * area + p.repair * p.repair_unit + p.resumption)
