"""Parts of a term that its present numbers switch off.

With `on` fixed at 0, `sqrt(on * x)` is the constant 0, but the chain rule gives it the slope
0 * inf. So such parts are taken out before a term is differentiated, as Pyomo's NL writer does.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array

from .steps import NUMPY, Step, Steps, apply


class Switch(IntEnum):
    """What a step becomes."""

    UNCHANGED = 0
    ZERO = 1  # 0 * x, or 0 / x
    ONE = 2  # x ** 0
    BASE = 3  # x ** 1
    THEN = 4
    ELSE = 5


Pattern = tuple[tuple[int, int], ...]  # (step, switch) for each step that changes
_NUMBER = {Switch.ZERO: 0.0, Switch.ONE: 1.0}
_OPERAND = {Switch.BASE: 0, Switch.THEN: 1, Switch.ELSE: 2}


def patterns(steps: Steps, constants: Array, parameters: Array) -> list[Pattern]:
    """The switches of each of many terms, whose numbers are the rows of the two arrays."""
    leaves = {"constant": constants.T, "parameter": parameters.T}
    # Each step's value in each term: NaN where it depends on a variable, or None if in all terms.
    known: list[Any] = []
    found: list[list[tuple[int, int]]] = [[] for _ in constants]
    with np.errstate(all="ignore"):
        for i, step in enumerate(steps):
            if step.operation in leaves:
                known.append(leaves[step.operation][step.detail])
                continue
            args = [known[k] for k in step.operands]
            switches = _switches(step.operation, args)
            if switches is None and (not args or any(arg is None for arg in args)):
                known.append(None)
                continue
            filled = np.broadcast_arrays(*(np.nan if arg is None else arg for arg in args))
            varies = np.isnan(filled).any(axis=0)
            value = np.where(varies, np.nan, apply(step, filled, NUMPY))
            if switches is not None:
                for term in np.flatnonzero(varies & (switches != Switch.UNCHANGED)):
                    switch = Switch(switches[term])
                    found[term].append((i, int(switch)))
                    value[term] = (
                        _NUMBER[switch] if switch in _NUMBER else filled[_OPERAND[switch]][term]
                    )
            known.append(value)
    return [tuple(pattern) for pattern in found]


def _switches(operation: str, args: list[Any]) -> Any:
    """For each term the `Switch` that the known arguments allow, or None if there is none."""
    if operation == "if" and args[0] is not None:
        branch = np.where(args[0] != 0, Switch.THEN, Switch.ELSE)
        return np.where(np.isnan(args[0]), Switch.UNCHANGED, branch)
    if operation == "power" and args[1] is not None:
        switches = (args[1] == 0) * int(Switch.ONE) + (args[1] == 1) * int(Switch.BASE)
        return switches if switches.any() else None
    if operation in ("product", "divide"):
        factors = args if operation == "product" else args[:1]
        zeros = [factor == 0 for factor in factors if factor is not None and not factor.all()]
        return np.any(zeros, axis=0) * int(Switch.ZERO) if zeros else None
    return None


def switched(steps: Steps, pattern: Pattern) -> Steps:
    """The steps with these switches made, less those that are then not needed."""
    if not pattern:
        return steps
    changed = list(steps)
    for i, code in pattern:
        switch = Switch(code)
        if switch in _NUMBER:
            changed[i] = Step("number", detail=_NUMBER[switch])
        else:
            changed[i] = Step("same", (steps[i].operands[_OPERAND[switch]],))
    needed = {len(changed) - 1}
    for i in reversed(range(len(changed))):
        if i in needed:
            needed.update(changed[i].operands)
    place = {old: new for new, old in enumerate(sorted(needed))}
    return tuple(
        changed[old]._replace(operands=tuple(place[k] for k in changed[old].operands))
        for old in place
    )
