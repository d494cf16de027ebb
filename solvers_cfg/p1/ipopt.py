"""`ipopt` and `cyipopt`: P1 in log variables, handed to IPOPT."""

from functools import lru_cache

import casadi as ca
import numpy as np

from stlemq_model.core.integration.layout import Layout
from stlemq_model.formulations.casadi_function import objective
from stlemq_model.solvers_cfg.engines.cyipopt_engine import Cyipopt
from stlemq_model.solvers_cfg.engines.nlp import CasadiIpopt, Engine, Nlp, Numbers
from stlemq_model.solvers_cfg.settings import Options

from .problem import COST_SCALE, Attempt, Problem

LIMITS = {
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "Maximum_CpuTime_Exceeded": "time_limit",
    "Maximum_WallTime_Exceeded": "time_limit",
}


@lru_cache(maxsize=256)
def log_nlp(layout: Layout) -> Nlp:
    """`Problem.in_log` for every plant whose rule has this layout."""
    values = objective(layout).sx_in(1)
    x, origin, stretch = (ca.SX.sym(name, 2) for name in ("x", "origin", "stretch"))
    scale, sigma, lam = ca.SX.sym("scale"), ca.SX.sym("sigma"), ca.SX.sym("lam", 0)
    f = scale * objective(layout)(origin + stretch * ca.exp(x), values)
    hessian, gradient = ca.hessian(f, x)
    symbols = [x, ca.vertcat(values, origin, stretch, scale), sigma, lam]
    return Nlp(symbols, f, ca.SX(0, 1), gradient, ca.SX(0, 2), sigma * ca.triu(hessian))


def log_numbers(problem: Problem) -> Numbers:
    """The numbers that make `log_nlp` this problem."""
    stretch, scale = problem.typical - problem.origin, COST_SCALE / problem.size
    p = np.concatenate([problem.values, problem.origin, stretch, [scale]])
    start, lower, upper = map(problem.to_log, (problem.start, problem.lower, problem.upper))
    return Numbers(start, p, lower, upper)


def ipopt(problem: Problem, options: Options, kind: type[Engine] = CasadiIpopt) -> Attempt:
    with problem.building():
        engine = log_nlp(problem.rule.layout).engine(kind, options)
    outcome = engine.solve(log_numbers(problem), trace=True)
    for x, barrier in outcome.path:
        problem.record(problem.from_log(x), barrier * problem.size / COST_SCALE)
    problem.evaluations = outcome.evaluations
    rate, threshold = problem.from_log(outcome.x)
    return Attempt(rate, threshold, outcome.iterations, LIMITS.get(outcome.status), outcome.status)


def cyipopt(problem: Problem, options: Options) -> Attempt:
    return ipopt(problem, options, Cyipopt)
