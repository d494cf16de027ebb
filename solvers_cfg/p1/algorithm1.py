"""`algorithm1`: the paper's Algorithm 1. Solve Eq. 5 for S, then Eq. 6 for P, until both settle.

A free safety stock adds one more equation of the same kind to each round.
"""

import numpy as np
from scipy.optimize import brentq

from stlemq_model.core.algebra import Array
from stlemq_model.solvers_cfg.settings import Options

from .problem import Attempt, Problem

_ORDER = (1, 0, 2)  # the threshold, the rate, and any third variable


def algorithm1(problem: Problem, options: Options) -> Attempt:
    x = problem.to_log(problem.start)
    iterations, settled = 0, False
    while not settled and iterations < options["max_iter"]:
        before = x.copy()
        for i in _ORDER[: len(x)]:
            x[i] = _solve_for(problem, x, i)
        problem.record(problem.from_log(x))
        iterations, settled = iterations + 1, np.abs(x - before).max() < options["tol"]
    return Attempt.at(problem.from_log(x), iterations, None if settled else "iteration_limit")


def _solve_for(problem: Problem, x: Array, i: int) -> float:
    """The nearest point downhill where the slope in decision i is 0, or else the bound.

    On a bound the equation holds with that bound's multiplier equal to the slope.
    """

    def slope(value: float) -> float:
        moved = x.copy()
        moved[i] = value
        return float(problem.in_log(moved).gradient[i])

    here, step = float(x[i]), 0.01
    direction = -np.sign(slope(here))
    bound = float(problem.to_log(problem.upper if direction > 0 else problem.lower)[i])
    while abs(direction) == 1 and here != bound:
        there = here + direction * step if step < direction * (bound - here) else bound
        if slope(there) * direction >= 0:
            return float(brentq(slope, here, there, xtol=1e-13, disp=False))
        here, step = there, min(2 * step, 0.5)  # longer strides could jump over a minimum
    return here
