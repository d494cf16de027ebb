"""The two ways to reach IPOPT, CasADi's and cyipopt's, behind one call."""

import contextlib
import io
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.errors import InputError, brief

from .problem import Unavailable
from .settings import Options

# IPOPT's linear solver is not safe to run in two threads, and engines are shared between calls.
LOCK = threading.RLock()

_CYIPOPT_STATUS = {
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


class Nlp:
    """Minimise f(x, p) subject to bounds on x and g(x, p), with the derivatives supplied.

    `hessian` is the upper triangle of the Hessian of sigma * f + lam' g.
    """

    def __init__(self, symbols: list[Expr], f: Expr, g: Expr, *derivatives: Expr) -> None:
        x, p, sigma, lam = symbols
        gradient, jacobian, hessian = derivatives
        self.expressions = {"x": x, "p": p, "f": f, "g": g}
        self.f, self.g = ca.Function("f", [x, p], [f]), ca.Function("g", [x, p], [g])
        self.gradient = ca.Function("gradient", [x, p], [f, ca.densify(gradient)])
        self.jacobian = ca.Function("jacobian", [x, p], [g, jacobian])
        self.hessian = ca.Function("hessian", [x, p, sigma, lam], [hessian])
        self._engines: dict[str, Engine] = {}

    def engine(self, kind: type["Engine"], options: Options) -> "Engine":
        """An engine for this NLP. The last few are kept, so a repeated solve builds nothing."""
        key = f"{kind.__name__} {sorted(options.items())}"
        with LOCK:
            if key not in self._engines:
                self._engines = dict(list(self._engines.items())[-3:]) | {key: kind(self, options)}
            return self._engines[key]


class Numbers(NamedTuple):
    """The numbers of one solve, under CasADi's names."""

    x0: Array
    p: Array
    lbx: Array
    ubx: Array
    lbg: Array = np.empty(0)
    ubg: Array = np.empty(0)
    lam_x0: Expr = 0.0
    lam_g0: Expr = 0.0


@dataclass(frozen=True)
class Outcome:
    """IPOPT's answer. Multipliers are positive at an upper bound and negative at a lower."""

    status: str
    x: Array
    f: float
    lam_x: Array
    lam_g: Array
    iterations: int = 0
    evaluations: int = 0
    path: tuple[tuple[Array, float], ...] = ()  # each iterate with its barrier parameter


class Engine:
    """IPOPT set up for one NLP. Ctrl-C stops it at the next iteration and is then raised."""

    def __init__(self, nlp: Nlp, options: Options) -> None:
        self.nlp = nlp
        self.options = {"print_level": 0, "sb": "yes"} | options
        self._interrupted = False
        self._path: list[Array] | None = None

    def solve(self, numbers: Numbers, trace: bool = False) -> Outcome:
        with LOCK, self._deferring_interrupt():
            self._path = [] if trace else None
            return self._solve(numbers)

    def _solve(self, numbers: Numbers) -> Outcome:
        raise NotImplementedError

    def _carry_on(self, iterate: Callable[[], Array]) -> bool:
        if self._path is not None:
            self._path.append(iterate())
        return not self._interrupted

    @contextlib.contextmanager
    def _deferring_interrupt(self) -> Iterator[None]:
        # An exception thrown through IPOPT is swallowed, and comes back as an internal error.
        self._interrupted = False
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted:
            raise KeyboardInterrupt

    def _refuse(self, name: str) -> InputError:
        return InputError(
            f"IPOPT option {name} = {brief(self.options[name])}: IPOPT has no such option or "
            "does not take this value; check the spelling and the type"
        )


class EachIteration(ca.Callback):
    """Calls `carry_on(iterate)` after each iteration of a CasADi solver; False stops it."""

    def __init__(self, carry_on: Callable[[Callable[[], Array]], bool], size: int) -> None:
        ca.Callback.__init__(self)
        self.carry_on, self.size = carry_on, size
        self.construct("each_iteration", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.size) if ca.nlpsol_out(i) == "x" else ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        np.frombuffer(outputs[0])[0] = not self.carry_on(lambda: np.frombuffer(inputs[0]).copy())
        return 0


QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}


