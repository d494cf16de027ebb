"""`algorithm2`: the paper's Algorithm 2. Newton's method on C + ηB (Eqs. 9-11) as η shrinks."""

import math
from functools import partial

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.solvers_cfg.settings import Options

from .newton import backtrack, newton_direction
from .problem import Attempt, Problem


def algorithm2(problem: Problem, options: Options) -> Attempt:
    if not 0 < options["theta"] < 1 or not options["tol"] or not options["barrier_share"]:
        raise InputError("algorithm2 options: need 0 < theta < 1, tol > 0 and barrier_share > 0")
    lower, upper = problem.lower, problem.upper
    # Step off any bound that the start lies on.
    room = 1e-3 * np.minimum(upper - lower, problem.start - problem.origin)
    policy = np.clip(problem.start, lower + room, upper - room)
    natural = options["barrier_share"] * problem.size / _barrier(problem, problem.typical)[0]
    eta, steps = options["eta"] or 10.0 ** round(math.log10(natural)), 0
    while True:
        policy, taken, settled = _centre(problem, eta, policy, options["max_iter"] - steps)
        steps += taken
        cost, term = problem.peek(policy)[0], eta * _barrier(problem, policy)[0]
        problem.record(policy, eta, cost + term, term)
        if not settled or not term >= options["tol"] * max(abs(cost), 1e-6 * problem.size):
            return Attempt(policy[0], policy[1], steps, None if settled else "iteration_limit")
        eta *= options["theta"]


def _barrier(problem: Problem, policy: Array) -> tuple[float, Array, Array]:
    """B of Eq. 10 with its gradient and Hessian. The floors stand in for P = D and S = 0."""
    free = problem.lower < problem.upper
    gaps = np.array([policy - problem.lower, problem.upper - policy, [policy[0], np.inf]])
    with np.errstate(divide="ignore"):
        inverse = 1 / np.where([free, free, [True, True]], gaps, np.inf)
    gradient = np.array([-1, 1, -1]) @ inverse**2
    return float(inverse.sum()), gradient, np.diag(2 * (inverse**3).sum(axis=0))


def _penalised(problem: Problem, eta: float, policy: Array) -> tuple[float, Array, Array]:
    (c, dc, ddc), (b, db, ddb) = problem.derivatives(policy), _barrier(problem, policy)
    return c + eta * b, dc + eta * db, ddc + eta * ddb


def _centre(problem: Problem, eta: float, policy: Array, most: int) -> tuple[Array, int, bool]:
    """Damped Newton steps to a minimum of C_η: the point, the steps taken, and if it settled."""
    f, lower, upper = partial(_penalised, problem, eta), problem.lower, problem.upper
    for steps in range(most):
        value, gradient, hessian = f(policy)
        size = policy - problem.origin
        step = size * newton_direction(
            gradient * size, hessian * np.outer(size, size), lower < upper
        )
        gain = -gradient @ step
        room = np.where(
            step < 0, 0.9 * (policy - lower), np.minimum(0.9 * (upper - policy), 9 * size)
        )
        step /= max(1, np.max(np.abs(step) / (room + 1e-300)))
        moved = backtrack(f, policy, value, gradient, step, lower, upper)
        if moved is None or (moved == policy).all():
            return policy, steps, True
        policy = moved
        if gain <= 1e-14 * abs(value):
            return policy, steps + 1, True
    return policy, most, False
