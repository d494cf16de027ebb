"""The solvers by name. Each adapter is imported when it is first used."""

from collections.abc import Collection, Mapping
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from stlemq_model.core.errors import InputError, Unavailable, brief, suggest
from stlemq_model.core.variables import Form

from .p1.problem import Solver
from .settings import Options, defaults, override

# What a plant may add to the paper's problem, in the order of the fields of `Form`.
_EXTENSIONS = {"safety_stock": "a free safety_stock", "min_fill_rate": "a min_fill_rate"}
_BOX_ONLY = ("safety_stock",)  # for methods that know no constraint but bounds


class _Registered(NamedTuple):
    run: Solver
    defaults: Options
    handles: Collection[str]


class _Shipped(NamedTuple):
    module: str
    function: str
    table: str  # of defaults.toml
    open_ended: bool = False  # the solver has more options than the table, and checks them itself
    handles: Collection[str] = tuple(_EXTENSIONS)


_SHIPPED = {
    "ipopt": _Shipped("ipopt", "ipopt", "ipopt", open_ended=True),
    "cyipopt": _Shipped("ipopt", "cyipopt", "ipopt", open_ended=True),
    "pyomo-ipopt": _Shipped("via_pyomo", "via_pyomo", "pyomo-ipopt", open_ended=True),
    "algorithm1": _Shipped("algorithm1", "algorithm1", "algorithm1", handles=_BOX_ONLY),
    "algorithm2": _Shipped("algorithm2", "algorithm2", "algorithm2"),
    "newton": _Shipped("newton", "newton", "newton", handles=_BOX_ONLY),
    "sqp": _Shipped("sqp", "sqp", "sqp", open_ended=True),
    "scipy": _Shipped("lbfgsb", "lbfgsb", "scipy", handles=_BOX_ONLY),
}
_registered: dict[str, _Registered] = {}


def register_solver(
    name: str,
    run: Solver,
    defaults: Mapping[str, Any] | None = None,
    *,
    handles: Collection[str] = (),
) -> None:
    """Make a solver of your own known to `solve` and `compare`.

    Args:
        name: What `solver=` will call it.
        run: `run(problem, options)` returns the (rate, threshold) where it ends. `problem` has
            `start`, `lower`, `upper`, `cost(point)`, `derivatives(point)` and `record(point)`.
        defaults: The solver's options, with their default values.
        handles: "safety_stock" if `run` can take and return the third variable of a free safety
            stock, and "min_fill_rate" if it keeps `problem.excess(point)` at or below 0. It is
            not run on plants that need what it does not handle.

    Raises:
        InputError: If the name is that of a shipped solver, `run` is no function, or `handles` has
            another word.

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
    words = (handles,) if isinstance(handles, str) else tuple(handles)
    for word in words:
        if word not in _EXTENSIONS:
            raise InputError(f"handles: {brief(word)} is unknown; {suggest(word, _EXTENSIONS)}")
    _registered[name] = _Registered(run, dict(defaults or {}), words)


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
        layers = ["polish"] if polish else []
        options, open_ended = defaults(shipped.table, *layers), shipped.open_ended
    elif name in _registered:
        options, open_ended = _registered[name].defaults, False
    else:  # pyomo:NAME
        options, open_ended = {}, True
    for layer in changes:
        options = override(name, options, layer, open_ended)
    return options


def require_able(name: str, form: Form) -> None:
    """Refuse a solver that cannot take a problem of this form."""
    needed = [key for key, is_needed in zip(_EXTENSIONS, form, strict=True) if is_needed]
    known = _registered.get(name) or _SHIPPED.get(name, _SHIPPED["pyomo-ipopt"])
    if missing := [key for key in needed if key not in known.handles]:
        able = [other for other, shipped in _SHIPPED.items() if set(needed) <= set(shipped.handles)]
        own = f", or register it with handles={needed}" if name in _registered else ""
        raise Unavailable(
            f"the solver {name} cannot take {' or '.join(_EXTENSIONS[key] for key in missing)}; "
            f"choose one of {', '.join(able)}{own}"
        )


def adapter(name: str) -> Solver:
    if name in _registered:
        return _registered[name].run
    shipped = _SHIPPED.get(name, _SHIPPED["pyomo-ipopt"])
    run: Solver = getattr(import_module(f".p1.{shipped.module}", __package__), shipped.function)
    return run if name in _SHIPPED else partial(run, **{"name": name.removeprefix("pyomo:")})
