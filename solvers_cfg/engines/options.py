"""IPOPT's options: checked by name and put in the types that it wants, alike for every engine."""

import math
import os
import re
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from stlemq_model.core.errors import InputError, brief
from stlemq_model.solvers_cfg.settings import Options

from .output import diverting_output
from .signals import holding_exceptions

# These steer the AMPL interface of the ipopt executable, and scripts often set them.
_FOR_AMPL = ("halt_on_ampl_error", "wantsol")
_READ_BY_US = (
    "file_append",
    "nlp_scaling_method",
    "replace_bounds",
    "warm_start_init_point",
    "warm_start_same_structure",
)
_NO_FILE = {"option_file_name": ""}  # or IPOPT would read any ipopt.opt by itself
_TYPE_TESTS = {"is_int()": int, "is_double()": float, "is_string()": str}
# In an option file: a comment, text in double quotes, or a word. A # inside a word is part of it.
_TOKEN = re.compile(r'#.*|"[^"]*"|\S+')


def refusal(name: str, value: Any, reason: str = "", solver: str = "IPOPT") -> InputError:
    reason = reason or (
        f"{solver} has no such option or does not take this value; check the spelling and the type"
    )
    return InputError(f"{solver} option {name} = {brief(value)}: {reason}")


def ipopt_options(given: Mapping[str, Any]) -> Options:
    """The options as an engine hands them to IPOPT."""
    options = {
        name: typed(name, value, type_of(name))
        for name, value in given.items()
        if name not in _FOR_AMPL
    }
    for name in options.keys() & _READ_BY_US:
        options[name] = str(options[name]).lower()  # IPOPT ignores the case of a setting
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"  # IPOPT gets the problem with that scaling applied
    if options.get("warm_start_same_structure") == "yes":
        reason = "each solve sets IPOPT up anew; leave it out, as a warm start works without it"
        raise refusal("warm_start_same_structure", "yes", reason)
    if options.get("replace_bounds") == "yes":
        raise refusal("replace_bounds", "yes", "IPOPT's iterates cannot be followed with it")
    if options.get("obj_scaling_factor", 1) <= 0:
        reason = "must be positive; to maximise, give the objective that sense"
        raise refusal("obj_scaling_factor", options["obj_scaling_factor"], reason)
    return options


def typed(name: str, value: Any, kind: type | None, solver: str = "IPOPT") -> Any:
    """The value as the type `kind`, if that loses nothing. Any value passes if `kind` is None."""
    plain = value.item() if isinstance(value, np.generic) else value
    if kind is None:
        return plain
    if kind is str:
        if isinstance(plain, bool):
            return "yes" if plain else "no"
        if isinstance(plain, str | os.PathLike):
            return os.fspath(plain)
        raise refusal(name, value, "must be text", solver)
    number = _number(plain)
    if math.isnan(number):
        raise refusal(name, value, "must be a number", solver)
    if kind is float:
        return number
    if not (number.is_integer() and abs(number) < 2**31):
        raise refusal(name, value, "must be a whole number below 2**31", solver)
    return int(number)


def _number(value: Any) -> float:
    """NaN if the value is no number. Text is read, as from a command line or an option file."""
    if isinstance(value, bool) or not (
        isinstance(value, Real | str) or hasattr(value, "__float__")
    ):
        return math.nan
    try:
        return _from_text(value) if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _from_text(text: str) -> float:
    """IPOPT reads C's hexadecimal numbers too, and Fortran's exponent, as in 1d-6."""
    text = text.lower()
    return float.fromhex(text) if "0x" in text else float(text.replace("d", "e"))


@lru_cache(maxsize=512)
def type_of(name: str) -> type | None:
    """The type of an option, or None if the IPOPT in CasADi's wheel does not have it.

    Nothing lists the types, but CasADi says which it wanted when it is given a wrong one.
    """
    return type_wanted(complaint_about({name: [0.5, 0.5]}))


def type_wanted(complaint: str) -> type | None:
    return next((kind for test, kind in _TYPE_TESTS.items() if test in complaint), None)


def complaint_about(options: Options) -> str:
    """What CasADi says when IPOPT is set up with these options; empty if all is well."""
    with holding_exceptions(), diverting_output():  # IPOPT prints its manual on a bad option
        x = ca.SX.sym("x")
        try:
            ca.nlpsol("probe", "ipopt", {"x": x, "f": x**2}, {"ipopt": _NO_FILE | options})
        except (RuntimeError, NotImplementedError, TypeError) as error:
            return str(error)
    return ""


def read_option_file(path: Any) -> Options:
    """The options in a file, read as IPOPT reads it. Of two values for a name, the first holds."""
    try:
        text = Path(path).read_text("utf-8-sig", errors="surrogateescape")
    except (OSError, ValueError, TypeError) as error:
        raise refusal("option_file_name", path, f"cannot be read ({error})") from None
    tokens = [token for token in _TOKEN.findall(text) if not token.startswith("#")]
    if len(tokens) % 2:
        reason = f"must hold a value after each option's name, and ends with {tokens[-1]}"
        raise refusal("option_file_name", path, reason)
    words = [token.strip('"') for token in tokens]
    options: Options = {}
    for name, value in zip(words[::2], words[1::2], strict=True):
        options.setdefault(name, value)
    return options
