"""Solver settings: the defaults in defaults.toml, and the checks on what users put over them."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from math import inf
from numbers import Real
from typing import Any

from stlemq_model.core.errors import InputError, brief, suggest, whole_number

Options = dict[str, Any]


@cache
def _shipped() -> dict[str, Options]:
    return tomllib.loads(files(__package__).joinpath("defaults.toml").read_text("utf-8"))


def defaults(table: str, *layers: str) -> Options:
    """One solver's table with some of its sub-tables laid over it."""
    shipped = _shipped()[table]
    options = {key: value for key, value in shipped.items() if not isinstance(value, dict)}
    for name in layers:
        options |= shipped.get(name, {})
    return options


def layer(table: str, name: str) -> Options:
    """One sub-table alone."""
    return dict(_shipped()[table][name])


def override(solver: str, base: Options, changes: Mapping[str, Any], open_ended: bool) -> Options:
    """`base` with a user's changes. An open-ended solver checks other names itself."""
    if not isinstance(changes, Mapping):
        raise InputError(f"{solver} options = {brief(changes)}: must map option names to values")
    options = dict(base)
    for name, value in changes.items():
        where, default = f"{solver} option {name} = {brief(value)}", base.get(name)
        if name not in base and not open_ended:
            raise InputError(f"{where}: unknown option; {suggest(name, base)}")
        if type(default) in (int, float):
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not 0 <= float(value) < inf
            ):
                raise InputError(f"{where}: must be a finite number, 0 or more")
            whole = isinstance(default, int)
            value = whole_number(f"{solver} option {name}", value, 0) if whole else float(value)
        options[name] = value
    return options
