"""An NLP with its derivatives, what it takes to run IPOPT on one, and CasADi's way to do so."""

import contextlib
import io
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.errors import InputError, brief
from stlemq_model.solvers_cfg.settings import Options

# IPOPT's linear solver is not safe to run in two threads, and engines are shared between calls.
LOCK = threading.RLock()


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

    def then(self, later: "Outcome") -> "Outcome":
        """A later run's outcome, with the work of both counted."""
        iterations, evaluations = (
            self.iterations + later.iterations,
            self.evaluations + later.evaluations,
        )
        return replace(later, iterations=iterations, evaluations=evaluations)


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
            outcome = self._solve(numbers)
        if outcome.status == "Invalid_Option":
            given = ", ".join(f"{name} = {value!r}" for name, value in self.options.items())
            raise InputError(f"IPOPT cannot run with one of these options in this build: {given}")
        return outcome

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
        barriers = stats.get("iterations", {}).get("mu", ())
        path = tuple(zip(self._path or (), barriers, strict=False))
        counts = stats["iter_count"] if barriers else 0, stats["n_call_nlp_f"]
        return Outcome(stats["return_status"], x, f[0], lam_x, lam_g, *counts, path)
