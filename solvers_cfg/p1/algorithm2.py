"""`algorithm2`: the paper's Algorithm 2. Newton's method on C + ηB (Eqs. 9-11) as η shrinks.

A free safety stock and a floor on the fill rate each add terms of the same kind to the barrier B.
"""

import math
from functools import partial

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.core.variables import Derivatives
from stlemq_model.solvers_cfg.settings import Options

from .finishing import toward_floor
from .newton import backtrack, newton_direction
from .problem import Attempt, Problem

_INSIDE = 1e-3  # how far within its limits the start is put


def algorithm2(problem: Problem, options: Options) -> Attempt:
    if not 0 < options["theta"] < 1 or not options["tol"] or not options["barrier_share"]:
        raise InputError("algorithm2 options: need 0 < theta < 1, tol > 0 and barrier_share > 0")
    point = _interior_start(problem)
    if point is None:
        message = "a barrier needs a start that meets the floor, and none was found near this one"
        return Attempt.at(problem.start, 0, "failed", message)
    typical_barrier = _bounds_barrier(problem, problem.typical).value
    natural = options["barrier_share"] * problem.size / typical_barrier
    eta, steps = options["eta"] or 10.0 ** round(math.log10(natural)), 0
    while True:
        point, taken, settled = _centre(problem, eta, point, options["max_iter"] - steps)
        steps += taken
        cost, term = problem.peek(point).value, eta * _barrier(problem, point).value
        problem.record(point, eta, cost + term, term)
        if not settled or not term >= options["tol"] * max(abs(cost), 1e-6 * problem.size):
            return Attempt.at(point, steps, None if settled else "iteration_limit")
        eta *= options["theta"]


def _interior_start(problem: Problem) -> Array | None:
    """The start, moved off any bound that it lies on, and then to within the floor."""
    lower, upper = problem.lower, problem.upper
    room = _INSIDE * np.minimum(upper - lower, problem.start - problem.origin)
    point: Array = np.clip(problem.start, lower + room, upper - room)
    for _ in range(200):
        if not problem.form.floor or problem.excess(point).value < -_INSIDE / 10:
            return point
        point = toward_floor(problem, point, -_INSIDE)
    return point if problem.excess(point).value < 0 else None


def _bounds_barrier(problem: Problem, point: Array) -> Derivatives:
    """B of Eq. 10. The least rate and threshold stand in for P = D and S = 0."""
    free = problem.lower < problem.upper
    gaps = np.where(free, [point - problem.lower, problem.upper - point], np.inf)
    rate_itself = np.where(np.arange(len(point)) == 0, point, np.inf)
    with np.errstate(divide="ignore"):
        inverse = 1 / np.array([*gaps, rate_itself])
    # The lot's share has no units, so its terms are put on the scale of the threshold's.
    weights = np.array([1, 1, 1 / problem.typical[1]])[: len(point)]
    gradient = weights * (np.array([-1, 1, -1]) @ inverse**2)
    curvature = 2 * weights * (inverse**3).sum(axis=0)
    return Derivatives(float((weights * inverse).sum()), gradient, np.diag(curvature))


def _barrier(problem: Problem, point: Array) -> Derivatives:
    """The barrier of the bounds, plus the inverse of any floor's slack."""
    bounds = _bounds_barrier(problem, point)
    if not problem.form.floor:
        return bounds
    excess, normal, bend = problem.excess(point)
    if not excess < 0:
        return bounds._replace(value=math.inf)
    slack, weight = -excess, 1 / problem.typical[1]
    return Derivatives(
        bounds.value + weight / slack,
        bounds.gradient + weight * normal / slack**2,
        bounds.hessian + weight * (bend / slack**2 + 2 * np.outer(normal, normal) / slack**3),
    )


def _penalised(problem: Problem, eta: float, point: Array) -> Derivatives:
    (c, dc, ddc), (b, db, ddb) = problem.derivatives(point), _barrier(problem, point)
    return Derivatives(c + eta * b, dc + eta * db, ddc + eta * ddb)


def _centre(problem: Problem, eta: float, point: Array, most: int) -> tuple[Array, int, bool]:
    """Damped Newton steps to a minimum of C_η: the point, the steps taken, and if it settled."""
    f, lower, upper = partial(_penalised, problem, eta), problem.lower, problem.upper
    for steps in range(most):
        value, gradient, hessian = f(point)
        size = point - problem.origin
        step = size * newton_direction(
            gradient * size, hessian * np.outer(size, size), lower < upper
        )
        gain = -gradient @ step
        room = np.where(
            step < 0, 0.9 * (point - lower), np.minimum(0.9 * (upper - point), 9 * size)
        )
        step /= max(1, np.max(np.abs(step) / (room + 1e-300)))
        moved = backtrack(f, point, value, gradient, step, lower, upper)
        if moved is None or (moved == point).all():
            return point, steps, True
        point = moved
        if gain <= 1e-14 * abs(value):
            return point, steps + 1, True
    return point, most, False
