"""`scipy`: L-BFGS-B with exact gradients on P1 in log variables."""

from scipy.optimize import Bounds, minimize

from stlemq_model.solvers_cfg.settings import Options

from .problem import Attempt, Problem


def lbfgsb(problem: Problem, options: Options) -> Attempt:
    problem.record(problem.start)
    result = minimize(
        lambda x: problem.in_log(x)[:2],
        problem.to_log(problem.start),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(problem.to_log(problem.lower), problem.to_log(problem.upper)),
        callback=lambda x: problem.record(problem.from_log(x)),
        options={"maxiter" if name == "max_iter" else name: v for name, v in options.items()},
    )
    stopped = "iteration_limit" if result.get("status") == 1 else None
    return Attempt.at(problem.from_log(result.x), result.get("nit", 0), stopped, result.message)
