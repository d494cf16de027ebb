"""IPOPT through the official cyipopt package."""

from typing import Any

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import Unavailable
from stlemq_model.solvers_cfg.settings import Options

from .log import Log
from .nlp import Engine, Nlp, Numbers, Outcome
from .options import complaint_about, refusal

# cyipopt may be built on another IPOPT than CasADi's, with other linear solvers.
_OF_THE_BUILD = ("linear_solver", "pardisomkl_", "spral_", "wsmp_")
_STATUS = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
}


def import_cyipopt() -> Any:
    try:
        import cyipopt
    except ImportError as error:
        raise Unavailable(
            f"cyipopt cannot be imported ({error}); run 'stlemq install-cyipopt' to build it"
        ) from None
    return cyipopt


class Cyipopt(Engine):
    """The official cyipopt package. The public methods are the callbacks that it looks for."""

    def __init__(self, nlp: Nlp, options: Options, log: Log | None = None) -> None:
        super().__init__(nlp, options, log)
        self._cyipopt, self._p = import_cyipopt(), ca.DM()
        self._problem: Any = None
        # CasADi tests this itself. Untested, an infinite slope crashes the linear solver.
        self.options["check_derivatives_for_naninf"] = "yes"
        # This IPOPT would print its complaint from C, so ask CasADi's first.
        for name, value in self.options.items():
            if not name.startswith(_OF_THE_BUILD) and complaint_about({name: value}):
                raise refusal(name, value)

    def close(self) -> None:
        self._problem = None

    def _solve(self, numbers: Numbers) -> Outcome:
        n, m = len(numbers.x0), len(numbers.lbg)
        self._p, self._evaluations = ca.DM(numbers.p), 0
        self._barriers: list[float] = []
        bounds = numbers.lbx, numbers.ubx, numbers.lbg, numbers.ubg
        self._problem = self._cyipopt.Problem(n, m, self, *bounds)
        for name, value in self._with_journal().items():
            try:
                self._problem.add_option(name, value)
            except TypeError:
                raise refusal(name, value) from None
        lam_x, lam_g = numbers.lam_x0 + np.zeros(n), numbers.lam_g0 + np.zeros(m)
        duals = {"lagrange": lam_g, "zl": np.maximum(-lam_x, 0), "zu": np.maximum(lam_x, 0)}
        x, info = self._problem.solve(numbers.x0, **{k: list(v) for k, v in duals.items()})
        return Outcome(
            _STATUS.get(info["status"], "Internal_Error"),
            x,
            info["obj_val"],
            info["mult_x_U"] - info["mult_x_L"],
            info["mult_g"],
            max(len(self._barriers) - 1, 0),
            self._evaluations,
            tuple(zip(self._path or (), self._barriers, strict=False)),
        )

    def objective(self, x: Array) -> float:
        self._evaluations += 1
        return float(self.nlp.f(x, self._p))

    def gradient(self, x: Array) -> Array:
        return np.array(self.nlp.gradient(x, self._p)[1].nonzeros())

    def constraints(self, x: Array) -> Array:
        return np.array(self.nlp.g(x, self._p).nonzeros())

    def jacobian(self, x: Array) -> Array:
        return np.array(self.nlp.jacobian(x, self._p)[1].nonzeros() or [0.0])

    def jacobianstructure(self) -> list[Any]:
        pattern = self.nlp.jacobian.sparsity_out(1)
        if pattern.size1() and not pattern.nnz():  # IPOPT's C interface refuses rows with no entry
            pattern = ca.Sparsity.triplet(*pattern.shape, [0], [0])
        return [np.array(v, dtype=int) for v in pattern.get_triplet()]

    def hessian(self, x: Array, lam: Array, sigma: float) -> Array:
        return np.array(self.nlp.hessian(x, self._p, sigma, lam).nonzeros())

    def hessianstructure(self) -> list[Any]:
        upper = self.nlp.hessian.sparsity_out(0).get_triplet()
        return [np.array(v, dtype=int) for v in upper[::-1]]

    def intermediate(self, *progress: Any) -> bool:
        self._barriers.append(progress[5])
        return self._carry_on(lambda: self._problem.get_current_iterate()["x"])
