"""How the optimum moves with each parameter, from the KKT system."""

from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import BOUNDS, Box, box_of, default_floors
from stlemq_model.core.errors import InputError
from stlemq_model.core.evaluation import cost_rate
from stlemq_model.core.integration.adaptive import Adaptive
from stlemq_model.core.integration.repeated.direct import Direct
from stlemq_model.core.parameters import Parameters, linkable, parameters_of, structure_of
from stlemq_model.core.plant import Plant, paths
from stlemq_model.core.results import Record, tabulate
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
    """

    value: float
    cost_rate: float
    rate: float
    threshold: float


class Sensitivities(dict[str, Sensitivity]):
    """A dict from parameter paths to their `Sensitivity`, as `sensitivities` returns it."""

    def to_dict(self) -> dict[str, dict[str, float]]:
        """The same with plain dicts for values."""
        return {path: found.to_dict() for path, found in self.items()}

    def __str__(self) -> str:
        return tabulate([{"parameter": path} | row for path, row in self.to_dict().items()])


def sensitivities(solution: Solution) -> Sensitivities:
    """The derivatives of an optimum by parameter path, valid while the same bounds are active.

    An active decision follows its bound, and the free ones keep their slopes at zero (Eqs. 5-6).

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
    plant, policy = solution.plant, np.array([solution.rate, solution.threshold])
    problem = _problem(plant)
    _, gradient, hessian = problem.peek(policy)
    held = np.array([name in solution.held for name in ("rate", "threshold")])
    active = np.array([solution.multipliers[name] > 0 for name in BOUNDS]).reshape(2, 2)
    free = ~(held | active.any(axis=1))

    found = Sensitivities()
    for path, partials in _partials(problem, policy).items():
        move = np.where(held, 0.0, (partials[3:].reshape(2, 2) * active).sum(axis=1))
        push = partials[1:3] + hessian @ move
        try:
            move[free] = -np.linalg.solve(hessian[np.ix_(free, free)], push[free])
        except np.linalg.LinAlgError:
            raise InputError(
                "the cost is flat at this optimum, so it has no sensitivities"
            ) from None
        cost = float(partials[0] + gradient[~free] @ move[~free])
        found[path] = Sensitivity(paths(plant)[path], cost, *(move + 0.0).tolist())
    return found


def _problem(plant: Plant) -> Problem:
    return Problem(plant, box_of(parameters_of(plant)), None)


def _partials(problem: Problem, policy: Array) -> dict[str, Array]:
    """By path: the derivatives of the cost, its two slopes and the four bounds, policy fixed."""
    plant, values = problem.plant, ca.SX.sym("p", len(Parameters._fields))
    p = Parameters(*ca.vertsplit(values))
    floors = default_floors(p)
    box = Box(
        p.min_rate if plant.min_rate else floors[0],
        p.max_rate,
        p.min_threshold if plant.min_threshold else floors[1],
        p.max_threshold,
    )
    column = derivatives(problem.rule.layout)(policy, ca.vertcat(values, problem.rule.numbers))
    slopes = ca.jacobian(ca.vertcat(column[:3], *box[:4]), values)
    exact = ca.Function("partials", [values], [slopes])(parameters_of(plant)).full()
    fields = linkable(plant) | {"min_rate": "min_rate", "min_threshold": "min_threshold"}

    partials = {}
    for path, value in paths(plant).items():
        if (
            not isinstance(value, float)
            or path == "tolerance"
            or (path, value) == ("safety_stock", 0)
        ):
            continue
        if path in fields:
            partials[path] = exact[:, Parameters._fields.index(fields[path])]
        else:
            partials[path] = _by_differences(plant, path, value, policy)
    return partials


def _by_differences(plant: Plant, path: str, value: float, policy: Array) -> Array:
    """The rule is fitted for a shape, which is no symbol, so it takes a second-order difference."""
    repeated = plant.breakdowns == "repeated"

    def outputs(step: float) -> Array:
        changed = plant.replace({path: value + step})
        slopes = _direct_slopes(changed, policy) if repeated else _rule_slopes(changed, policy)
        return np.concatenate([slopes, box_of(parameters_of(changed))[:4]])

    step = (3e-3 if repeated else 1e-3) * (value or plant.repair.unit)
    with suppress(InputError):
        return (outputs(step) - outputs(-step)) / (2 * step)
    try:  # the value is at an end of its range, so look one way only
        outputs(2 * step)
    except InputError:
        step = -step
    return (4 * outputs(step) - outputs(2 * step) - 3 * outputs(0)) / (2 * step)


def _rule_slopes(plant: Plant, policy: Array) -> Array:
    """The cost rate and its gradient."""
    cost, gradient, _ = _problem(plant).peek(policy)
    return np.append(cost, gradient)


def _direct_slopes(plant: Plant, policy: Array) -> Array:
    """The same without the fit for repeated breakdowns, whose error jumps from shape to shape."""
    rule, p = Adaptive(structure_of(plant)), parameters_of(plant)
    rule.refill = Direct(plant.failure, plant.repair, level=1)
    slopes = [cost_rate(rule, p, *policy)]
    for step in np.diag(3e-3 * (policy - [plant.demand_rate, 0])):
        up, down = (cost_rate(rule, p, *moved) for moved in (policy + step, policy - step))
        slopes.append((up - down) / (2 * step.sum()))
    return np.array(slopes)
