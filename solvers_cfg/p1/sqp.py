"""`sqp`: CasADi's sequential quadratic programming on P1 in log variables."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError, suggest
from stlemq_model.solvers_cfg.engines.nlp import QUIET, EachIteration
from stlemq_model.solvers_cfg.engines.signals import holding_exceptions
from stlemq_model.solvers_cfg.settings import Options

from .ipopt import LIMITS, log_nlp, log_numbers
from .problem import Attempt, Problem

_SILENT = {"print_header": False, "print_iteration": False, "print_status": False}
_QP = {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False}


def sqp(problem: Problem, options: Options) -> Attempt:
    def record(iterate: Callable[[], Array]) -> bool:
        problem.record(problem.from_log(iterate()))
        return True

    known = ca.nlpsol_options("sqpmethod")
    for name in options.keys() - set(known):
        raise InputError(f"sqp option {name}: unknown option; {suggest(name, known)}")
    with problem.building():
        nlp = log_nlp(problem.rule.layout, problem.form)
        callback = EachIteration(record, problem.form.size)
        fixed = QUIET | _SILENT | {"qpsol": "qrqp", "qpsol_options": _QP}
        settings = fixed | options | {"iteration_callback": callback}
        try:
            solver = ca.nlpsol("sqp", "sqpmethod", nlp.expressions, settings)
        except RuntimeError as error:
            raise InputError(f"sqp options: {str(error).splitlines()[-1]}") from None
    with holding_exceptions():
        found, stats = solver(**log_numbers(problem)._asdict()), solver.stats()
    problem.evaluations = stats["n_call_nlp_fg"] + stats["n_call_nlp_jac_fg"]
    point = problem.from_log(np.array(found["x"].nonzeros()))
    status = stats["return_status"]
    return Attempt.at(point, stats["iter_count"], LIMITS.get(status), status)
