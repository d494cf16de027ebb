"""An NLP with its derivatives, what it takes to run IPOPT on one, and CasADi's way to do so."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.errors import InputError
from stlemq_model.solvers_cfg.settings import Options

from .log import Journal, Log
from .options import complaint_about, ipopt_options, refusal
from .output import LOCK as LOCK
from .output import diverting_output
from .signals import Held, holding_exceptions

OUT_OF_TIME = "Maximum_WallTime_Exceeded"
QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
QUIET["inputs_check"] = False  # it would print a warning when many variables are held


class Slopes(NamedTuple):
    """The entries of a sparse matrix."""

    rows: NDArray[Any]
    columns: NDArray[Any]
    values: Array


class Nlp:
    """Minimise f(x, p) subject to bounds on x and g(x, p), with the derivatives supplied.

    `hessian` is the upper triangle of the Hessian of sigma * f + lam' g.
    """

    def __init__(self, symbols: list[Expr], f: Expr, g: Expr, *derivatives: Expr) -> None:
        x, p, sigma, lam = symbols
        gradient, jacobian, hessian = derivatives
        self.expressions = {"x": x, "p": p, "f": f, "g": g}
        self.f, self.g = ca.Function("f", [x, p], [f]), ca.Function("g", [x, p], [g])
        # CasADi's solvers want the values as a first output too, but never read them there.
        unread = type(x).zeros(f.shape), type(x).zeros(g.shape)
        self.gradient = ca.Function("gradient", [x, p], [unread[0], ca.densify(gradient)])
        self.jacobian = ca.Function("jacobian", [x, p], [unread[1], jacobian])
        self.hessian = ca.Function("hessian", [x, p, sigma, lam], [hessian])
        self._engines: dict[str, Engine] = {}

    @property
    def derivatives(self) -> Options:
        """Under the names of CasADi's solvers."""
        return {"grad_f": self.gradient, "jac_g": self.jacobian, "hess_lag": self.hessian}

    def rows(self, x: Array, p: Array) -> Array:
        """f, then g."""
        with holding_exceptions():
            return np.array(self.f(x, p).nonzeros() + self.g(x, p).nonzeros())

    def slopes(self, x: Array, p: Array) -> Slopes:
        """The first derivatives of f, which is row 0, and of g."""
        with holding_exceptions():
            matrix = ca.vertcat(self.gradient(x, p)[1].T, self.jacobian(x, p)[1])
            rows, columns = (np.array(v, dtype=int) for v in matrix.sparsity().get_triplet())
            return Slopes(rows, columns, np.array(matrix.nonzeros()))

    def engine(self, kind: type["Engine"], options: Options) -> "Engine":
        """An engine for this NLP. The last few are kept, so a repeated solve builds nothing."""
        if "output_file" in options:  # IPOPT opens the file when it is set up
            return kind(self, options)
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

    @property
    def converged(self) -> bool:
        return self.status in (
            "Solve_Succeeded",
            "Solved_To_Acceptable_Level",
            "Feasible_Point_Found",
        )


class Engine:
    """IPOPT set up for one NLP. With a `log`, it writes there at its `file_print_level`.

    If a signal handler raises, as on Ctrl-C, IPOPT stops at the next iteration and the exception
    goes on to the caller.
    """

    def __init__(self, nlp: Nlp, options: Options, log: Log | None = None) -> None:
        self.nlp, self._log = nlp, log
        self.options = {"print_level": 0, "sb": "yes"} | ipopt_options(options)
        if "output_file" in options:  # else the file would be as silent as the console
            self.options.setdefault("file_print_level", 5)
        self._journal: Journal | None = None
        self._held = Held()
        self._deadline = math.inf
        self._path: list[Array] | None = None

    def solve(self, numbers: Numbers, trace: bool = False, deadline: float = math.inf) -> Outcome:
        """`deadline` is a time by `perf_counter`."""
        with LOCK, holding_exceptions() as self._held:
            self._path, self._deadline = [] if trace else None, deadline
            outcome = self._solve(numbers)
            if self._journal:
                self._journal.pass_on()
        if outcome.status == "Invalid_Option":
            raise self._unusable_option()
        if outcome.status == "User_Requested_Stop" and perf_counter() >= deadline:
            return replace(outcome, status=OUT_OF_TIME)
        return outcome

    def close(self) -> None:
        """Let go of IPOPT, and so of its open file."""

    def _solve(self, numbers: Numbers) -> Outcome:
        raise NotImplementedError

    def _with_journal(self) -> Options:
        """The options, with a new file for the log if there is one."""
        if self._log is None:
            return self.options
        self._journal = self._log.journal()
        return self.options | {"output_file": str(self._journal.path)}

    def _carry_on(self, iterate: Callable[[], Array]) -> bool:
        if self._path is not None:
            self._path.append(iterate())
        if self._journal:
            self._held.call(self._journal.pass_on)
        return self._held.error is None and perf_counter() < self._deadline

    def _unusable_option(self) -> InputError:
        """IPOPT knows some options that it cannot run with. Find which, by trying each alone."""
        with LOCK, holding_exceptions():
            for name, value in self.options.items():
                if name in ("print_level", "output_file"):
                    continue
                trial = type(self)(_parabola(), {name: value})
                if trial._solve(_PARABOLA_NUMBERS).status == "Invalid_Option":
                    return refusal(name, value, "IPOPT cannot run with it in this build")
        given = ", ".join(f"{name} = {value!r}" for name, value in self.options.items())
        return InputError(f"IPOPT cannot run with these options together in this build: {given}")


def _parabola() -> Nlp:
    x, sigma = ca.SX.sym("x"), ca.SX.sym("sigma")
    symbols = [x, ca.SX.sym("p", 0), sigma, ca.SX.sym("lam", 0)]
    return Nlp(symbols, x**2, ca.SX(0, 1), 2 * x, ca.SX(0, 1), 2 * sigma)


_PARABOLA_NUMBERS = Numbers(np.ones(1), np.empty(0), -2 * np.ones(1), 2 * np.ones(1))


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


class CasadiIpopt(Engine):
    """The IPOPT in CasADi's wheel."""

    def __init__(self, nlp: Nlp, options: Options, log: Log | None = None) -> None:
        super().__init__(nlp, options, log)
        try:
            with holding_exceptions(), diverting_output():  # a bad option prints IPOPT's manual
                self._callback = EachIteration(self._carry_on, nlp.f.size1_in(0))
                ours = {"ipopt": self._with_journal(), "iteration_callback": self._callback}
                settings = QUIET | nlp.derivatives | ours
                self._solver = ca.nlpsol("ipopt", "ipopt", nlp.expressions, settings)
        except (RuntimeError, NotImplementedError):
            for name, value in self.options.items():
                if complaint_about({name: value}):
                    raise refusal(name, value) from None
            raise

    def close(self) -> None:
        self._solver = None

    def _solve(self, numbers: Numbers) -> Outcome:
        found = self._solver(**numbers._asdict())
        stats = self._solver.stats()
        x, f, lam_x, lam_g = (np.array(found[k].nonzeros()) for k in ("x", "f", "lam_x", "lam_g"))
        barriers = stats.get("iterations", {}).get("mu", ())
        path = tuple(zip(self._path or (), barriers, strict=False))
        counts = stats["iter_count"] if barriers else 0, stats["n_call_nlp_f"]
        return Outcome(stats["return_status"], x, f[0], lam_x, lam_g, *counts, path)
