"""What runs in Bonmin's child process, which `bonmin.py` starts in a folder of its own.

It reads a call of one of these functions from a file there, and writes the result to another. What
it prints is Bonmin's log.
"""

import math
import os
import pickle
import re
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError
from stlemq_model.solvers_cfg.settings import Options

from .nlp import QUIET, Numbers
from .options import refusal, type_wanted, typed
from .output import diverting_output

REQUEST, INCUMBENT, REPLY = "request", "incumbent", "reply"  # the files

_GAVE_UP = "MINLP_ERROR"  # Bonmin's word
_NO_SOLUTION = 1e50  # Bonmin's objective when it has none
_WHOLE = 1e-6  # how near an iterate must be to whole numbers for it to be rounded and tried
_MET = 1e-7  # of a constraint's bound, or of 1
_NO_VIOLATION = 1e-11
_SETTINGS = QUIET | {"calc_multipliers": False}


class Minlp(NamedTuple):
    """An `Nlp` in a form that pickles, with its numbers and the columns that must be whole."""

    f: ca.Function
    g: ca.Function
    derivatives: Options
    numbers: Numbers
    discrete: Array


class Reply(NamedTuple):
    """Bonmin's word for how it ended, and its solution if it has one."""

    word: str
    x: Array | None
    lost_nodes: bool  # it went on without a node on which IPOPT failed


def main() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    call = pickle.loads(Path(REQUEST).read_bytes())
    try:
        _write(REPLY, call())
    except InputError as error:
        _write(REPLY, error)
    sys.stdout.flush()
    os._exit(0)  # after an error, Bonmin may crash while it frees its memory


def _end_with_parent() -> None:
    """The parent holds our input open and writes nothing, so the read returns when it is gone."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _write(name: str, content: Any) -> None:
    """The parent sees all of the file or none of it, whenever it ends this process."""
    draft = Path("draft")
    draft.write_bytes(pickle.dumps(content))
    draft.replace(name)


def checked_options(options: Options) -> Options:
    return {name: _checked(name, value) for name, value in options.items()}


def _checked(name: str, value: Any) -> Any:
    """The value in the type that Bonmin wants. A name may have a prefix, as `milp_solver.` is."""
    option = name.rpartition(".")[2]
    kind = type_wanted(_complaint({option: [0.5, 0.5]}))
    value = typed(name, value, kind, "Bonmin")
    if kind is None or "Invalid options" in _complaint({option: value}):
        raise refusal(name, value, solver="Bonmin")
    return value


def _complaint(options: Options) -> str:
    """Bonmin reads its options only when it runs."""
    x = ca.SX.sym("x")
    with diverting_output():
        try:
            settings = _SETTINGS | {"bonmin": options}
            ca.nlpsol("probe", "bonmin", {"x": x, "f": x**2}, settings)(lbx=-1, ubx=1)
        except (RuntimeError, NotImplementedError) as error:
            return str(error)
    return ""


def solve(problem: Minlp, options: Options) -> Reply:
    # CasADi takes no name with a prefix, but Bonmin reads any from its file.
    prefixed = {name: value for name, value in options.items() if "." in name}
    Path("bonmin.opt").write_text("".join(f'{k} "{v}"\n' for k, v in prefixed.items()))
    plain = {name: value for name, value in options.items() if name not in prefixed}
    level = plain.get("nlp_log_level", 1)
    runs = _Runs(shown=level > 0)
    plain |= {"nlp_log_level": max(level, 1), "nlp_failure_behavior": "stop"}

    numbers = problem.numbers
    x, p = ca.MX.sym("x", len(numbers.x0)), ca.MX.sym("p", len(numbers.p))
    watcher = _Watcher(problem, options.get("cutoff", math.inf))
    expressions = {"x": x, "p": p, "f": problem.f(x, p) + watcher(x), "g": problem.g(x, p)}
    ours: Options = {"discrete": problem.discrete.tolist(), "bonmin": {"sb": "yes"} | plain}
    # Without a Hessian, CasADi would differentiate the objective to find the nonlinear variables.
    ours["pass_nonlinear_variables"] = plain.get("hessian_approximation", "exact") == "exact"
    solver = ca.nlpsol("bonmin", "bonmin", expressions, _SETTINGS | problem.derivatives | ours)
    try:
        with diverting_output(runs.read):
            found = solver(**numbers._asdict())
    except RuntimeError as error:
        print(str(error).splitlines()[-1])
        return Reply(_GAVE_UP, None, lost_nodes=True)
    solution = np.array(found["x"].nonzeros()) if float(found["f"]) < _NO_SOLUTION else None
    return Reply(solver.stats()["return_status"], solution, runs.lost_nodes)


class _Runs:
    """Follows Bonmin's record of each run of IPOPT, to learn whether it has lost a node.

    Its other algorithms can be told to stop if IPOPT fails on a node. Plain branch and bound drops
    the node even so, and ends with success. These records are the only trace of that, so they are
    always made, and `shown` only if they are wanted.
    """

    _RECORD = re.compile(r"NLP0014I\D*\d+ +(?P<status>\S+) +(?P<value>\S+)")

    def __init__(self, shown: bool) -> None:
        self._shown, self._unfinished = shown, ""
        self._lost = self._last_failed = False

    @property
    def lost_nodes(self) -> bool:
        return self._lost or self._last_failed

    def read(self, text: str) -> None:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            if record := self._RECORD.match(line):
                is_retry = "resolve robustness" in line
                self._lost |= self._last_failed and not is_retry
                self._last_failed = not _is_settled(record["status"], record["value"])
            if self._shown or not line.lstrip().startswith(("NLP00", "Num ")):
                print(line)


def _is_settled(status: str, value: str) -> bool:
    """A node that is called infeasible has its violation as its value, and IPOPT can be wrong."""
    return status == "OPT" or (status == "INFEAS" and not 0 < float(value) < _NO_VIOLATION)


class _Watcher(ca.Callback):
    """A term of 0 in the objective. It sees each point that is tried, and saves the best solution.

    Bonmin has no callback, and gives its own solution away only if it ends in good order.
    """

    def __init__(self, problem: Minlp, cutoff: float) -> None:
        ca.Callback.__init__(self)
        self._problem, self._least = problem, cutoff
        self.construct("watcher", {})

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(len(self._problem.discrete))

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        x = np.frombuffer(inputs[0])
        rounded = np.where(self._problem.discrete, np.round(x), x)
        if np.abs(rounded - x).max() <= _WHOLE:
            self._consider(rounded)
        np.frombuffer(outputs[0])[0] = 0.0
        return 0

    def _consider(self, x: Array) -> None:
        numbers = self._problem.numbers
        value = float(self._problem.f(x, numbers.p))
        if not -math.inf < value < self._least:
            return
        bodies = np.array(self._problem.g(x, numbers.p).nonzeros())
        nearest = np.clip(bodies, numbers.lbg, numbers.ubg)
        if np.allclose(bodies, nearest, rtol=_MET, atol=_MET):
            self._least = value
            _write(INCUMBENT, x)
