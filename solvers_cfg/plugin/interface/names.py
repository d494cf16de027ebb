"""The solvers' names in Pyomo's two factories. Importing this registers them."""

import sys
from functools import cache
from typing import Any, ClassVar

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.repn.plugins.nl_writer import NLWriter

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
    _register(name, solver)


class _PicklesByName:
    """Pickles a solver as its name and its settings.

    Pickle cannot import a class that was made for a name, nor take Pyomo's configuration objects.
    """

    config: Any
    recipe: ClassVar[tuple[str, str, bool]]  # the arguments of `_class_for`

    def __reduce__(self) -> tuple[Any, ...]:
        settings = self.config.value()
        settings["tee"] = [True if stream is sys.stdout else stream for stream in settings["tee"]]
        attributes = {k: v for k, v in vars(self).items() if k not in ("config", "options")}
        return _unpickled, (self.recipe, settings), attributes


def _unpickled(recipe: tuple[str, str, bool], settings: dict[str, Any]) -> Any:
    return _class_for(*recipe)(**settings)


@cache
def _class_for(name: str, solver: str, legacy: bool) -> Any:
    """The class of one of our solvers under a name, in the newer or the legacy interface."""
    base, is_alias = _SOLVERS[solver], name != solver
    config = base.CONFIG()
    if is_alias:  # scripts set these for the executable. Nothing reads them.
        config.declare("executable", ConfigValue())
        config.declare("writer_config", NLWriter.CONFIG())
    wrappers = ((AsExecutable if is_alias else Legacy),) if legacy else ()
    members = {"__doc__": base.__doc__, "name": name, "CONFIG": config}
    members["recipe"] = name, solver, legacy
    return type(base.__name__, (_PicklesByName, *wrappers, base), members)


def _register(name: str, solver: str) -> None:
    newer, legacy = (_class_for(name, solver, legacy) for legacy in (False, True))
    SolverFactory.register(name, doc=newer.__doc__)(newer, legacy)


for _name in _SOLVERS:
    _register(_name, _name)
