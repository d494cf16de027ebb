"""`newton`: Newton's method on Eqs. 7-8, kept inside the box."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array
from stlemq_model.core.variables import Derivatives
from stlemq_model.solvers_cfg.settings import Options

from .problem import Attempt, Problem

_LONGEST = 3.0  # a step changes P - D or S by a factor of e^3 at most


def newton_direction(gradient: Array, hessian: Array, free: NDArray[np.bool_]) -> Array:
    """The Newton step in the free variables, with negative curvature turned into descent."""
    step, where = np.zeros(len(free)), np.flatnonzero(free)
    g, h = gradient[where], hessian[np.ix_(where, where)]
    if len(where) and np.isfinite(h).all():
        scale = np.sqrt(np.abs(np.diag(h)) + 1e-3 * np.abs(g) + 1e-300)
        values, vectors = np.linalg.eigh(h / scale / scale[:, None])
        step[where] = -vectors @ (vectors.T @ (g / scale) / (np.abs(values) + 1e-12)) / scale
    return step


def backtrack(
    f: Callable[[Array], Derivatives],
    start: Array,
    value: float,
    gradient: Array,
    step: Array,
    *bounds: Array,
) -> Array | None:
    """The longest of step, step / 2, ... that lowers f enough, allowing for rounding."""
    for halvings in range(40):
        point: Array = np.clip(start + step * 0.5**halvings, bounds[0], bounds[1])
        expected = min(float(gradient @ (point - start)), 0)
        if f(point).value <= value + 1e-4 * expected + 1e-14 * abs(value):
            return point
    return None


def newton(problem: Problem, options: Options) -> Attempt:
    x, lower, upper = map(problem.to_log, (problem.start, problem.lower, problem.upper))
    problem.record(problem.start)
    steps, stopped = 0, None
    while True:
        value, gradient, hessian = problem.in_log(x)
        at_low, at_high = x <= lower + 1e-12, x >= upper - 1e-12
        free = ~((at_low & (gradient >= 0)) | (at_high & (gradient <= 0)))
        step = newton_direction(gradient, hessian, free)
        if (outward := (at_low & (step < 0)) | (at_high & (step > 0))).any():
            step = newton_direction(gradient, hessian, free & ~outward)
        last = -gradient @ step <= options["tol"] * abs(value)
        if steps >= options["max_iter"]:
            stopped = None if last else "iteration_limit"
            break
        step /= max(1, np.abs(step).max() / _LONGEST)
        moved = backtrack(problem.in_log, x, value, gradient, step, lower, upper)
        if moved is None:
            break
        x, steps = moved, steps + 1
        problem.record(problem.from_log(x))
        if last:
            break
    return Attempt.at(problem.from_log(x), steps, stopped)
