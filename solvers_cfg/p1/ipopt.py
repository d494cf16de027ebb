"""`ipopt` and `cyipopt`: P1 in log variables, handed to IPOPT."""

from functools import lru_cache

import casadi as ca
import numpy as np

from stlemq_model.core.integration.layout import Layout
from stlemq_model.core.variables import Form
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
def log_nlp(layout: Layout, form: Form) -> Nlp:
    """`Problem.in_log`, and any floor's excess, for every plant whose rule has this layout."""
    values = objective(layout, form).sx_in(1)
    x, origin, stretch = (ca.SX.sym(name, form.size) for name in ("x", "origin", "stretch"))
    scale, sigma, lam = ca.SX.sym("scale"), ca.SX.sym("sigma"), ca.SX.sym("lam", int(form.floor))
    cost, *excess = ca.vertsplit(objective(layout, form)(origin + stretch * ca.exp(x), values))
    f, g = scale * cost, ca.vertcat(ca.SX(0, 1), *excess)
    hessian, _ = ca.hessian(sigma * f + ca.dot(lam, g), x)
    symbols = [x, ca.vertcat(values, origin, stretch, scale), sigma, lam]
    return Nlp(symbols, f, g, ca.gradient(f, x), ca.jacobian(g, x), ca.triu(hessian))


def log_numbers(problem: Problem) -> Numbers:
    """The numbers that make `log_nlp` this problem."""
    stretch, scale = problem.typical - problem.origin, COST_SCALE / problem.size
    p = np.concatenate([problem.values, problem.origin, stretch, [scale]])
    start, lower, upper = map(problem.to_log, (problem.start, problem.lower, problem.upper))
    most_excess = np.zeros(int(problem.form.floor))
    return Numbers(start, p, lower, upper, most_excess - np.inf, most_excess)


def ipopt(problem: Problem, options: Options, kind: type[Engine] = CasadiIpopt) -> Attempt:
    with problem.building():
        engine = log_nlp(problem.rule.layout, problem.form).engine(kind, options)
    outcome = engine.solve(log_numbers(problem), trace=True)
    for x, barrier in outcome.path:
        problem.record(problem.from_log(x), barrier * problem.size / COST_SCALE)
    problem.evaluations = outcome.evaluations
    point = problem.from_log(outcome.x)
    return Attempt.at(point, outcome.iterations, LIMITS.get(outcome.status), outcome.status)


def cyipopt(problem: Problem, options: Options) -> Attempt:
    return ipopt(problem, options, Cyipopt)
