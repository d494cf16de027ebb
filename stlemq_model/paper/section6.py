"""The paper's Section 6: the exponential cycle length, and the best run time at a fixed rate."""

import math
from dataclasses import dataclass

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import box_of, checked
from stlemq_model.core.cycle import unit_cost
from stlemq_model.core.distributions import Weibull
from stlemq_model.core.errors import InputError
from stlemq_model.core.evaluation import evaluate
from stlemq_model.core.parameters import life_unit, parameters_of
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.results import Record
from stlemq_model.solvers_cfg.p1.problem import Problem


@dataclass(frozen=True)
class CycleLength(Record):
    """T and its derivatives in S. Proposition 2 says that `curvature` is never positive."""

    length: float
    slope: float
    curvature: float


@dataclass(frozen=True)
class FixedRate(Record):
    """The best run time t0 at a fixed rate, and what Proposition 3 says about it."""

    rate: float
    run_time: float
    threshold: float
    cost_rate: float
    case: str  # by the signs of W2 at the ends: "i" a root, "ii" the least t0, "iii" the most
    unique: bool  # whether there is just one local minimum, as the proposition concludes
    assumptions: dict[str, bool]  # whether A11, A12 and A13 hold over the whole range of t0


def cycle_length(plant: Plant, rate: float, threshold: float) -> CycleLength:
    """Eq. 12, corrected: T for exponential failure and repair, at rate P and threshold S.

    Args:
        plant: One with exponential times and single breakdowns.
        rate: P, in pieces per time.
        threshold: S, in pieces.

    Returns:
        The mean cycle `length`, with its `slope` and `curvature` in S.

    Raises:
        InputError: For any other plant, or a policy outside its limits.

    Example:
        >>> import stlemq_model as emq
        >>> found = emq.paper.cycle_length(emq.paper.plant(alpha=0.01), rate=900, threshold=3000)
        >>> round(found.length, 2), found.curvature < 0
        (13.6, True)
    """
    _require(plant, exponential_failure=True)
    P, S = checked(plant, "rate", rate), checked(plant, "threshold", threshold)
    D, Pmax = plant.demand_rate, plant.max_rate
    life, K = life_unit(parameters_of(plant), P), Pmax / (Pmax - D)
    bracket, decay = K * plant.repair.unit + life * (Pmax - P) / (Pmax - D), 1 / (life * (P - D))
    survives = math.exp(-decay * S)
    return CycleLength(
        length=K * S / D - bracket * math.expm1(-decay * S),
        slope=K / D + bracket * decay * survives,
        curvature=-bracket * decay**2 * survives,
    )


def w2(plant: Plant, rate: float, run_time: float) -> float:
    """W2 = (V' T - V T') / (1 - F) of Eq. 13 at the run time t0, from the model's derivatives.

    It is infinite, with the right sign, where the chance to survive t0 is too small for a float.

    Args:
        plant: One with exponential repair and single breakdowns.
        rate: P, in pieces per time.
        run_time: t0 = S / (P - D), the length of a run without a failure.

    Returns:
        W2, which is negative where a longer run would cost less.

    Raises:
        InputError: For any other plant, or a policy outside its limits.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(alpha=0.01)
        >>> emq.paper.w2(plant, 900, run_time=1) < 0 < emq.paper.w2(plant, 900, run_time=15)
        True
    """
    _require(plant)
    surplus = checked(plant, "rate", rate) - plant.demand_rate
    at, p = evaluate(plant, rate, run_time * surplus), parameters_of(plant)
    slope = Problem(plant, box_of(p), None).peek((at.rate, at.threshold)).gradient[1]
    survives = plant.failure.partial(0, np.array([run_time / life_unit(p, rate)]))[1][0]
    with np.errstate(divide="ignore", over="ignore"):
        return float(slope * surplus * at.cycle_length**2 / survives)