class CasadiIpopt(Engine):
    """The IPOPT in CasADi's wheel."""

    def __init__(self, nlp: Nlp, options: Options) -> None:
        super().__init__(nlp, options)
        self._callback = EachIteration(self._carry_on, nlp.f.size1_in(0))
        given = {"grad_f": nlp.gradient, "jac_g": nlp.jacobian, "hess_lag": nlp.hessian}
        try:
            self._solver = self._create(nlp.expressions, self.options, given)
        except (RuntimeError, NotImplementedError):
            x = ca.SX.sym("x", nlp.f.size1_in(0))
            for name, value in options.items():  # find the one to blame
                try:
                    self._create({"x": x, "f": x[0]}, {name: value}, {})
                except (RuntimeError, NotImplementedError):
                    raise self._refuse(name) from None
            raise

    def _create(self, expressions: Options, options: Options, given: Options) -> ca.Function:
        settings = QUIET | given | {"ipopt": options, "iteration_callback": self._callback}
        with contextlib.redirect_stdout(io.StringIO()):  # IPOPT prints its manual on a bad option
            return ca.nlpsol("ipopt", "ipopt", expressions, settings)

    def _solve(self, numbers: Numbers) -> Outcome:
        found = self._solver(**numbers._asdict())
        stats = self._solver.stats()
        x, f, lam_x, lam_g = (np.array(found[k].nonzeros()) for k in ("x", "f", "lam_x", "lam_g"))
        path = tuple(zip(self._path or (), stats.get("iterations", {}).get("mu", ()), strict=False))
        counts = stats.get("iter_count", 0), stats["n_call_nlp_f"]
        return Outcome(stats["return_status"], x, f[0], lam_x, lam_g, *counts, path)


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

    def __init__(self, nlp: Nlp, options: Options) -> None:
        super().__init__(nlp, options)
        self._cyipopt, self._p = import_cyipopt(), ca.DM()
        size = nlp.g.size1_out(0)
        blank = self._cyipopt.Problem(nlp.f.size1_in(0), size, self, cl=np.zeros(size))
        self.options = {name: self._accepted(blank, name) for name in self.options}

    def _solve(self, numbers: Numbers) -> Outcome:
        n, m = len(numbers.x0), len(numbers.lbg)
        self._p, self._evaluations = ca.DM(numbers.p), 0
        self._barriers: list[float] = []
        bounds = numbers.lbx, numbers.ubx, numbers.lbg, numbers.ubg
        self._problem = self._cyipopt.Problem(n, m, self, *bounds)
        for name, value in self.options.items():
            self._problem.add_option(name, value)
        lam_x, lam_g = numbers.lam_x0 + np.zeros(n), numbers.lam_g0 + np.zeros(m)
        duals = {"lagrange": lam_g, "zl": np.maximum(-lam_x, 0), "zu": np.maximum(lam_x, 0)}
        x, info = self._problem.solve(numbers.x0, **{k: list(v) for k, v in duals.items()})
        return Outcome(
            _CYIPOPT_STATUS.get(info["status"], "Internal_Error"),
            x,
            info["obj_val"],
            info["mult_x_U"] - info["mult_x_L"],
            info["mult_g"],
            max(len(self._barriers) - 1, 0),
            self._evaluations,
            tuple(zip(self._path or (), self._barriers, strict=False)),
        )

    def _accepted(self, problem: Any, name: str) -> Any:
        """The option's value in the form that IPOPT takes: it wants 1.0 for a real one."""
        from pyomo.common.tee import capture_output  # IPOPT prints its complaints from C

        value = self.options[name]
        for form in (value, float(value)) if isinstance(value, int) else (value,):
            with contextlib.suppress(TypeError), capture_output(capture_fd=True):
                problem.add_option(name, form)
                return form
        raise self._refuse(name)

    def objective(self, x: Array) -> float:
        self._evaluations += 1
        return float(self.nlp.f(x, self._p))

    def gradient(self, x: Array) -> Array:
        return np.array(self.nlp.gradient(x, self._p)[1].nonzeros())

    def constraints(self, x: Array) -> Array:
        return np.array(self.nlp.g(x, self._p).nonzeros())

    def jacobian(self, x: Array) -> Array:
        return np.array(self.nlp.jacobian(x, self._p)[1].nonzeros())

    def jacobianstructure(self) -> list[Any]:
        return [np.array(v, dtype=int) for v in self.nlp.jacobian.sparsity_out(1).get_triplet()]

    def hessian(self, x: Array, lam: Array, sigma: float) -> Array:
        return np.array(self.nlp.hessian(x, self._p, sigma, lam).nonzeros())

    def hessianstructure(self) -> list[Any]:
        upper = self.nlp.hessian.sparsity_out(0).get_triplet()
        return [np.array(v, dtype=int) for v in upper[::-1]]

    def intermediate(self, *progress: Any) -> bool:
        self._barriers.append(progress[5])
        return self._carry_on(lambda: self._problem.get_current_iterate()["x"])
