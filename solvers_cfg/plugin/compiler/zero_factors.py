"""Parts of a term that its present numbers switch off.

With `on` fixed at 0, `sqrt(on * x)` is the constant 0, but the chain rule gives it the slope
0 * inf. So such parts are taken out before a term is differentiated, as Pyomo's NL writer does.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array

from .instructions import NUMPY, Instruction, Instructions, apply


class Simplification(IntEnum):
    """What a step becomes."""

    UNCHANGED = 0
    ZERO = 1  # 0 * x, or 0 / x
    ONE = 2  # x ** 0
    BASE = 3  # x ** 1
    THEN = 4
    ELSE = 5


Pattern = tuple[tuple[int, int], ...]  # (step, switch) for each step that changes
_NUMBER = {Simplification.ZERO: 0.0, Simplification.ONE: 1.0}
_OPERAND = {Simplification.BASE: 0, Simplification.THEN: 1, Simplification.ELSE: 2}


def patterns(instructions: Instructions, constants: Array, parameters: Array) -> list[Pattern]:
    """The switches of each of many terms, whose numbers are the rows of the two arrays."""
    leaves = {"constant": constants.T, "parameter": parameters.T}
    # Each step's value in each term: NaN where it depends on a variable, or None if in all terms.
    known: list[Any] = []
    found: list[list[tuple[int, int]]] = [[] for _ in constants]
    with np.errstate(all="ignore"):
        for i, instruction in enumerate(instructions):
            if instruction.operation in leaves:
                known.append(leaves[instruction.operation][instruction.detail])
                continue
            args = [known[k] for k in instruction.operands]
            switches = _switches(instruction.operation, args)
            if switches is None and (not args or any(arg is None for arg in args)):
                known.append(None)
                continue
            filled = np.broadcast_arrays(*(np.nan if arg is None else arg for arg in args))
            varies = np.isnan(filled).any(axis=0)
            value = np.where(varies, np.nan, apply(instruction, filled, NUMPY))
            if switches is not None:
                for term in np.flatnonzero(varies & (switches != Simplification.UNCHANGED)):
                    switch = Simplification(switches[term])
                    found[term].append((i, int(switch)))
                    value[term] = (
                        _NUMBER[switch] if switch in _NUMBER else filled[_OPERAND[switch]][term]
                    )
            known.append(value)
    return [tuple(pattern) for pattern in found]


def _switches(operation: str, args: list[Any]) -> Any:
    """For each term the `Switch` that the known arguments allow, or None if there is none."""
    if operation == "if" and args[0] is not None:
        branch = np.where(args[0] != 0, Simplification.THEN, Simplification.ELSE)
        return np.where(np.isnan(args[0]), Simplification.UNCHANGED, branch)
    if operation == "power" and args[1] is not None:
        switches = (args[1] == 0) * int(Simplification.ONE) + (args[1] == 1) * int(
            Simplification.BASE
        )
        return switches if switches.any() else None
    if operation in ("product", "divide"):
        factors = args if operation == "product" else args[:1]
        zeros = [factor == 0 for factor in factors if factor is not None and not factor.all()]
        return np.any(zeros, axis=0) * int(Simplification.ZERO) if zeros else None
    return None


def simplified(instructions: Instructions, pattern: Pattern) -> Instructions:
    """The steps with these switches made, less those that are then not needed."""
    if not pattern:
        return instructions
    changed = list(instructions)
    for i, code in pattern:
        switch = Simplification(code)
        if switch in _NUMBER:
            changed[i] = Instruction("number", detail=_NUMBER[switch])
        else:
            changed[i] = Instruction("same", (instructions[i].operands[_OPERAND[switch]],))
    needed = {len(changed) - 1}
    for i in reversed(range(len(changed))):
        if i in needed:
            needed.update(changed[i].operands)
    place = {old: new for new, old in enumerate(sorted(needed))}
    return tuple(
        changed[old]._replace(operands=tuple(place[k] for k in changed[old].operands))
        for old in place
    )
