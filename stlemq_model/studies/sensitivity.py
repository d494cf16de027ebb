"""How the optimum moves with each parameter, from the KKT system."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import NUMPY, Array
from stlemq_model.core.box import BOUNDS, box_of_plant, default_lower_limits
from stlemq_model.core.errors import InputError
from stlemq_model.core.integration.adaptive import Adaptive
from stlemq_model.core.integration.repeated.direct import DirectRefill
from stlemq_model.core.parameters import Parameters, linkable, parameters_of, structure_of
from stlemq_model.core.plant import Plant, paths
from stlemq_model.core.results import Record, tabulate
from stlemq_model.core.variables import Form, functions
from stlemq_model.formulations.casadi_function import derivatives
from stlemq_model.solvers_cfg.p1.problem import Problem

from .solution import Solution


@dataclass(frozen=True)
class Sensitivity(Record):
    """The derivatives of the optimum with respect to one parameter, at its `value`.

    Attributes:
        value: The parameter's value.
        cost_rate: The change in the least cost rate, per unit of the parameter.
        rate: The same for the best production rate.
        threshold: The same for the best stock threshold.
        safety_stock: The same for the safety stock.
    """

    value: float
    cost_rate: float
    rate: float
    threshold: float
    safety_stock: float = 0.0


class Sensitivities(dict[str, Sensitivity]):
    """A dict from parameter paths to their `Sensitivity`, as `sensitivities` returns it."""

    def to_dict(self) -> dict[str, dict[str, float]]:
        """The same with plain dicts for values."""
        return {path: found.to_dict() for path, found in self.items()}

    def __str__(self) -> str:
        rows = [{"parameter": path} | row for path, row in self.to_dict().items()]
        if not any(found.safety_stock for found in self.values()):
            for row in rows:
                del row["safety_stock"]
        return tabulate(rows)


class _Partials(NamedTuple):
    """Derivatives with respect to one parameter, at a fixed point."""

    functions: Array  # a row for the cost and for any floor's excess: its value, then its gradient
    bounds: Array  # in the order of `BOUNDS`


def sensitivities(solution: Solution) -> Sensitivities:
    """The derivatives of an optimum by parameter path, valid while the same limits are active.

    An active decision follows its bound, and the free ones keep their slopes at zero (Eqs. 5-6).
    A fill rate that is on its floor stays there.

    Args:
        solution: An optimal solution, from `solve` or `solve_many`.

    Returns:
        A `Sensitivity` for the path of each number in the plant.

    Raises:
        InputError: The solution is not optimal, or the cost is flat there.

    Example:
        >>> import stlemq_model as emq
        >>> best = emq.solve(emq.paper.plant(gamma=2, holding=0.01))
        >>> by_holding = emq.sensitivities(best)["costs.holding"]
        >>> round(by_holding.cost_rate) == round(best.evaluation.mean_stock)
        True
        >>> by_holding.threshold < 0
        True
    """
    if not isinstance(solution, Solution) or solution.status != "optimal" or not solution.plant:
        raise InputError("sensitivities need an optimal solution, as solve returns it")
    plant = solution.plant
    problem = _problem(plant)
    point = problem.point(solution.policy)
    held = np.array([name in solution.held for name in ("rate", "threshold")])
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[:2], upper[:2] = np.where(held, point[:2], [lower[:2], upper[:2]])
    problem.region = problem.region._replace(lower=lower, upper=upper)
    at = problem.lagrangian(point)
    binds = {name: multiplier > 0 for name, multiplier in solution.multipliers.items()}
    active = np.array([binds[name] for name in BOUNDS]).reshape(2, 2) & ~held[:, None]
    pinned = list(held | active.any(axis=1))  # the variables that cannot move to a better value
    if problem.form.free:
        pinned.append(binds["min_safety_stock"] or binds["min_lot"])
    free = ~np.array(pinned)
    weights = np.array([1, at.multiplier])[: 1 + problem.form.floor]  # those of the Lagrangian

    found = Sensitivities()
    for path, partials in _partials(problem, point).items():
        forced = np.zeros(len(point))  # how far the active bounds carry their variables along
        forced[:2] = (partials.bounds.reshape(2, 2) * active).sum(axis=1)
        lagrangian = weights @ partials.functions
        miss = partials.functions[-1, 0] + np.sum(at.normal * forced)
        move = forced + at.response(free, lagrangian[1:] + at.hessian @ forced, miss)[0]
        if not np.isfinite(move).all():
            raise InputError("the cost is flat at this optimum, so it has no sensitivities")
        stock = float(path == "safety_stock")
        if problem.form.free:  # r = S * (1 - the lot's share)
            stock = (1 - point[2]) * move[1] - point[1] * move[2]
        slopes = np.array([lagrangian[0] + at.gradient @ forced, move[0], move[1], stock])
        found[path] = Sensitivity(paths(plant)[path], *(slopes + 0.0).tolist())
    return found


def _problem(plant: Plant) -> Problem:
    return Problem(plant, box_of_plant(plant), None)


def _partials(problem: Problem, point: Array) -> dict[str, _Partials]:
    """For the path of each number that bears on the optimum."""
    plant, values = problem.plant, ca.SX.sym("p", len(Parameters._fields))
    p = Parameters(*ca.vertsplit(values))
    least_rate, least_lot = default_lower_limits(p)
    is_given = problem.parameters.min_threshold > problem.parameters.safety_stock
    bounds = (
        p.min_rate if plant.min_rate else least_rate,
        p.max_rate,
        p.min_threshold if is_given else p.safety_stock + least_lot,
        p.max_threshold,
    )
    numbers = ca.vertcat(values, problem.rule.numbers)
    columns = derivatives(problem.rule.layout, problem.form)(point, numbers)[: 1 + len(point), :]
    slopes = ca.jacobian(ca.vertcat(ca.vec(columns), *bounds), values)
    exact = ca.Function("partials", [values], [slopes])(problem.parameters).full()
    fields = linkable(plant) | {"min_rate": "min_rate", "min_threshold": "min_threshold"}

    partials = {}
    for path, value in paths(plant).items():
        is_unused = (path, value) == ("safety_stock", 0)
        if not isinstance(value, float) or path == "tolerance" or is_unused:
            continue
        if path in fields:
            column = exact[:, Parameters._fields.index(fields[path])]
        else:
            column = _by_differences(plant, path, value, point)
        partials[path] = _Partials(column[:-4].reshape(-1, 1 + len(point)), column[-4:])
    return partials


def _by_differences(plant: Plant, path: str, value: float, point: Array) -> Array:
    """The partial derivatives by second-order differences, for a number that cannot be a symbol.

    A shape is such a number, because the rule is fitted for its value.
    """
    repeated = plant.breakdowns == "repeated"

    def outputs(step: float) -> Array:
        changed = plant.replace({path: value + step})
        slopes = _direct_slopes(changed, point) if repeated else _rule_slopes(changed, point)
        return np.append(slopes, box_of_plant(changed)[:4])

    step = (3e-3 if repeated else 1e-3) * (value or plant.repair.unit)
    with suppress(InputError):
        return (outputs(step) - outputs(-step)) / (2 * step)
    try:  # the value is at an end of its range, so look one way only
        outputs(2 * step)
    except InputError:
        step = -step
    return (4 * outputs(step) - outputs(2 * step) - 3 * outputs(0)) / (2 * step)


def _rule_slopes(plant: Plant, point: Array) -> Array:
    """A row for the cost and for any floor's excess: its value, then its gradient."""
    problem = _problem(plant)
    found = [problem.peek(point), *([problem.excess(point)] if problem.form.floor else [])]
    return np.array([[value, *gradient] for value, gradient, _ in found])


def _direct_slopes(plant: Plant, point: Array) -> Array:
    """The same without the fit for repeated breakdowns, whose error jumps from shape to shape."""
    rule, p, form = Adaptive(structure_of(plant)), parameters_of(plant), Form.of(plant)
    rule.refill = DirectRefill(plant.failure, plant.repair, level=1)

    def values(at: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.ravel(functions(NUMPY, rule, p, at, form))

    sizes = [point[0] - p.demand_rate, point[1] - p.safety_stock]
    sizes += [min(share, 1 - share) for share in point[2:]]  # 0 on a bound, which needs no slope
    columns = [values(point)]
    for step in np.diag(3e-3 * np.array(sizes)):
        columns.append((values(point + step) - values(point - step)) / (2 * step.sum() or 1))
    return np.array(columns).T
