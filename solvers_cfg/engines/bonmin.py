"""The Bonmin in CasADi's wheel, which branches over IPOPT, run in a child process.

Bonmin takes over Ctrl-C, aborts on some errors and in places never looks at the clock. In a process
of its own it can do none of that to its user, and it is stopped by being killed.
"""

import math
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from stlemq_model.core.algebra import Array
from stlemq_model.core.errors import InputError, Unavailable
from stlemq_model.core.progress import progress
from stlemq_model.solvers_cfg.settings import Options

from . import bonmin_child as child
from .bonmin_child import Minlp
from .log import Journal, Log
from .nlp import OUT_OF_TIME
from .options import refusal, typed
from .output import LOCK
from .signals import holding_exceptions

# How a run ends, in IPOPT's words where they fit.
SOLVED, UNBOUNDED = "Solve_Succeeded", "Diverging_Iterates"
INFEASIBLE = "Infeasible_Problem_Detected"
NODE_LIMIT, FAILED = "Node_Or_Solution_Limit", "Bonmin_Failed"
_STATUS = {
    "SUCCESS": SOLVED,
    "INFEASIBLE": INFEASIBLE,
    "CONTINUOUS_UNBOUNDED": UNBOUNDED,
    "LIMIT_EXCEEDED": NODE_LIMIT,  # it is never given a limit on time
}
_POLL = 0.01  # seconds between two looks at the child and the clock
# The child imports what the parent would, and never the user's script.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {child.__name__} as child; child.main()"


class Deadlines(NamedTuple):
    """When to stop Bonmin, as times by `perf_counter`."""

    with_solution: float = math.inf  # if it has found one by then, or else as soon as it has
    at_latest: float = math.inf


class Tree(NamedTuple):
    """How a run of Bonmin ended."""

    status: str
    x: Array | None  # its best solution
    failure: str | None = None  # why a part of the tree was not searched, other than a limit


def bonmin_options(given: Options) -> Options:
    """Bonmin's own options in the types that it wants. Refuses others by name."""
    plain = {name: typed(name, value, None) for name, value in given.items()}
    for name, value in plain.items():
        if not isinstance(value, str | int | float):
            raise refusal(name, value, solver="Bonmin")
    return dict(_checked(pickle.dumps(partial(child.checked_options, plain)))) if plain else {}


@lru_cache(maxsize=64)
def _checked(request: bytes) -> Options:
    with closing(Log([])) as log:
        ended = _call(request, log, Deadlines())
        if ended.reply is None:
            raise Unavailable(f"Bonmin's process died as it read its options: {log.text[-500:]}")
    options: Options = ended.reply
    return options


def branch(problem: Minlp, options: Options, log: Log, deadlines: Deadlines) -> Tree:
    """Run Bonmin. An exception meanwhile, as on Ctrl-C, ends the child and goes on."""
    with LOCK, holding_exceptions():
        request = pickle.dumps(partial(child.solve, problem, options))
    reply, incumbent, exit_code = _call(request, log, deadlines)
    if reply is None and exit_code is None:
        return Tree(OUT_OF_TIME, incumbent)
    if reply is None:
        return Tree(FAILED, incumbent, f"Bonmin's process died with exit code {exit_code}")
    x = incumbent if reply.x is None else reply.x
    status = _STATUS.get(reply.word, FAILED)
    failed = reply.lost_nodes or status == FAILED
    return Tree(status, x, "IPOPT failed on a node of Bonmin's tree" if failed else None)


class _Ended(NamedTuple):
    """What a child has left behind."""

    reply: Any  # None unless its call returned
    incumbent: Array | None
    exit_code: int | None  # None if its time ran out


def _call(request: bytes, log: Log, deadlines: Deadlines) -> _Ended:
    """Make a pickled call in a child process."""
    with tempfile.TemporaryDirectory(prefix="stlemq-", ignore_cleanup_errors=True) as name:
        folder, journal = Path(name), log.journal()
        (folder / child.REQUEST).write_bytes(request)
        with _child_process(folder, journal.path) as process:
            exit_code = _follow(process, journal, deadlines, (folder / child.INCUMBENT).exists)
        journal.pass_on()
        ended = _Ended(_read(folder / child.REPLY), _read(folder / child.INCUMBENT), exit_code)
    if isinstance(ended.reply, InputError):
        raise ended.reply
    return ended


@contextmanager
def _child_process(folder: Path, output: Path) -> Iterator[subprocess.Popen[bytes]]:
    """A running child, which is dead at the end. It also ends itself if this process dies."""
    paths = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
    with output.open("ab") as file:
        try:
            process = subprocess.Popen(
                [sys.executable, "-u", "-c", _PROGRAM, *paths],
                cwd=folder,
                env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # so that a terminal's Ctrl-C is for the user's handler
            )
        except (OSError, TypeError) as error:
            message = f"Bonmin runs in a second Python, and {sys.executable!r} cannot be started"
            raise Unavailable(f"{message} ({error})") from None
    with process:
        try:
            yield process
        finally:
            process.kill()


def _follow(
    process: subprocess.Popen[bytes],
    journal: Journal,
    deadlines: Deadlines,
    has_solution: Callable[[], bool],
) -> int | None:
    """Pass the child's log on until it ends. Returns its exit code, or None if its time is up."""
    began = perf_counter()
    with progress() as report:
        while perf_counter() < (deadlines.with_solution if has_solution() else deadlines.at_latest):
            with suppress(subprocess.TimeoutExpired):
                return process.wait(_POLL)
            journal.pass_on()
            state = "has a solution" if has_solution() else "has no solution yet"
            report(f"Bonmin is branching and {state}: {perf_counter() - began:.0f} s")
    return None


def _read(path: Path) -> Any:
    return pickle.loads(path.read_bytes()) if path.exists() else None
