"""`pyomo-ipopt` and `pyomo:NAME`: P1 as a Pyomo model, handed to a solver that Pyomo knows."""

import logging

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from stlemq_model.core.box import Policy
from stlemq_model.core.errors import Unavailable
from stlemq_model.formulations.pyomo.block import p1_model
from stlemq_model.solvers_cfg.engines.cyipopt_engine import import_cyipopt
from stlemq_model.solvers_cfg.plugin.interface.names import CYIPOPT, IPOPT
from stlemq_model.solvers_cfg.settings import Options

from .problem import COST_SCALE, Attempt, Problem

_LIMITS = {"maxIterations": "iteration_limit", "maxTimeLimit": "time_limit"}


def via_pyomo(problem: Problem, options: Options, name: str = IPOPT) -> Attempt:
    with problem.building():
        solver = _find(name)
        model = p1_model(problem.plant)
        machine = model.machine
        variables = (machine.rate, machine.threshold, machine.safety_stock)[: problem.form.size]
        for i, variable in enumerate(variables[:2]):
            variable.bounds = float(problem.lower[i]), float(problem.upper[i])
        for variable, value in zip(variables, problem.policy(problem.start), strict=False):
            variable.value = value
        # Other solvers ignore the block's scaling factors, so scale the objective itself.
        model.cost_rate.expr *= COST_SCALE / problem.size
    problem.record(problem.start)
    results = solver.solve(model, options=options, load_solutions=False)
    condition = str(results.solver.termination_condition)
    if len(results.solution):
        results.solver.status = pyo.SolverStatus.ok  # load any last iterate; we judge it ourselves
        model.solutions.load_from(results)
    point = problem.point(Policy(*(variable.value for variable in variables)))
    problem.record(point)
    problem.build_time += getattr(results.solver, "build_time", 0.0)
    problem.evaluations = getattr(results.solver, "evaluations", None)
    iterations = getattr(results.solver, "iterations", None)
    return Attempt.at(point, iterations, _LIMITS.get(condition), condition)


def _find(name: str) -> pyo.SolverFactory:
    if name == CYIPOPT:
        import_cyipopt()
    with LoggingIntercept(module="pyomo", level=logging.WARNING):  # a failed look-up logs a trace
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    raise Unavailable(
        f"Pyomo cannot find the solver {name!r}; put its executable on PATH, or install and "
        "import the package that registers it"
    )
