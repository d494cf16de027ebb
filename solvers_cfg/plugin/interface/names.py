"""The solvers' names in Pyomo's two factories. Importing this registers them."""

from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

from stlemq_model.core.errors import InputError, brief, suggest

from .bonmin import BonminSolver
from .legacy import AsExecutable, Legacy
from .multistart import SearchSolver
from .solver import CyipoptSolver, IpoptSolver

IPOPT, CYIPOPT = "stlemq.ipopt", "stlemq.cyipopt"
_SOLVERS: dict[str, Any] = {
    IPOPT: IpoptSolver,
    CYIPOPT: CyipoptSolver,
    "stlemq.search": SearchSolver,
    "stlemq.bonmin": BonminSolver,
}


def register_as(name: str, solver: str = IPOPT) -> None:
    """Make Pyomo's `SolverFactory(name)` give one of our solvers, for the rest of the process.

    It is for tools and scripts that insist on a name, as MindtPy and parmest do on "ipopt". It
    hides any solver that had the name, so it is never done unasked.

    Args:
        name: The name to answer to.
        solver: "stlemq.ipopt", "stlemq.cyipopt", "stlemq.search" or "stlemq.bonmin".

    Raises:
        InputError: Pyomo cannot use the name, or the solver is none of ours.

    Example:
        >>> import pyomo.environ as pyo
        >>> from stlemq_model.pyomo import register_as
        >>> register_as("my_ipopt")
        >>> pyo.SolverFactory("my_ipopt").available()
        True
    """
    if not isinstance(name, str) or not name.strip() or ":" in name or name in _SOLVERS:
        raise InputError(
            f"name = {brief(name)}: must be text without a colon, and not a name of our own"
        )
    if not isinstance(solver, str) or solver not in _SOLVERS:
        raise InputError(f"solver = {brief(solver)}: is none of ours; {suggest(solver, _SOLVERS)}")
    original = _SOLVERS[solver]
    # Pyomo writes the name on the class, so it gets one of its own.
    _register(
        name, type(original.__name__, (original,), {"__doc__": original.__doc__}), AsExecutable
    )


def _register(name: str, solver: type, wrapper: type) -> None:
    legacy = type(f"Legacy{solver.__name__}", (wrapper, solver), {})
    SolverFactory.register(name, doc=solver.__doc__)(solver, legacy)


for _name, _solver in _SOLVERS.items():
    _register(_name, _solver, Legacy)
