"""The solvers by name. Each adapter is imported when it is first used."""

from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from stlemq_model.core.errors import InputError, brief, suggest

from .p1.problem import Solver
from .settings import Options, defaults, override


class _Shipped(NamedTuple):
    module: str
    function: str
    table: str  # of defaults.toml
    open_ended: bool = False  # the solver has more options than the table, and checks them itself


_SHIPPED = {
    "ipopt": _Shipped("ipopt", "ipopt", "ipopt", open_ended=True),
    "cyipopt": _Shipped("ipopt", "cyipopt", "ipopt", open_ended=True),
    "pyomo-ipopt": _Shipped("via_pyomo", "via_pyomo", "pyomo-ipopt", open_ended=True),
    "algorithm1": _Shipped("algorithm1", "algorithm1", "algorithm1"),
    "algorithm2": _Shipped("algorithm2", "algorithm2", "algorithm2"),
    "newton": _Shipped("newton", "newton", "newton"),
    "sqp": _Shipped("sqp", "sqp", "sqp", open_ended=True),
    "scipy": _Shipped("lbfgsb", "lbfgsb", "scipy"),
}
_registered: dict[str, tuple[Solver, Options]] = {}


def register_solver(name: str, run: Solver, defaults: Mapping[str, Any] | None = None) -> None:
    """Make a solver of your own known to `solve` and `compare`.

    Args:
        name: What `solver=` will call it.
        run: `run(problem, options)` returns the (rate, threshold) where it ends. `problem` has
            `start`, `lower`, `upper`, `cost(policy)`, `derivatives(policy)` and `record(policy)`.
        defaults: The solver's options, with their default values.

    Raises:
        InputError: If the name is that of a shipped solver, or `run` is no function.

    Example:
        >>> import stlemq_model as emq
        >>> emq.register_solver("stay", lambda problem, options: problem.start)
        >>> emq.solve(emq.paper.plant(), solver="stay", start=(800, 5000)).status
        'failed'
    """
    if not isinstance(name, str) or name in _SHIPPED or name.startswith("pyomo:"):
        raise InputError(
            f"name = {brief(name)}: must be text, and not the name of a shipped solver"
        )
    if not callable(run):
        raise InputError(f"run = {brief(run)}: must be a function of (problem, options)")
    _registered[name] = run, dict(defaults or {})


def solver_names() -> list[str]:
    return [*_SHIPPED, *_registered]


def require_solver(name: object) -> str:
    if isinstance(name, str) and (name in solver_names() or name.startswith("pyomo:")):
        return name
    known = [*solver_names(), "pyomo:NAME"]
    raise InputError(f"solver = {brief(name)}: unknown solver; {suggest(name, known)}")


def options_for(name: str, *changes: Mapping[str, Any], polish: bool = False) -> Options:
    """A solver's defaults with a user's changes, the later over the earlier."""
    if shipped := _SHIPPED.get(require_solver(name)):
        options, open_ended = defaults(shipped.table, *["polish"] * polish), shipped.open_ended
    else:
        options, open_ended = (_registered[name][1], False) if name in _registered else ({}, True)
    for layer in changes:
        options = override(name, options, layer, open_ended)
    return options


def adapter(name: str) -> Solver:
    if name in _registered:
        return _registered[name][0]
    shipped = _SHIPPED.get(name, _SHIPPED["pyomo-ipopt"])
    run: Solver = getattr(import_module(f".p1.{shipped.module}", __package__), shipped.function)
    return run if name in _SHIPPED else partial(run, **{"name": name.removeprefix("pyomo:")})
