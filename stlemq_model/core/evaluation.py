"""The figures of one policy, as numbers."""

import math
import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .algebra import NUMPY, Array, Expr
from .box import checked
from .cycle import COST_TERMS, backlog_unit, cycle
from .errors import AccuracyWarning, InputError, brief, suggest
from .integration.adaptive import Adaptive
from .integration.curves import FLOOR
from .integration.rules import Integrals, fixed_rule
from .parameters import Parameters, life_unit, parameters_of, structure_of
from .plant import Plant, require_plant
from .results import Record


@dataclass(frozen=True, slots=True)
class Evaluation(Record):
    """The long-run figures of the policy (rate, threshold)."""

    rate: float  # P
    threshold: float  # S
    cost_rate: float  # C = V / T
    cycle_length: float  # T
    cycle_cost: float  # V
    failure_probability: float  # that the run at P fails before it reaches S
    mean_stock: float
    mean_backlog: float
    fill_rate: float  # the share of demand that is met at once
    utilization: float  # the share of time that the machine is producing
    units_made: float  # per cycle, as the accounting counts them
    costs: dict[str, float]  # the seven terms per unit time; they add up to cost_rate


def evaluate(
    plant: Plant, rate: float, threshold: float, *, method: Literal["fixed", "adaptive"] = "fixed"
) -> Evaluation:
    """The cost rate (Eq. 3) and service figures of running at `rate` P up to `threshold` S.

    "fixed" uses the very expressions that Pyomo and CasADi get. "adaptive" integrates without
    them, and is slower.
    """
    structure = structure_of(require_plant(plant))
    if method not in ("fixed", "adaptive"):
        raise InputError(f"method = {brief(method)}: {suggest(method, ['fixed', 'adaptive'])}")
    policy = checked(plant, "rate", rate), checked(plant, "threshold", threshold)
    rule = Adaptive(structure) if method == "adaptive" else fixed_rule(structure)
    (result,) = evaluations(rule, parameters_of(plant), *policy)
    if not math.isfinite(result.cost_rate):
        raise InputError(
            f"rate = {rate!r}, threshold = {threshold!r}: the cost overflows; "
            "check the plant's scales and stress_exponent"
        )
    if method == "fixed" and (message := rare_event_warning(plant, result)):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def cost_rate(rule: Integrals, p: Parameters, rate: Expr, threshold: Expr) -> Array:
    """The cost rate alone, over arrays that broadcast together."""
    with np.errstate(all="ignore"):
        return np.asarray(cycle(NUMPY, rule, p, rate, threshold, service=False)[0].cost_rate)


def evaluations(rule: Integrals, p: Parameters, rate: Expr, threshold: Expr) -> list[Evaluation]:
    """An evaluation for each of many policies, or for one."""
    with np.errstate(all="ignore"):
        figures, costs = cycle(NUMPY, rule, p, rate, threshold)
    # The true values of these cannot be negative; rounding may leave them a hair below 0.
    figures = figures._replace(
        mean_stock=np.maximum(figures.mean_stock, 0), fill_rate=np.clip(figures.fill_rate, 0, 1)
    )
    rows = np.column_stack([rate, threshold, *figures, *costs.values()]).tolist()
    n = len(COST_TERMS)
    for row in rows:
        row[-n:] = [dict(zip(COST_TERMS, row[-n:], strict=True))]
    return [Evaluation(*row) for row in rows]


def rare_event_warning(plant: Plant, at: Evaluation) -> str | None:
    """Warn when a breakdown is so dear that chances too small for the rule could matter."""
    if plant.failure.memoryless and plant.repair.memoryless:
        return None
    p = parameters_of(plant)
    area = backlog_unit(p, p.max_rate / (p.max_rate - p.demand_rate)) * plant.repair.moment(2)
    breakdown = (p.shortage + p.holding) * area + p.repair * p.repair_unit + p.resumption
    run = at.threshold / (at.rate - p.demand_rate) / life_unit(p, at.rate)
    doubt = plant.tolerance * FLOOR * min(run, 1) * breakdown
    if doubt <= 100 * plant.tolerance * abs(at.cycle_cost) or not at.cycle_cost:
        return None
    return (
        f"A breakdown at empty stock costs {breakdown / abs(at.cycle_cost):.0e} times an average "
        f"cycle, so the cost rate may be off by {doubt / abs(at.cycle_cost):.0e} of itself. "
        "Check it with method='adaptive', or lower tolerance."
    )