def fixed_rate(plant: Plant, rate: float) -> FixedRate:
    """Section 6.2: the run time that minimises the cost at a fixed rate, from the roots of W2.

    Args:
        plant: One with exponential repair and single breakdowns.
        rate: P, in pieces per time.

    Returns:
        The best `run_time`, its `threshold` and `cost_rate`, the `case` of Proposition 3, and
        which of its `assumptions` hold.

    Raises:
        InputError: For any other plant, or a rate outside its limits.

    Example:
        >>> import stlemq_model as emq
        >>> found = emq.paper.fixed_rate(emq.paper.plant(gamma=2, holding=0.01), rate=1790.17)
        >>> found.case, round(found.threshold, 2)
        ('i', 7759.92)
    """
    from scipy.optimize import brentq

    _require(plant)
    rate, box = checked(plant, "rate", rate), box_of(parameters_of(plant))
    problem, surplus = Problem(plant, box, None), rate - plant.demand_rate

    def sign_of_w2(threshold: float) -> float:
        return float(problem.peek((rate, threshold)).gradient[1])

    levels = np.geomspace(box.min_threshold, box.max_threshold, 1000)
    falling = np.array([sign_of_w2(level) < 0 for level in levels])
    turns = np.flatnonzero(falling[:-1] & ~falling[1:])
    minima = [brentq(sign_of_w2, *levels[i : i + 2], xtol=1e-14 * levels[i]) for i in turns]
    if not falling[0]:
        minima.append(levels[0])
    if falling[-1]:
        minima.append(levels[-1])
    best = float(min(minima, key=lambda level: problem.cost((rate, level))))
    costs = np.array([problem.cost((rate, level)) for level in levels])
    return FixedRate(
        rate=rate,
        run_time=best / surplus,
        threshold=best,
        cost_rate=problem.cost((rate, best)),
        case="iii" if falling[-1] else "i" if falling[0] else "ii",
        unique=len(minima) == 1,
        assumptions=_assumptions(plant, rate, levels / surplus, costs),
    )


def _assumptions(plant: Plant, P: float, times: Array, costs: Array) -> dict[str, bool]:
    p, D, Pmax = parameters_of(plant), plant.demand_rate, plant.max_rate
    price, stocking = unit_cost(p, Pmax), p.holding * (P - D)
    chi = min(price * D, price * (P - 2 * D) * times[0] - D)
    decay, life = (P - D) / D / p.repair_unit, life_unit(p, P)
    most_shortage = p.holding * math.expm1(min(decay * times[0], 700))
    return {
        "A11": bool(stocking * times[-1] < costs.min() and costs.max() < stocking * times[0] + chi),
        "A12": bool(p.holding < p.shortage < most_shortage),
        "A13": bool(np.all(_hazard_growth(plant, times / life) / life > decay)),
    }


def _hazard_growth(plant: Plant, y: Array) -> Array:
    """r' / r for the hazard r of the standard failure time."""
    failure = plant.failure
    if isinstance(failure, Weibull):
        return (failure.shape - 1) / y
    # NaN, and so a failed A13, where the tail underflows. There the other families' hazards
    # have long stopped growing.
    with np.errstate(all="ignore"):
        ends = y * np.exp([[-1e-4], [1e-4]])
        hazard = np.log(failure.density(ends) / ends / failure.partial(0, ends)[1])
        return np.asarray((hazard[1] - hazard[0]) / (ends[1] - ends[0]))


def _require(plant: Plant, exponential_failure: bool = False) -> None:
    if require_plant(plant).breakdowns != "single":
        raise InputError("breakdowns = 'repeated': Section 6 is about single breakdowns")
    for key in ("safety_stock", "min_fill_rate"):
        if value := getattr(plant, key):
            raise InputError(
                f"{key} = {value!r}: Section 6 is about the paper's policy, without it"
            )
    for name in ("repair", "failure") if exponential_failure else ("repair",):
        if not getattr(plant, name).memoryless:
            raise InputError(f"{name}.distribution: this result needs an exponential {name} time")
