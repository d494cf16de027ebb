"""The Bonmin in CasADi's wheel: branch and bound over IPOPT."""

import ctypes
import math
import signal
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from time import perf_counter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.solvers_cfg.settings import Options

from .nlp import OUT_OF_TIME, QUIET, Nlp, Numbers
from .options import refusal, type_wanted, typed
from .output import diverting_output
from .signals import holding_exceptions

SOLVED, NODE_LIMIT, FAILED = "Solve_Succeeded", "Node_Or_Solution_Limit", "Bonmin_Failed"
_NO_SOLUTION = 1e50  # Bonmin's objective when it has none
_MET = 1e-7  # how near an iterate must be to whole numbers and to its rows
_SETTINGS = QUIET | {"calc_multipliers": False}

_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class Branched(NamedTuple):
    """How Bonmin ended, in IPOPT's words where they fit."""

    status: str
    x: Array | None  # its best solution


def bonmin_options(given: Mapping[str, Any]) -> Options:
    """Bonmin's own options in the types that it wants. Refuses others by name."""
    options = {}
    for name, value in given.items():
        options[name] = typed(name, value, _type_of(name), "Bonmin")
        if _type_of(name) is None or "Invalid options" in _complaint({name: options[name]}):
            raise refusal(name, value, solver="Bonmin")
    return options


@lru_cache(maxsize=256)
def _type_of(name: str) -> type | None:
    return type_wanted(_complaint({name: [0.5, 0.5]}))


def _complaint(options: Options) -> str:
    """Bonmin reads its options only when it runs."""
    x = ca.SX.sym("x")
    with holding_exceptions(), diverting_output():
        handler = _get_handler(signal.SIGINT)
        try:
            settings = _SETTINGS | {"bonmin": {"sb": "yes"} | options}
            ca.nlpsol("probe", "bonmin", {"x": x, "f": x**2}, settings)(lbx=-1, ubx=1)
        except (RuntimeError, NotImplementedError) as error:
            return str(error)
        finally:
            _set_handler(signal.SIGINT, handler)
    return ""


class _Pulse(ca.Callback):
    """0, or NaN once `carry_on(x)` is false. Bonmin has no callback, but stops at a NaN slope."""

    def __init__(self, carry_on: Callable[[Array], bool], size: int) -> None:
        ca.Callback.__init__(self)
        self.carry_on, self.size = carry_on, size
        self.construct("pulse", {})

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.size)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        np.frombuffer(outputs[0])[0] = 0.0 if self.carry_on(np.frombuffer(inputs[0])) else math.nan
        return 0


class _Incumbent:
    """The best solution among IPOPT's iterates. Bonmin loses its own if it is stopped or fails."""

    def __init__(self, nlp: Nlp, numbers: Numbers, discrete: Sequence[bool]) -> None:
        self._nlp, self._numbers, self._discrete = nlp, numbers, np.flatnonzero(discrete)
        self._least = math.inf
        self.x: Array | None = None

    def consider(self, x: Array) -> None:
        if not _are_whole(x[self._discrete]):
            return
        numbers = self._numbers
        value = float(self._nlp.f(x, numbers.p))
        if value < self._least:
            rows = np.array(self._nlp.g(x, numbers.p).nonzeros())
            if (numbers.lbg - _MET <= rows).all() and (rows <= numbers.ubg + _MET).all():
                self._least, self.x = value, x.copy()


def _are_whole(integers: Array) -> bool:
    return bool(np.abs(integers - np.round(integers)).max() <= _MET)


def branch(
    nlp: Nlp,
    numbers: Numbers,
    discrete: Sequence[bool],
    options: Options,
    write: Callable[[str], None],
    deadline: float,
) -> Branched:
    """Run Bonmin. `write` takes its log, and `deadline` is a time by `perf_counter`."""
    said: list[str] = []
    flags = np.array(discrete)
    incumbent = _Incumbent(nlp, numbers, discrete)
    left = max(deadline - perf_counter(), 1e-9)
    if math.isfinite(left):
        options = options | {"time_limit": min(left, options.get("time_limit", math.inf))}

    def listen(text: str) -> None:
        said.append(text)
        held.call(write, text)

    def carry_on(x: Array) -> bool:
        # Bonmin takes over Ctrl-C for good, and on the second one ends the process.
        _set_handler(signal.SIGINT, handler)
        held.call(incumbent.consider, x)
        must_stop = held.error is not None or perf_counter() >= deadline
        # Bonmin confirms each solution by a run with all integers held. Stopped in that run, it
        # frees its solver twice and the process dies.
        return not must_stop or _are_whole(x[flags])

    with holding_exceptions() as held, diverting_output(listen):
        handler, pulse = _get_handler(signal.SIGINT), _Pulse(carry_on, len(numbers.x0))
        x, p = nlp.expressions["x"], nlp.expressions["p"]
        f, slopes = nlp.gradient(x, p)
        gradient = ca.Function("gradient", [x, p], [f, slopes + pulse(x)])
        ours = {"grad_f": gradient, "discrete": list(discrete), "bonmin": {"sb": "yes"} | options}
        solver = ca.nlpsol("bonmin", "bonmin", nlp.expressions, _SETTINGS | nlp.derivatives | ours)
        try:
            found = solver(**numbers._asdict())
            word = solver.stats()["return_status"]
        except RuntimeError as error:
            listen(f"{str(error).splitlines()[-1]}\n")
            found, word = None, "MINLP_ERROR"
        finally:
            _set_handler(signal.SIGINT, handler)

    if found is None:
        best = incumbent.x
    else:
        best = np.array(found["x"].nonzeros()) if float(found["f"]) < _NO_SOLUTION else None
    status = OUT_OF_TIME if perf_counter() >= deadline else _status(word, "".join(said))
    return Branched(FAILED if status == SOLVED and best is None else status, best)


def _status(word: str, log: str) -> str:
    if word == "LIMIT_EXCEEDED":
        counted = "maximum nodes" in log or "maximum solutions" in log or "maximum iter" in log
        return NODE_LIMIT if counted else OUT_OF_TIME
    if word == "INFEASIBLE":  # it says so too when IPOPT has only failed
        return FAILED if "FAILED" in log else "Infeasible_Problem_Detected"
    return {"SUCCESS": SOLVED, "CONTINUOUS_UNBOUNDED": "Diverging_Iterates"}.get(word, FAILED)
